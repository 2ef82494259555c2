"""How the iris of a keyframe may move and stretch.

A point is named by its angle and by its depth, 0 at the pupil's edge and 1 at the limbus. Its place is a
sum of three functions of depth times seven of angle, so a shape is an array (2, 3, 7) and a whole grid
costs two small matrix products. The iris plane moves by an affine map. Within the plane, a changing pupil
drags the tissue, most at its own edge and not at all at the limbus.
"""

import math
from typing import NamedTuple

import numpy as np

from arcmin_device.vision.geometry import Ellipse

TURN = 2  # the parameters are x, y, turn, scale, two shears, and then the stretches
AFFINE = 6
_GENERATORS = np.array([[[0, -1], [1, 0]], [[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], float)


def depth_terms(depths: np.ndarray) -> np.ndarray:
    return np.column_stack([1 - depths, depths, 4 * depths * (1 - depths)])


def angle_terms(angles: np.ndarray) -> np.ndarray:
    return np.array([np.ones_like(angles)] + [f(k * angles) for k in (1, 2, 3) for f in (np.cos, np.sin)])


def _stretch(depth_term: int, order: int, phase: complex) -> np.ndarray:
    """The field x + iy = phase * exp(i * order * angle)."""
    field = np.zeros((3, 7), complex)
    if order:
        field[depth_term, 2 * abs(order) - 1 : 2 * abs(order) + 1] = phase, phase * 1j * np.sign(order)
    else:
        field[depth_term, 0] = phase
    return np.array([field.real, field.imag])


# For the pupil's edge and then the middle of the iris: dilation, twist, shift, and uneven dilation.
STRETCHES = np.array([_stretch(d, k, phase) for d in (0, 2) for k in (1, 0, -1, 2, 3) for phase in (1, 1j)])
# How far each goes, as an SD, for each px that the pupil's radius changes.
STRETCH_PER_DILATION = np.array([1, 0.03] + [0.08] * 2 + [0.05] * 6 + [0.2, 0.01] + [0.03] * 8)
_FLAT_STRETCHES = STRETCHES.reshape(len(STRETCHES), -1)


class Warp(NamedTuple):
    """Takes p, in px from the keyframe's pupil, to `shift + matrix @ (p + stretch)` in a frame."""

    shift: np.ndarray
    matrix: np.ndarray
    stretch: np.ndarray  # px of each of STRETCHES

    @classmethod
    def rigid(cls, shift: np.ndarray, matrix: np.ndarray, dilation_px: float = 0.0) -> "Warp":
        stretch = np.zeros(len(STRETCHES))
        stretch[0] = dilation_px
        return cls(shift, matrix, stretch)

    def apply(self, shape: np.ndarray) -> np.ndarray:
        moved = self.matrix.dot((shape.ravel() + self.stretch.dot(_FLAT_STRETCHES)).reshape(2, -1))
        moved = moved.reshape(shape.shape)
        moved[:, :2, 0] += self.shift[:, None]
        return moved

    def stepped(self, step: np.ndarray, radius_px: float) -> "Warp":
        """All of `step` is in px; the affine part as it moves a point at `radius_px`."""
        turn, scale, plus, cross = (step[TURN:AFFINE] / radius_px).tolist()
        change = ((1 + scale + plus, cross - turn), (cross + turn, 1 + scale - plus))
        return Warp(
            self.shift + self.matrix.dot(step[:TURN]), self.matrix.dot(change), self.stretch + step[AFFINE:]
        )


def ring_shape(pupil: Ellipse, limbus: Ellipse) -> np.ndarray:
    shape = np.zeros((2, 3, 7))
    shape[:, 0, 1:3], shape[:, 1, 1:3] = pupil.matrix, limbus.matrix
    shape[:, 1, 0] = limbus.x - pupil.x, limbus.y - pupil.y
    return shape


def parameter_fields(shape: np.ndarray, radius_px: float) -> np.ndarray:
    """What a step of 1 in each parameter adds to the shape."""
    shifts = np.zeros((2, *shape.shape))
    shifts[0, 0, :2, 0] = shifts[1, 1, :2, 0] = 1
    return np.concatenate([shifts, np.einsum("gij,jda->gida", _GENERATORS, shape) / radius_px, STRETCHES])


def rotation(angle_rad: float) -> np.ndarray:
    """Clockwise in the image."""
    cos, sin = math.cos(angle_rad), math.sin(angle_rad)
    return np.array(((cos, -sin), (sin, cos)))


def turn_rad(matrix: np.ndarray) -> float:
    """The rotation that is left when foreshortening is taken out."""
    (a, b), (c, d) = matrix.tolist()
    return math.atan2(c - b, a + d)
