"""Reads a part of a frame at any sub-pixel positions."""

import math
from functools import lru_cache

import cv2
import numpy as np

BLUR_PER_SPACING = 0.55
MIN_BLUR = 0.75  # in bins; with less, interpolation pulls positions towards whole pixels


class Smoothed:
    """The square within `reach_px` of (x, y), without detail that samples `spacing_px` apart would alias."""

    def __init__(self, frame: np.ndarray, x: float, y: float, reach_px: float, spacing_px: float) -> None:
        self.binning = binning = 2 ** max(int(math.log2(spacing_px / 1.1)), 0)  # halving is far the quickest
        # Bins keep their place in the frame, so that a moving window causes no step.
        (left, right), (top, bottom) = (
            _span(middle / binning, reach_px / binning + 3, side // binning)
            for middle, side in ((x, frame.shape[1]), (y, frame.shape[0]))
        )
        part = frame[top * binning : bottom * binning, left * binning : right * binning]
        while len(part) > bottom - top:
            part = cv2.resize(part, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        kernel = _kernel(max(BLUR_PER_SPACING * spacing_px / binning, MIN_BLUR))
        self._image = cv2.sepFilter2D(part, cv2.CV_32F, kernel, kernel)
        self.corner = np.array((left, top)) * binning + (binning - 1) / 2

    def read(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """At float32 positions `(frame position - corner) / binning`."""
        return cv2.remap(self._image, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def median(values: np.ndarray) -> float:
    """The upper median of a row, at a tenth of numpy's cost."""
    values, middle = values.copy(), len(values) // 2
    values.partition(middle)
    return values.item(middle)


def _span(middle: float, reach: float, limit: int) -> tuple[int, int]:
    start = min(max(int(middle - reach), 0), limit - 1)
    return start, max(min(int(middle + reach) + 1, limit), start + 1)


@lru_cache(maxsize=64)
def _kernel(sigma: float) -> np.ndarray:
    return cv2.getGaussianKernel(2 * math.ceil(2 * sigma) + 1, sigma, cv2.CV_32F)
