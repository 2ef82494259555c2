"""The pupil's edge unwrapped around a rough ellipse, and the way back from edge offsets to an ellipse.

Training cuts its inputs with `unwrap` too.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse, binned_crop

ANGLES = 64
RADII = 24
RAYS_PER_ANGLE = 4
INPUT_RANGE = (-0.4, 1.8)  # 0 is the pupil's grey level and 1 the iris's
OFFSET_CHANNELS = 4  # their mean is the offset, so that int8 rounding averages out
MAX_UNBINNED_RADIUS_PX = 52  # up to here the rays leave no pixel unread
RIDGE = 1e-3  # keeps the fit solvable when little of the edge is visible

THETA = np.arange(ANGLES) * (2 * np.pi / ANGLES)
DIRECTIONS = np.stack([np.cos(THETA), np.sin(THETA)], axis=1)
# To first order, any change of an ellipse moves its edge by a sum of these five harmonics.
HARMONICS = np.column_stack([np.ones(ANGLES), DIRECTIONS, np.cos(2 * THETA), np.sin(2 * THETA)]).astype(
    np.float32
)

_RAY_THETA = (np.arange(ANGLES * RAYS_PER_ANGLE) - (RAYS_PER_ANGLE - 1) / 2) * (THETA[1] / RAYS_PER_ANGLE)
_UNIT = np.repeat(np.stack([np.cos(_RAY_THETA), np.sin(_RAY_THETA)], axis=1)[:, None], RADII, 1).astype(
    np.float32
)
_STEPS = _UNIT * (np.arange(RADII, dtype=np.float32) - (RADII - 1) / 2)[:, None]
_MEAN_OF_RAYS = np.tile(np.eye(RADII, dtype=np.float32) / RAYS_PER_ANGLE, (RAYS_PER_ANGLE, 1))
_SIDES = np.zeros((2, RADII), np.float32)
_SIDES[0, 1:7] = _SIDES[1, -7:-1] = 1 / 6
_PRODUCTS = (HARMONICS[:, :, None] * HARMONICS[:, None, :]).reshape(ANGLES, 25)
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
    to_patch = np.array(((xx, xy, x - left - shift), (xy, yy, y - top - shift))) / binning
    points = cv2.transform(cv2.scaleAdd(_STEPS, step, _UNIT), to_patch)
    rays = cv2.remap(patch, points, None, cv2.INTER_LINEAR)  # type: ignore[call-overload]
    values = rays.reshape(ANGLES, -1).dot(_MEAN_OF_RAYS)
    sides = _SIDES.dot(values.T)
    sides.sort()
    # The lower part of the outer levels is iris even when a lid or reflections hide half of it.
    return Ring(values[..., None], step, float(sides[0, 20]), float(sides[1, 26]))


def decode(output: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per angle: the edge's offset in steps, its weight in the fit, and the chance that it is visible."""
    chances = 1 / (1 + np.exp(-output[:, OFFSET_CHANNELS:]))
    visible = chances[:, 0]
    return output.dot(_MEAN_OFFSET), visible * chances[:, 1], visible


_MEAN_OFFSET = np.array([1 / OFFSET_CHANNELS] * OFFSET_CHANNELS + [0, 0], np.float32)


def fit_harmonics(offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    normal = weights.dot(_PRODUCTS).reshape(5, 5) + _RIDGE
    return cv2.solve(normal, (weights * offsets).dot(HARMONICS)[:, None], flags=cv2.DECOMP_LU)[1][:, 0]


def corrected(around: Ellipse, harmonics: np.ndarray, step: float) -> Ellipse:
    """The ellipse whose edge departs from `around` by these harmonics."""
    x, y, xx, xy, yy = around
    size, dx, dy, plus, cross = (value * step for value in harmonics.tolist())
    size += 1 + (dx * dx + dy * dy) / 4  # seen from off centre, a circle's mean radius looks smaller
    a, b = xx * (size + plus) + xy * cross, xx * cross + xy * (size - plus)
    c, d = xy * (size + plus) + yy * cross, xy * cross + yy * (size - plus)
    return Ellipse.from_square(
        x + xx * dx + xy * dy, y + xy * dx + yy * dy, a * a + b * b, a * c + b * d, c * c + d * d
    )
