"""Finds and checks a pupil with the segmentation network, where the darkest blob may be a lash or a brow."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse, reduce
from arcmin_device.vision.levels import finder_input
from arcmin_device.vision.network import Network

COARSEST_PIXELS = 128 * 96
FINEST_SCALE = 3.0  # the network sees a pupil down to a radius of 2 px
LOOK_SIZE = 64
LOOK_RADIUS_PX = 7.0
MAX_CANDIDATES = 3


class Look(NamedTuple):
    """A close look at one place."""

    pupil: Ellipse  # of the visible part
    chance: float
    iris_logits: np.ndarray
    left: float  # the frame position of the look's first pixel
    top: float
    scale: float

    def on_iris(self, x: float, y: float) -> float:
        """The chance that a point of the frame lies on the iris or the pupil."""
        column, row = (
            min(max(round(v / self.scale), 0), LOOK_SIZE - 1) for v in (x - self.left, y - self.top)
        )
        return 1 / (1 + math.exp(-float(self.iris_logits[row, column])))

    @property
    def iris_reach_px(self) -> float:
        """How far from the pupil the iris extends."""
        rows, columns = np.nonzero(self.iris_logits > 0)
        if len(rows) == 0:
            return 0.0
        x, y = self.left + columns * self.scale - self.pupil.x, self.top + rows * self.scale - self.pupil.y
        return float(np.hypot(x, y).max())


def search_scales(shape: tuple[int, ...]) -> list[float]:
    """Reductions, coarsest first, that between them show a pupil of any size."""
    scales = [math.sqrt(shape[0] * shape[1] / COARSEST_PIXELS)]
    while scales[-1] > FINEST_SCALE and len(scales) < 4:
        scales.append(scales[-1] / 2)
    return scales


class Finder:
    def __init__(self, network: Network) -> None:
        self._network = network

    def search(self, frame: np.ndarray, scale: float) -> list[Ellipse]:
        """Possible pupils in the whole frame, likeliest first."""
        height, width = frame.shape
        columns, rows = (16 * max(round(side / scale / 16), 1) for side in (width, height))
        reduced = reduce(frame, columns, rows)
        darkest, brightest = cv2.minMaxLoc(reduced)[:2]
        if brightest - darkest < 4:
            return []
        blobs = _blobs(self._network(finder_input(reduced))[..., 0], -2.0)
        blobs.sort(key=lambda blob: -blob[1])
        return [ellipse.enlarged(width / columns, height / rows) for ellipse, _ in blobs[:MAX_CANDIDATES]]

    def look(self, frame: np.ndarray, around: Ellipse) -> Look | None:
        """The network's opinion of one place, at the scale it knows best. None if it sees no pupil there."""
        scale = max(around.radius_px / LOOK_RADIUS_PX, 0.6)
        side = round(LOOK_SIZE * scale)
        scale = side / LOOK_SIZE
        left, top = round(around.x - side / 2), round(around.y - side / 2)
        # The part beyond the frame is filled in after reducing, which is far cheaper for a large pupil.
        (x0, x1), (y0, y1) = (
            (max(math.ceil(-start / scale), 0), min(int((limit - start) / scale), LOOK_SIZE))
            for start, limit in ((left, frame.shape[1]), (top, frame.shape[0]))
        )
        if min(x1 - x0, y1 - y0) < 4:
            return None
        rows = slice(max(top + round(y0 * scale), 0), top + round(y1 * scale))
        columns = slice(max(left + round(x0 * scale), 0), left + round(x1 * scale))
        reduced = reduce(frame[rows, columns], x1 - x0, y1 - y0)
        padded = cv2.copyMakeBorder(reduced, y0, LOOK_SIZE - y1, x0, LOOK_SIZE - x1, cv2.BORDER_REPLICATE)
        logits = self._network(finder_input(padded))
        blobs = [
            (blob.enlarged(scale, scale, left, top), chance) for blob, chance in _blobs(logits[..., 0], -0.5)
        ]
        near = [
            (e, chance) for e, chance in blobs if math.dist(e[:2], around[:2]) < 1.5 * around.radius_px + 2
        ]
        if not near:
            return None
        pupil, chance = max(near, key=lambda blob: blob[1] * blob[0].radius_px)
        return Look(pupil, chance, logits[..., 1], left + (scale - 1) / 2, top + (scale - 1) / 2, scale)


def _blobs(logits: np.ndarray, floor: float) -> list[tuple[Ellipse, float]]:
    """Each region above `floor`, with the mean chance of its core."""
    outlines, _ = cv2.findContours(
        (logits > floor).view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE
    )
    blobs = []
    for outline in outlines[:64]:
        x, y, width, height = cv2.boundingRect(outline)
        chances = 1 / (1 + np.exp(-logits[y : y + height, x : x + width]))
        core = chances > 0.5 * chances.max()
        ellipse = Ellipse.from_moments(cv2.moments(core.view(np.uint8)), 1 / 12)
        blobs.append((ellipse._replace(x=ellipse.x + x, y=ellipse.y + y), float(chances[core].mean())))
    return blobs
