"""Marks the usable iris with a small U-Net: no pupil, lids, lashes or reflections."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse, crop
from arcmin_device.vision.network import Network

SIZE = 80
INPUT_RANGE = (-3.0, 3.0)
IRIS_RADIUS = 27.0  # in the network's pixels
FIRST_RATIO = 3.6  # of iris to pupil, for the first look
SURE = 1.0  # a logit: a strip of lid in the mask does more harm than a strip of iris left out
RATIOS = (1.2, 9.0)
MIN_SHARE = 0.15  # of the ring between pupil and limbus
_RAYS = np.exp(2j * np.pi * np.arange(64) / 64).view(float).reshape(-1, 2)


class Segment(NamedTuple):
    pupil: Ellipse
    limbus: Ellipse
    logits: np.ndarray  # above 0 on usable iris
    left: float  # the frame position of their first pixel
    top: float
    scale: float

    def covers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        columns, rows = (
            ((v - start) / self.scale).astype(np.float32) for v, start in ((x, self.left), (y, self.top))
        )
        marked = cv2.remap(self.logits, columns, rows, cv2.INTER_LINEAR, borderValue=(-9.0,)) > 0
        (xx, xy), (_, yy) = np.linalg.inv(self.pupil.matrix).tolist()
        x, y = x - self.pupil.x, y - self.pupil.y
        return marked & (np.hypot(xx * x + xy * y, xy * x + yy * y) > 1)

    def mask(self, shape: tuple[int, ...]) -> np.ndarray:
        """For a whole frame."""
        y, x = np.indices(shape, np.float32)
        return self.covers(x, y)


def network_input(frame: np.ndarray, left: int, top: int, side: int) -> np.ndarray:
    square = crop(frame, left, top, side, side)
    how = cv2.INTER_AREA if side > SIZE else cv2.INTER_LINEAR
    square = cv2.resize(square, (SIZE, SIZE), interpolation=how)
    counts = np.bincount(square[12:-12, 12:-12].astype(np.intp).ravel()).cumsum()
    dark, middle, bright = np.searchsorted(counts, counts[-1] * np.array((0.15, 0.5, 0.85))).tolist()
    # Steepest around the iris's own level, since a limbus in infrared is faint.
    table = np.clip(np.arcsinh((np.arange(256) - middle) * 2 / max(bright - dark, 6)), *INPUT_RANGE)
    return cv2.LUT(square, table.astype(np.float32))[..., None]


def segment_iris(
    network: Network, frame: np.ndarray, pupil: Ellipse, radius_px: float | None = None
) -> Segment | None:
    """The iris around this pupil, or None if too little shows. A known radius saves a first look."""
    pupil_px = pupil.axes_px[0]
    radius_px = radius_px or min(FIRST_RATIO * pupil_px, max(0.5 * max(frame.shape), 1.5 * pupil_px))
    for _ in range(3):
        segment = _look(network, frame, pupil, radius_px)
        if segment is None or 0.87 < segment.limbus.axes_px[0] / radius_px < 1.15:
            break
        radius_px = segment.limbus.axes_px[0]
    return segment


def _look(network: Network, frame: np.ndarray, pupil: Ellipse, radius_px: float) -> Segment | None:
    side = max(round(SIZE * radius_px / IRIS_RADIUS), 16)
    scale, left, top = side / SIZE, round(pupil.x - side / 2), round(pupil.y - side / 2)
    covered, opening = np.moveaxis(network(network_input(frame, left, top, side)), -1, 0)
    first = np.array((left, top)) + (scale - 1) / 2
    limbus = _limbus(np.ascontiguousarray(opening), pupil, first, scale, frame.shape)
    logits = np.minimum(opening - SURE, -covered)
    ring_px2 = math.pi * (math.prod(limbus.axes_px) - math.prod(pupil.axes_px))
    if np.count_nonzero(logits > 0) * scale**2 < MIN_SHARE * ring_px2:
        return None
    return Segment(pupil, limbus, logits, first.item(0), first.item(1), scale)


def _limbus(
    opening: np.ndarray, pupil: Ellipse, first: np.ndarray, scale: float, shape: tuple[int, ...]
) -> Ellipse:
    """An ellipse of the pupil's shape around the outermost points of the iris; lids cut the rest short."""
    unit = pupil.matrix / pupil.axes_px[0]
    steps_px = np.arange(0, 0.7 * SIZE, 0.5) * scale
    places = pupil[:2] + (_RAYS @ unit)[:, None] * steps_px[:, None]
    inside = cv2.remap(opening, ((places - first) / scale).astype(np.float32), None, cv2.INTER_LINEAR) > 0
    inside &= ((places >= 0) & (places < shape[::-1])).all(axis=-1)
    inside[:, steps_px < pupil.axes_px[0]] = True
    reach_px = steps_px[np.logical_and.accumulate(inside, axis=1).sum(axis=1) - 1]
    design = np.column_stack([np.ones(len(_RAYS)), _RAYS])
    circle = np.array([np.quantile(reach_px, 0.75), 0, 0])
    for _ in range(8):
        miss = (reach_px - design @ circle) / circle[0]
        weights = 1 / (1 + (miss / np.where(miss < 0, 0.04, 0.15)) ** 2) ** 2
        weighted = design.T * weights
        circle = np.linalg.solve(weighted @ design + np.diag([1e-6, 1.5, 1.5]), weighted @ reach_px)
        circle[0] = min(max(circle[0], RATIOS[0] * pupil.axes_px[0]), RATIOS[1] * pupil.axes_px[0])
    room_px = 0.5 * (circle[0] - pupil.axes_px[0])
    x, y = (pupil[:2] + unit @ circle[1:] * min(1, room_px / (math.hypot(*circle[1:]) + 1e-9))).tolist()
    return Ellipse(x, y, *(float(circle[0]) / pupil.axes_px[0] * value for value in pupil[2:]))
