"""The sub-pixel pupil ellipse: the network marks the edge at each angle, and a float fit joins the marks."""

import math
from typing import NamedTuple

import numpy as np

from arcmin_device.vision import ring
from arcmin_device.vision.geometry import Ellipse
from arcmin_device.vision.network import Network

MAX_PASSES = 6
SETTLED_STEPS = 0.22  # a correction this small leaves no trace of where the ring started
UNSETTLED_STEPS = 1.8
MAX_MOVE_STEPS = 6.0
OUTLIER_STEPS = 1.5
# The network reads each angle by its own grey levels, which shading cannot bias. Levels shared by all angles
# are less noisy, but shading pulls them. This much of the second is mixed in.
LEVEL_SHARE = 0.55
MIN_RADIUS_PX = 3.5
MIN_ASPECT = 0.25
MIN_VISIBLE = 0.3
MIN_CONTRAST = 3.0

_RADII = np.arange(ring.RADII, dtype=np.float32) - (ring.RADII - 1) / 2
_ONES = np.ones(ring.RADII, np.float32)


class Pupil(NamedTuple):
    ellipse: Ellipse
    pupil_level: float
    iris_level: float
    visible: float  # the share of the outline that was seen
    lopsided: float  # 0 if that share is spread all round, 0.64 if it is one half
    misfit: float  # the RMS distance of the edge from the ellipse, in steps of the ring

    @property
    def quality(self) -> float:
        """0 to 1: high only if most of the outline was seen and it is close to an ellipse."""
        seen = min(max((self.visible - 0.2) / 0.75, 0.0), 1.0)
        return seen * (1 - self.lopsided**2) / (1 + (self.misfit / 1.4) ** 4)


def refine_pupil(network: Network, frame: np.ndarray, rough: Ellipse) -> Pupil | None:
    """Closes in from a rough ellipse. None if there is no pupil edge near it."""
    height, width = frame.shape
    largest_px = 0.7 * max(height, width)
    for count in range(1, MAX_PASSES + 1):
        major_px, minor_px = rough.axes_px
        plausible = MIN_RADIUS_PX < major_px < largest_px and minor_px > MIN_ASPECT * major_px
        if not (plausible and 0 <= rough.x < width and 0 <= rough.y < height):
            return None
        unwrapped = ring.unwrap(frame, rough)
        offsets, weights, visible = ring.decode(network(unwrapped.values, *unwrapped.scaling))
        if min(rough.x, rough.y, width - 1 - rough.x, height - 1 - rough.y) < 1.3 * major_px:
            points = rough[:2] + ring.DIRECTIONS @ rough.matrix * (1 + unwrapped.step * offsets[:, None])
            inside = ((points > 1) & (points < (width - 2, height - 2))).all(axis=1)
            weights, visible = weights * inside, visible * inside
        seen, lean_x, lean_y = visible.dot(ring.HARMONICS)[:3].tolist()
        if seen < ring.ANGLES * MIN_VISIBLE * (0.5 if count == 1 else 1):
            return None
        offsets = offsets + LEVEL_SHARE * _level_step(unwrapped, offsets, weights)
        harmonics = ring.fit_harmonics(offsets, weights)
        squares = (offsets - ring.HARMONICS.dot(harmonics)) ** 2
        misfit = math.sqrt(float(squares.dot(visible)) / seen)
        if max(squares.tolist()) > OUTLIER_STEPS**2:
            harmonics = ring.fit_harmonics(offsets, weights / np.maximum(squares / OUTLIER_STEPS**2, 1) ** 2)
        moved = math.hypot(*harmonics.tolist())
        rough = ring.corrected(rough, harmonics, unwrapped.step * min(1, MAX_MOVE_STEPS / (moved + 1e-9)))
        if moved < SETTLED_STEPS * count:
            break
    if moved > UNSETTLED_STEPS or unwrapped.iris_level - unwrapped.pupil_level < MIN_CONTRAST:
        return None
    lopsided = math.hypot(lean_x, lean_y) / seen
    return Pupil(rough, unwrapped.pupil_level, unwrapped.iris_level, seen / ring.ANGLES, lopsided, misfit)


def _level_step(unwrapped: ring.Ring, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each angle, a Gauss-Newton step from the network's offset, on a soft edge between two levels."""
    gain, offset = unwrapped.scaling
    values = unwrapped.values[..., 0] * (2 * gain) + (2 * offset - 1)  # -1 in the pupil, 1 in the iris
    total = sum(weights.tolist()) + 1e-6
    profile = weights.dot(values).tolist()
    middle = ring.RADII // 2
    rise = (profile[middle + 1] - profile[middle - 2]) / (2 * total)  # over three steps
    width = 1.5 / math.atanh(min(max(rise, 0.35), 0.9))
    edge = np.tanh(_RADII / width - (offsets / width)[:, None])
    steps = ((edge - np.minimum(values, 1.7)) * (1 - edge * edge)).dot(_ONES) * 0.75
    return steps - float(weights.dot(steps)) / total  # the size stays the network's
