"""The sub-pixel centre of a reflection: the network weighs each pixel, and the centroid is taken in float.

Training cuts its inputs with `cut` too.
"""

import math
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import binned_crop
from arcmin_device.vision.network import Network

MAX_UNBINNED_RADIUS_PX = 20.0  # binning blunts a steep edge, so the crop grows with the spot up to here
INPUT_RANGE = (0.0, 1.1)
LIGHT_RANGE = (0.05, 0.95)  # of the spot above its background; beyond, there is only noise
MAP_ZERO = 3.0  # the middle of the network's output; maps that cannot go negative die in training

_RIM_ANGLES = np.arange(40) * (2 * np.pi / 40)


class Cutout(NamedTuple):
    # (size, size, 4): the image; its part above the brighter side of the background, which is alike all round
    # the spot; its part above the background in each direction; and a soft disc on the spot that is meant.
    values: np.ndarray
    left: float  # the centre of the first bin, in the frame
    top: float
    binning: int


def crop_size(radius_px: float) -> tuple[int, int]:
    """The side in bins, and the side of a bin in px."""
    binning = math.ceil(radius_px / MAX_UNBINNED_RADIUS_PX)
    return max(8 * math.ceil((1.2 * radius_px / binning + 3) / 4), 16), binning


@cache
def _grid(size: int) -> np.ndarray:
    """Rows of x² + y², x, y and 1 for the flattened crop."""
    y, x = np.indices((size, size), np.float32).reshape(2, -1)
    return np.stack([x * x + y * y, x, y, np.ones_like(x)])


@cache
def _rim(size: int) -> np.ndarray:
    """Flat indices of 40 pixels on the largest circle in the crop."""
    rows, columns = (
        np.rint((size - 1) / 2 * (1 + wave(_RIM_ANGLES))).astype(np.intp) for wave in (np.sin, np.cos)
    )
    return rows * size + columns


@cache
def _spread(size: int) -> np.ndarray:
    """From the rim's grey levels to a guess of the background: each pixel takes the rim in its direction."""
    _, x, y, _ = _grid(size) - (size - 1) / 2
    apart = np.cos(np.arctan2(y, x)[:, None] - _RIM_ANGLES)
    weights = np.exp(12 * (apart - 1))
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def cut(frame: np.ndarray, x: float, y: float, radius_px: float) -> Cutout:
    """Whole pixels are never interpolated, which would blur a small spot unevenly."""
    size, binning = crop_size(radius_px)
    middle = size // 2
    left, top = (
        (round((x + 0.5) / binning) - middle) * binning,
        (round((y + 0.5) / binning) - middle) * binning,
    )
    patch = binned_crop(frame, left, top, size, binning)
    origin_x, origin_y = left + (binning - 1) / 2, top + (binning - 1) / 2
    u, v, radius = (x - origin_x) / binning, (y - origin_y) / binning, radius_px / binning
    core = slice(middle - 1 - int(radius / 2), middle + 1 + int(radius / 2))
    rim = patch.take(_rim(size))
    behind = _spread(size).dot(rim).reshape(size, size)
    levels = sorted(rim.tolist())
    peak = cv2.minMaxLoc(patch[core, core])[1]
    low = min(sum(levels[:4]) / 4, peak - 8)
    high = min(sum(levels[30:36]) / 6, 0.25 * low + 0.75 * peak)
    layers = [
        cv2.addWeighted(patch, 1 / (peak - base), patch, 0, -base / (peak - base)) for base in (low, high)
    ]
    layers.append(cv2.addWeighted(patch, 1 / (peak - high), behind, -1 / (peak - high), 0))
    fall = -1 / (1.7 * radius + 2.5) ** 2
    disc = np.array((fall, -2 * u * fall, -2 * v * fall, 1 + (u * u + v * v) * fall), np.float32).dot(
        _grid(size)
    )
    values = cv2.merge((*layers, disc.reshape(size, size)))
    return Cutout(values, origin_x, origin_y, binning)


def centroid(maps: np.ndarray, cutout: Cutout) -> tuple[float, float] | None:
    """A pixel's weight is the first map, plus the others times the two measures of its own light.

    A steep edge needs the drawn map. For a soft one the light is exact, and the network only masks it.
    """
    least, most = LIGHT_RANGE
    light = np.minimum(np.maximum(cutout.values, least), most) - least
    maps = maps - MAP_ZERO
    weights = np.maximum(maps[..., 0] + maps[..., 1] * light[..., 1] + maps[..., 2] * light[..., 2], 0)
    _, sum_x, sum_y, total = _grid(len(weights)).dot(weights.ravel()).tolist()
    if total < 1:
        return None
    return cutout.left + cutout.binning * sum_x / total, cutout.top + cutout.binning * sum_y / total


def refine_cr(
    network: Network, frame: np.ndarray, x: float, y: float, radius_px: float
) -> tuple[float, float] | None:
    """From a centre good to about a pixel and the spot's larger semi-axis. None if no spot is there."""
    cutout = cut(frame, x, y, radius_px)
    centre = centroid(network(cutout.values), cutout)
    return centre if centre and math.dist(centre, (x, y)) <= 1.5 + 0.6 * radius_px else None
