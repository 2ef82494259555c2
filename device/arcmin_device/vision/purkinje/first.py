"""P1: a round, bright and usually saturated spot."""

from functools import lru_cache
from math import atan2, ceil, cos, hypot, pi, sin, sqrt
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse, crop

_MIN_PEAK = 170  # P1 is a hundred times P4: under this, no P4 could be seen, and the spot may itself be P4
_MIN_CONTRAST = 60
_MIN_ROUNDNESS = 0.62
_MIN_RADIUS_PX = 1.2
_TURN = np.linspace(0, 2 * pi, 128, endpoint=False, dtype=np.float32)
_COS, _SIN = np.cos(_TURN), np.sin(_TURN)
_HARMONICS = np.array((np.ones_like(_TURN), 2 * _COS, 2 * _SIN)) / len(_TURN)
_FAN = np.linspace(pi, 0, 65) * [[1], [-1]]  # both ways round, from the far side
_SEARCH_PIXELS = 150_000
_CANDIDATES = 6


class First(NamedTuple):
    x: float
    y: float
    radius_px: float  # at half its contrast
    reach_px: float  # where it has faded into its surround
    peak: float
    contrast: float
    roundness: float


def find_first(frame: np.ndarray, level: float | None = None) -> First | None:
    """Of the round bright spots, the one that stands out most: glints on skin have a bright surround."""
    coarse_step = ceil(sqrt(frame.size / _SEARCH_PIXELS))
    for step in dict.fromkeys((coarse_step, ceil(coarse_step / 2))):
        small = decimate(frame, step)
        dark, peak = cv2.minMaxLoc(small)[:2]
        if peak - dark < _MIN_CONTRAST or peak < (level or _MIN_PEAK):
            continue
        for threshold in (level,) if level else (dark + 0.9 * (peak - dark), dark + 0.6 * (peak - dark)):
            spots = [measure_first(frame, *guess) for guess in _guesses(small, threshold, step)]
            if found := [spot for spot in spots if spot and spot.peak >= (level or _MIN_PEAK)]:
                return max(found, key=lambda spot: spot.radius_px * spot.contrast**2)
    return None


def decimate(frame: np.ndarray, step: int) -> np.ndarray:
    """Every `step`th pixel, from the first."""
    rows, columns = max(frame.shape[0] // step, 1), max(frame.shape[1] // step, 1)
    return cv2.resize(
        frame[: rows * step, : columns * step], (columns, rows), interpolation=cv2.INTER_NEAREST
    )


def _guesses(small: np.ndarray, threshold: float, step: int) -> list[tuple[float, float, float]]:
    mask = cv2.threshold(small, threshold, 1, cv2.THRESH_BINARY)[1]
    outlines = cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]
    ranked = []
    for left, top, width, height in sorted(map(cv2.boundingRect, outlines), key=lambda box: -min(box[2:]))[
        :60
    ]:
        if max(width, height) <= 2 * min(width, height) + 1:
            around = crop(small, left - width, top - height, 3 * width, 3 * height)
            x, y, radius = left + (width - 1) / 2, top + (height - 1) / 2, (width + height) / 4
            ranked.append((radius * (256 - cv2.mean(around)[0]) ** 2, (x * step, y * step, radius * step)))
    return [guess for _, guess in sorted(ranked, reverse=True)[:_CANDIDATES]]


def measure_first(frame: np.ndarray, x: float, y: float, radius_px: float) -> First | None:
    """The spot of about this size at about this place, if it is whole and round."""
    for _ in range(3):
        rough = _outline(frame, x, y, radius_px)
        if rough is None:
            return None
        if hypot(rough.x - x, rough.y - y) + rough.radius_px < 1.4 * radius_px + 1:
            break
        x, y, radius_px = rough[:3]  # the window may have cut it
    else:
        return None
    half = ceil(rough.reach_px)
    left, top = round(rough.x) - half, round(rough.y) - half
    patch = crop(frame, left, top, 2 * half + 1, 2 * half + 1)
    surround, brightest = _surround(frame, rough, left, top, 2 * half + 1)
    headroom = rough.peak - brightest
    if headroom < _MIN_CONTRAST / 2:
        return None
    floor = 0.06 * headroom + 2
    light = np.subtract(patch, surround + floor, dtype=np.float32)
    light = cv2.threshold(light, 0, 0, cv2.THRESH_TOZERO)[1]
    light = cv2.threshold(light, 0.96 * headroom - floor, 0, cv2.THRESH_TRUNC)[1]
    moments = cv2.moments(light * _disc(half))
    if moments["m00"] <= 0:
        return None
    x, y = left + moments["m10"] / moments["m00"], top + moments["m01"] / moments["m00"]
    if hypot(x - rough.x, y - rough.y) > 0.3 + 0.12 * rough.radius_px:
        return None  # something beside it has been drawn in
    return rough._replace(x=x, y=y)


