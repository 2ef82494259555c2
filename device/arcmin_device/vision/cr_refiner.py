"""The sub-pixel centre of a reflection: the network draws a weight map, and its centroid is taken in float.

Training cuts its inputs with `cut` too.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import binned_crop
from arcmin_device.vision.network import Network

SIZE = 24
MAX_UNBINNED_RADIUS_PX = 8.0
INPUT_RANGE = (0.0, 1.1)

_AXIS = np.arange(SIZE, dtype=np.float32)
_GRID = np.stack(
    [(_AXIS**2 + _AXIS[:, None] ** 2).ravel(), np.tile(_AXIS, SIZE), np.repeat(_AXIS, SIZE), np.ones(SIZE**2)]
).astype(np.float32)
_MOMENTS = _GRID[1:].astype(float)


class Cutout(NamedTuple):
    values: np.ndarray  # (SIZE, SIZE, 2): the image, and a soft disc that says which spot is meant
    left: float  # the centre of the first bin, in the frame
    top: float
    binning: int


def cut(frame: np.ndarray, x: float, y: float, radius_px: float) -> Cutout:
    """Whole pixels are binned and never interpolated, which would blur a small spot unevenly."""
    binning = math.ceil(radius_px / MAX_UNBINNED_RADIUS_PX)
    left, top = (
        (round((x + 0.5) / binning) - SIZE // 2) * binning,
        (round((y + 0.5) / binning) - SIZE // 2) * binning,
    )
    patch = binned_crop(frame, left, top, SIZE, binning)
    origin_x, origin_y = left + (binning - 1) / 2, top + (binning - 1) / 2
    u, v, radius = (x - origin_x) / binning, (y - origin_y) / binning, radius_px / binning
    core = slice(SIZE // 2 - 1 - int(radius / 2), SIZE // 2 + 1 + int(radius / 2))
    low, peak = cv2.minMaxLoc(patch)[0], cv2.minMaxLoc(patch[core, core])[1]
    gain = 1 / max(peak - low, 8.0)
    fall = -1 / (1.7 * radius + 2.5) ** 2
    disc = np.array((fall, -2 * u * fall, -2 * v * fall, 1 + (u * u + v * v) * fall), np.float32).dot(_GRID)
    values = cv2.merge((cv2.addWeighted(patch, gain, patch, 0, -low * gain), disc.reshape(SIZE, SIZE)))
    return Cutout(values, origin_x, origin_y, binning)


def centroid(weights: np.ndarray, cutout: Cutout) -> tuple[float, float] | None:
    sum_x, sum_y, total = _MOMENTS.dot(weights.ravel()).tolist()
    if total < 1:
        return None
    return cutout.left + cutout.binning * sum_x / total, cutout.top + cutout.binning * sum_y / total


def refine_cr(
    network: Network, frame: np.ndarray, x: float, y: float, radius_px: float
) -> tuple[float, float] | None:
    """From a centre good to about a pixel and the spot's larger semi-axis. None if no spot is there."""
    cutout = cut(frame, x, y, radius_px)
    centre = centroid(network(cutout.values), cutout)
    if centre is None or math.hypot(centre[0] - x, centre[1] - y) > 1.5 + 0.6 * radius_px:
        return None
    return centre
