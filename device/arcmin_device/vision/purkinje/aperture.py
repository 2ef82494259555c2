"""The pupil, as the opening through which P4 must be seen. It may be faint, or larger than the frame."""

from math import ceil, hypot, pi, radians, sqrt
from typing import Any

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse
from arcmin_device.vision.purkinje.first import First, decimate

_RAYS = 40
_TURN = np.arange(_RAYS, dtype=np.float32) * np.float32(2 * pi / _RAYS)
_COS, _SIN = np.cos(_TURN), np.sin(_TURN)
_ALONG = np.linspace(-1, 1, 32, dtype=np.float32)
_ENDS = np.zeros((32, 3), np.float32)  # the mean of a ray's inner end, of its outer end, and of the rest
_ENDS[:6, 0], _ENDS[-6:, 1], _ENDS[6:-6, 2] = 1 / 6, 1 / 6, 1 / 20
_MIDDLE = 20 / 31  # the half-length of that rest
_MIN_CONTRAST = 9.0
_SEARCH_PIXELS = 25_000


def find_pupil(frame: np.ndarray, first: First, level: float | None = None) -> Ellipse | None:
    step = ceil(sqrt(frame.size / _SEARCH_PIXELS))
    small = cv2.blur(decimate(frame, step), (3, 3))
    darkest = cv2.minMaxLoc(small)[0]
    for threshold in (level,) if level else (darkest + rise for rise in (16, 8, 32, 56)):
        mask = cv2.threshold(small, threshold, 1, cv2.THRESH_BINARY_INV)[1]
        outlines = cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]
        for outline in sorted(outlines, key=len, reverse=True)[:4]:
            points = outline[:, 0].astype(np.float32)
            # Neither the frame's border nor the bite that P1 takes is the pupil's edge.
            keep = (points > 0).all(axis=1) & (points < np.array(small.shape[::-1]) - 1).all(axis=1)
            points *= step
            keep &= np.hypot(points[:, 0] - first.x, points[:, 1] - first.y) > first.reach_px + 2 * step
            rough = _fit(points[keep]) if keep.sum() >= 16 else None
            if rough is None or not _could_be_pupil(rough, first, frame):
                continue
            if (pupil := measure_pupil(frame, rough)) and _could_be_pupil(pupil, first, frame):
                return measure_pupil(frame, pupil)
    return None


def _could_be_pupil(pupil: Ellipse, first: First, frame: np.ndarray) -> bool:
    major, minor = pupil.axes_px
    near = hypot(pupil.x - first.x, pupil.y - first.y) < 3.5 * major
    return near and 1.8 * first.radius_px < major < max(frame.shape) and minor > 0.55 * major


def _fit(points: np.ndarray) -> Ellipse | None:
    (x, y), (width, height), angle = cv2.fitEllipse(points)
    return Ellipse.from_axes(x, y, width / 2, height / 2, radians(angle)) if min(width, height) > 4 else None


def measure_pupil(frame: np.ndarray, near: Ellipse) -> Ellipse | None:
    """The edge along rays across this ellipse. None unless half of them show one, and agree."""
    span = 0.13 + 4 / near.radius_px
    out_x, out_y = near.xx * _COS + near.xy * _SIN, near.xy * _COS + near.yy * _SIN
    scales = 1 + span * _ALONG
    xs, ys = near.x + out_x[:, None] * scales, near.y + out_y[:, None] * scales
    rays = cv2.remap(frame, xs, ys, cv2.INTER_LINEAR, borderValue=(255,))
    inner, outer, middle = (rays @ _ENDS).T
    rise = outer - inner
    clear = rays.max(axis=1) < 250
    if np.count_nonzero(clear) < _RAYS // 3:
        return None
    contrast = float(np.sort(rise[clear])[np.count_nonzero(clear) // 2])
    # A lid may hide part of the edge. But where the dark goes on beyond the rays, this is not the pupil.
    if np.count_nonzero(outer < np.sort(inner)[_RAYS // 4] + 0.25 * contrast) > _RAYS // 10:
        return None
    clear &= (rise > 0.5 * contrast) & (rise < 2 * contrast)
    if contrast < _MIN_CONTRAST or np.count_nonzero(clear) < _RAYS // 3:
        return None
    # The darker the middle of a ray, the further out its edge lies.
    edges = 1 + span * _MIDDLE * (2 * (outer - middle)[clear] / rise[clear] - 1)
    points = np.column_stack((out_x[clear] * edges, out_y[clear] * edges))
    for _ in range(3):
        found = _fit(points)
        if found is None:
            return None
        misses = np.abs(relative_radius(found, points[:, 0], points[:, 1]) - 1)
        tolerance = 0.02 + 0.5 / near.radius_px
        if misses.max() < tolerance:
            plausible = (
                abs(found.radius_px / near.radius_px - 1) < span and hypot(*found[:2]) < span * near.radius_px
            )
            return found._replace(x=near.x + found.x, y=near.y + found.y) if plausible else None
        points = points[misses < max(tolerance, 0.5 * misses.max())]
        if len(points) < max(_RAYS // 3, len(edges) // 2):
            break
    return None


def relative_radius(ellipse: Ellipse, x: Any, y: Any) -> Any:
    """0 at the ellipse's centre and 1 on its outline."""
    centre_x, centre_y, xx, xy, yy = ellipse
    dx, dy = x - centre_x, y - centre_y
    return ((yy * dx - xy * dy) ** 2 + (xx * dy - xy * dx) ** 2) ** 0.5 / (xx * yy - xy * xy)
