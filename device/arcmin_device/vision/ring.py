"""The pupil's edge unwrapped around a rough ellipse, and the way back from edge offsets to an ellipse.

Training cuts its inputs with `unwrap` too.
"""

import math
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse, binned_crop

ANGLES = 64
RADII = 24
RADIUS_PER_RAY_PX = 13  # each angle averages enough rays to leave no pixel unread
INPUT_RANGE = (-0.4, 1.8)  # 0 is the pupil's grey level and 1 the iris's
OFFSET_CHANNELS = 4  # their mean is the offset, so that int8 rounding averages out
MAX_UNBINNED_RADIUS_PX = 52
RIDGE = 1e-3  # keeps the fit solvable when little of the edge is visible

THETA = np.arange(ANGLES) * (2 * np.pi / ANGLES)
DIRECTIONS = np.stack([np.cos(THETA), np.sin(THETA)], axis=1)
# To first order, any change of an ellipse moves its edge by a sum of these five harmonics.
HARMONICS = np.column_stack([np.ones(ANGLES), DIRECTIONS, np.cos(2 * THETA), np.sin(2 * THETA)]).astype(
    np.float32
)

_SIDES = np.zeros((2, RADII), np.float32)
_SIDES[0, 1:7] = _SIDES[1, -7:-1] = 1 / 6
_PRODUCTS = (HARMONICS[:, :, None] * HARMONICS[:, None, :]).reshape(ANGLES, 25)
_DECODER = np.zeros((3, OFFSET_CHANNELS + 2), np.float32)  # the mean offset, and both logits negated
_DECODER[0, :OFFSET_CHANNELS], _DECODER[1, -2], _DECODER[2, -1] = 1 / OFFSET_CHANNELS, -1, -1
_RIDGE = RIDGE * np.eye(5, dtype=np.float32)


class Ring(NamedTuple):
    values: np.ndarray  # grey levels, (ANGLES, RADII, 1), from the inside out
    step: float  # between radii, as a share of the ellipse's size
    pupil_level: float
    iris_level: float

    @property
    def scaling(self) -> tuple[float, float]:
        """Gain and offset that bring `values` to the network's range."""
        gain = 1 / max(self.iris_level - self.pupil_level, 4.0)
        return gain, -self.pupil_level * gain


@cache
def _rays(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points on the unit circle, their steps outward, both (count, ANGLES * RADII, 2), and the weights."""
    theta = THETA + (np.arange(count)[:, None] - (count - 1) / 2) * (THETA[1] / count)
    unit = np.repeat(np.stack([np.cos(theta), np.sin(theta)], axis=-1), RADII, axis=1).astype(np.float32)
    steps = np.tile(np.arange(RADII, dtype=np.float32) - (RADII - 1) / 2, ANGLES)
    return unit, unit * steps[:, None], np.full(count, 1 / count, np.float32)


def unwrap(frame: np.ndarray, around: Ellipse) -> Ring:
    x, y, xx, xy, yy = around
    radius_px = (xx + yy) / 2
    binning = math.ceil(radius_px / MAX_UNBINNED_RADIUS_PX)
    step = 0.02 + 0.3 * binning / radius_px
    reach = int((max(xx, yy) + abs(xy)) * (1 + step * RADII / 2) / binning) + 3
    # Bins lie on a grid fixed to the frame, so they do not depend on the rough ellipse.
    left, top = (int(x / binning) - reach) * binning, (int(y / binning) - reach) * binning
    patch = binned_crop(frame, left, top, 2 * reach + 1, binning)
    shift = (binning - 1) / 2
    to_patch = np.array((xx, xy, x - left - shift, xy, yy, y - top - shift)).reshape(2, 3)
    unit, steps, weights = _rays(max(math.ceil(radius_px / binning / RADIUS_PER_RAY_PX), 2))
    points = cv2.transform(cv2.scaleAdd(steps, step, unit), to_patch if binning == 1 else to_patch / binning)
    rays = cv2.remap(patch, points, None, cv2.INTER_LINEAR)
    values = weights.dot(rays).reshape(ANGLES, RADII)
    sides = _SIDES.dot(values.T)
    sides.sort()
    # The lower part of the outer levels is iris even when a lid or reflections hide half of it.
    return Ring(values[..., None], step, sides.item(0, 20), sides.item(1, 26))


def decode(output: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per angle: the edge's offset in steps, its weight in the fit, and the chance that it is visible."""
    offsets, visible, trust = _DECODER.dot(output.T)
    doubt = np.exp(visible) + 1
    return offsets, 1 / (doubt * (np.exp(trust) + 1)), 1 / doubt


def fit_harmonics(offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    normal = weights.dot(_PRODUCTS).reshape(5, 5) + _RIDGE
    return cv2.solve(normal, (weights * offsets).dot(HARMONICS)[:, None], flags=cv2.DECOMP_LU)[1][:, 0]


def corrected(around: Ellipse, harmonics: np.ndarray, step: float) -> Ellipse:
    """The ellipse whose edge departs from `around` by these harmonics."""
    x, y, xx, xy, yy = around
    size, dx, dy, plus, cross = [value * step for value in harmonics.tolist()]
    size += 1 + (dx * dx + dy * dy) / 4  # seen from off centre, a circle's mean radius looks smaller
    a, b = xx * (size + plus) + xy * cross, xx * cross + xy * (size - plus)
    c, d = xy * (size + plus) + yy * cross, xy * cross + yy * (size - plus)
    return Ellipse.from_square(
        x + xx * dx + xy * dy, y + xy * dx + yy * dy, a * a + b * b, a * c + b * d, c * c + d * d
    )
