"""Bright spots that may be corneal reflections, by thresholding and checks of shape and surround."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse
from arcmin_device.vision.pupil_refiner import Pupil

MIN_RISE = 14  # grey levels above the iris
MIN_ASPECT = 0.28
MAX_RADIUS_PX = 48
MAX_SPOTS = 12
_FILL_FLAGS = 8 | cv2.FLOODFILL_FIXED_RANGE | cv2.FLOODFILL_MASK_ONLY | (1 << 8)

_AROUND = [(math.cos(k * math.pi / 6), math.sin(k * math.pi / 6)) for k in range(12)]


class Spot(NamedTuple):
    x: float  # the centroid of the thresholded blob
    y: float
    radius_px: float  # the larger semi-axis
    aspect: float
    strength: float  # about 1 for a saturated spot, 0 for one that does not stand out


def spot_at(
    frame: np.ndarray,
    x: float,
    y: float,
    within_px: float,
    radius_px: float,
    pupil: Pupil,
    level: float | None,
) -> Spot | None:
    """The spot around the brightest pixel near (x, y), expected to have about that radius."""
    left, top = max(round(x - within_px), 0), max(round(y - within_px), 0)
    near = frame[top : max(round(y + within_px) + 1, 0), left : max(round(x + within_px) + 1, 0)]
    if near.size == 0:
        return None
    _, peak, _, (seed_x, seed_y) = cv2.minMaxLoc(near)
    rise = peak - _base_level(pupil)
    if rise < MIN_RISE if level is None else peak <= level:
        return None
    seed_x, seed_y, reach = seed_x + left, seed_y + top, int(3 * radius_px) + 6
    left, top = max(seed_x - reach, 0), max(seed_y - reach, 0)
    window = np.ascontiguousarray(frame[top : seed_y + reach + 1, left : seed_x + reach + 1])
    seed = seed_x - left, seed_y - top
    shape = _fill(window, seed, 0.5 * rise if level is None else peak - level - 0.5)
    if level is None and _aspect(shape) < 0.78:
        # A spot that runs into bright skin or a neighbour may come apart from it at a higher level. The
        # expected size decides, or a bridge near one level would make the spot flicker between two shapes.
        shapes = filter(None, (shape, _fill(window, seed, 0.3 * rise), _fill(window, seed, 0.12 * rise)))
        shape = min(shapes, key=lambda found: abs(found.axes_px[0] - radius_px), default=None)
    if shape is None or (aspect := _aspect(shape)) < MIN_ASPECT:
        return None
    x, y = left + shape.x, top + shape.y
    if (surround := _surround(frame, x, y, shape)) is None:
        return None
    strength = 1.0 if level else min((peak - surround) / _full_rise(surround), 1.0)
    return Spot(x, y, max(shape.axes_px[0], 0.9), aspect, strength)


def _fill(window: np.ndarray, seed: tuple[int, int], depth: float) -> Ellipse | None:
    """The compact region within `depth` grey levels of the seed. None if it reaches the window's edge."""
    rows, columns = window.shape
    mask = np.zeros((rows + 2, columns + 2), np.uint8)
    x, y, across, down = cv2.floodFill(window, mask, seed, 0, int(depth), 255, _FILL_FLAGS)[3]
    if x == 0 or y == 0 or x + across == columns or y + down == rows:
        return None
    moments = cv2.moments(mask[y + 1 : y + 1 + down, x + 1 : x + 1 + across])
    u, v, xx, xy, yy = Ellipse.from_moments(moments, 1 / 12)
    return (
        Ellipse(x + u, y + v, xx, xy, yy) if moments["m00"] > 0.45 * math.pi * (xx * yy - xy * xy) else None
    )


def _aspect(shape: Ellipse | None) -> float:
    major_px, minor_px = shape.axes_px if shape else (1.0, 0.0)
    return minor_px / major_px


def _surround(frame: np.ndarray, x: float, y: float, shape: Ellipse) -> float | None:
    """The grey level of the brighter side just outside a spot. None at the frame's border."""
    height, width = frame.shape
    xx, xy, yy = 1.4 * shape.xx + 2, 1.4 * shape.xy, 1.4 * shape.yy + 2
    levels = [
        frame.item(row, column)
        for cos, sin in _AROUND
        if 0 <= (row := round(y + xy * cos + yy * sin)) < height
        and 0 <= (column := round(x + xx * cos + xy * sin)) < width
    ]
    return sorted(levels)[-5] if len(levels) >= len(_AROUND) - 2 else None


def find_spots(frame: np.ndarray, pupil: Pupil, reach_px: float, level: float | None) -> list[Spot]:
    """The spots within `reach_px` of the pupil's centre, nearest first."""
    x, y = pupil.ellipse[:2]
    left, top = max(int(x - reach_px), 0), max(int(y - reach_px), 0)
    window = frame[top : int(y + reach_px) + 1, left : int(x + reach_px) + 1]
    rise = cv2.minMaxLoc(window)[1] - _base_level(pupil)
    least_rise = max(0.25 * _full_rise(_base_level(pupil)), MIN_RISE)
    if rise < least_rise and level is None:
        return []
    largest_px = min(MAX_RADIUS_PX, 1.5 * pupil.ellipse.radius_px + 4)
    levels = (
        [level]
        if level
        else [_base_level(pupil) + max(share * rise, least_rise - 1) for share in (0.85, 0.5, 0.25)]
    )
    spots: list[Spot] = []
    for threshold in levels:
        mask = cv2.threshold(window, threshold, 1, cv2.THRESH_BINARY)[1]
        outlines, _ = cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE, offset=(left, top))
        boxes = [cv2.boundingRect(outline) for outline in outlines[:2000]]
        seeds = [(x0 + (w - 1) / 2, y0 + (h - 1) / 2, max(w, h) / 2) for x0, y0, w, h in boxes]
        seeds = [seed for seed in seeds if seed[2] < largest_px and math.dist(seed[:2], (x, y)) < reach_px]
        seeds.sort(key=lambda seed: math.dist(seed[:2], (x, y)) / (2 + min(seed[2], 3)))
        for seed_x, seed_y, radius_px in seeds[:MAX_SPOTS]:
            if _is_known(seed_x, seed_y, spots):
                continue
            spot = spot_at(frame, seed_x, seed_y, 0.7 * radius_px + 0.5, radius_px + 1, pupil, level)
            if spot and spot.radius_px < largest_px and not _is_known(spot.x, spot.y, spots):
                spots.append(spot)
    return sorted(spots, key=lambda spot: math.dist(spot[:2], (x, y)))[:MAX_SPOTS]


def _full_rise(surround: float) -> float:
    """How far a clear reflection stands above that level: to saturation, or less in a dark image."""
    return max(min(255 - surround, 2.5 * surround + 40), 30)


def _base_level(pupil: Pupil) -> float:
    """The iris's level, unless that is so overexposed that no spot could rise above it."""
    return min(pupil.iris_level, 225.0)


def _is_known(x: float, y: float, spots: list[Spot]) -> bool:
    return any(math.hypot(x - spot.x, y - spot.y) < spot.radius_px + 1 for spot in spots)
