"""Where a reflection can lie on an eye that is turned from the camera. Points are complex numbers x + iy."""

import cmath
import math

import numpy as np

from arcmin_device.vision.geometry import Ellipse

# In iris radii: how far behind the pupil the cornea's sphere has its centre, and its radius.
CORNEA_DEPTH, CORNEA_RADIUS = 0.78, 1.32
REFRACTION = 1.1  # the pupil looks rounder than the eye's turn would make it
LIMBUS_RAD, LIMBUS_DOUBT_RAD = math.radians(47), math.radians(4)
ROUND_RAD = math.radians(36)  # beyond this the cornea flattens, and reflections slide outward by pixels


def on_cornea(
    points: np.ndarray, pupil: Ellipse, iris_px: float, direction: complex, within_rad: float = LIMBUS_RAD
) -> np.ndarray:
    """The chance that a ray to each point is mirrored by the cornea, within that angle of the eye's axis.

    The pupil's shape says how far the eye is turned, and the network's `direction` to which side.
    """
    major_px, minor_px = pupil.axes_px
    turn = min(REFRACTION * math.acos(minor_px / major_px), 1.3)
    axis = cmath.rect(max(math.sin(turn), 1e-3), math.radians(pupil.angle_deg + 90))
    belief = min(max((direction / axis).real, -1), 1)
    offsets, chance = (points - complex(*pupil[:2])) / iris_px, np.zeros(points.shape)
    for side in (1, -1):
        normals = (offsets + side * CORNEA_DEPTH * axis) / CORNEA_RADIUS
        depth = np.sqrt(np.maximum(1 - np.abs(normals) ** 2, 0))
        angle = np.arccos(np.clip(side * (normals * axis.conjugate()).real + depth * math.cos(turn), -1, 1))
        chance += (1 + side * belief) / 2 / (1 + np.exp((angle - within_rad) / LIMBUS_DOUBT_RAD))
    return chance