@lru_cache(maxsize=16)
def _disc(half: int) -> np.ndarray:
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    return (np.hypot(x, y) <= half).astype(np.float32)


def _surround(
    frame: np.ndarray, spot: First, left: int, top: int, size: int
) -> tuple[np.ndarray | float, float]:
    """What lies behind the spot, in a square window, and its brightest level.

    A reflection adds to what is behind it, so on the pupil's edge it would seem to lean toward the iris. A
    ring around it shows which way the surround brightens; levels are carried across at right angles to that.
    """
    rings = np.arange(2, dtype=np.float32)[:, None] + spot.reach_px
    samples = cv2.remap(
        frame, spot.x + rings * _COS, spot.y + rings * _SIN, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    )
    ring = np.add(samples[0], samples[1], dtype=np.float32) * 0.5
    mean, toward_x, toward_y = (_HARMONICS @ ring).tolist()
    tilt = hypot(toward_x, toward_y)
    # A tilt that noise could have made is ignored, and would only add jitter.
    chance = 0.4 * cv2.norm(ring[2:], ring[:-2], cv2.NORM_L1) / len(ring) + 0.1
    if tilt <= chance:
        return mean, mean
    heading = atan2(toward_y, toward_x)
    sides = np.interp(heading + _FAN, _TURN, ring, period=2 * pi)
    levels = cv2.medianBlur((0.5 * (sides[:1] + sides[1:])).astype(np.float32), 3)[0]
    levels = mean + (levels - mean) * (1 - (chance / tilt) ** 2)
    steps = np.arange(size, dtype=np.float32)
    along = (steps + (left - spot.x)) * cos(heading) + ((steps + (top - spot.y)) * sin(heading))[:, None]
    return np.interp(along, (spot.reach_px + 0.5) * np.cos(_FAN[0]), levels), float(levels.max())


def _outline(frame: np.ndarray, x: float, y: float, radius_px: float) -> First | None:
    """The place, size and softness of the spot, from its outlines at two levels."""
    half = ceil(2.2 * radius_px) + 4
    left, top = round(x) - half, round(y) - half
    patch = crop(frame, left, top, 2 * half + 1, 2 * half + 1)
    inner = ceil(radius_px) + 1
    core = patch[half - inner : half + inner + 1, half - inner : half + inner + 1]
    peak = cv2.minMaxLoc(core)[1]
    rim = np.sort(np.concatenate((patch[0], patch[-1], patch[:, 0], patch[:, -1])))
    base = float(rim[len(rim) * 3 // 4])
    if peak - float(rim[len(rim) // 2]) < _MIN_CONTRAST:
        return None
    shapes = []
    for part in (0.5, 0.8):
        mask = cv2.threshold(patch, base + part * (peak - base), 1, cv2.THRESH_BINARY)[1]
        outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
        if not outlines:
            return None
        outline = max(outlines, key=lambda points: cv2.pointPolygonTest(points, (half, half), True))
        shapes.append(cv2.moments(outline))
    # An outline runs through the centres of the outermost pixels, half a pixel inside the true one.
    radius, upper_radius = (sqrt(shape["m00"] / pi) + 0.5 for shape in shapes)
    if radius < _MIN_RADIUS_PX:
        return None
    ellipse = Ellipse.from_moments(shapes[0])
    major, minor = ellipse.axes_px
    x, y, roundness = left + ellipse.x, top + ellipse.y, (minor + 0.5) / (major + 0.5)
    whole = radius <= min(x, y, frame.shape[1] - 1 - x, frame.shape[0] - 1 - y)
    if not whole or roundness < _MIN_ROUNDNESS or shapes[0]["m00"] < 0.9 * pi * major * minor:
        return None
    softness = min(max(radius - upper_radius, 0.0), 0.5 * radius)
    return First(x, y, radius, radius + 4.5 * softness + 2, peak, peak - float(rim[len(rim) // 2]), roundness)
