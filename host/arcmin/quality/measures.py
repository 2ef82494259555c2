"""The field's measures of data quality, defined as ETDQualitizer defines them.

Positions are arrays with NaN for a missing sample. Precision comes out in the unit that goes in.
A measure without enough samples is NaN.
"""

from math import log, nan, pi
from typing import NamedTuple

import numpy as np

BCEA_PROBABILITY = 0.68


class Offset(NamedTuple):
    total_deg: float
    x_deg: float
    y_deg: float


class Ellipse(NamedTuple):
    area: float
    semi_major: float
    semi_minor: float
    angle_deg: float  # of the major axis, from +x towards +y


def direction(x_deg: np.ndarray | float, y_deg: np.ndarray | float) -> np.ndarray:
    """Unit vectors (right, down, ahead) along the first axis, from Fick angles."""
    x, y = np.radians(x_deg), np.radians(y_deg)
    return np.array([np.cos(y) * np.sin(x), np.sin(y), np.cos(y) * np.cos(x)])


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In degrees, between vectors along the first axis."""
    sine = np.linalg.norm(np.cross(first, second, axis=0), axis=0)
    return np.degrees(np.arctan2(sine, (first * second).sum(axis=0)))


def offset(x_deg: np.ndarray, y_deg: np.ndarray, target_x_deg: float, target_y_deg: float) -> Offset:
    """Where the mean gaze direction lies as seen from the target's."""
    x_deg, y_deg = _valid(x_deg, y_deg)
    if not len(x_deg):
        return Offset(nan, nan, nan)
    mean = direction(x_deg, y_deg).mean(axis=1)
    right = mean @ direction(target_x_deg + 90, 0.0)
    down = mean @ direction(target_x_deg, target_y_deg + 90)
    ahead = mean @ direction(target_x_deg, target_y_deg)
    angles = np.arctan2([np.hypot(right, down), right, down], [ahead, ahead, np.hypot(right, ahead)])
    return Offset(*np.degrees(angles).tolist())


def accuracy(x_deg: np.ndarray, y_deg: np.ndarray, target_x_deg: float, target_y_deg: float) -> float:
    """The angle between the target and the mean gaze direction (not the mean of the errors)."""
    return offset(x_deg, y_deg, target_x_deg, target_y_deg).total_deg


def rms_s2s(x: np.ndarray, y: np.ndarray, connected: np.ndarray | None = None, window: int = 0) -> float:
    """The root mean square distance between successive samples.

    No step is taken over a missing sample, nor where `connected` (one flag a step) is False.
    With a `window` in samples: the median over all positions of that window.
    """
    squares = np.diff(x) ** 2 + np.diff(y) ** 2
    valid = np.isfinite(squares) if connected is None else np.isfinite(squares) & connected
    if not window:
        return float(np.sqrt(squares[valid].mean())) if valid.any() else nan
    counts = _moving_sum(valid, window - 1)
    keep = _whole_windows(len(x), connected, window) & (counts > 0)
    return _median_root(_moving_sum(np.where(valid, squares, 0), window - 1)[keep] / counts[keep])


def std(x: np.ndarray, y: np.ndarray, connected: np.ndarray | None = None, window: int = 0) -> float:
    """The root mean square distance from the mean position.

    With a `window`, as in `rms_s2s`; one that is over half empty would flatter, and is left out.
    """
    valid = np.isfinite(x) & np.isfinite(y)
    if valid.sum() < 2:
        return nan
    if not window:
        return float(np.hypot(x[valid].std(), y[valid].std()))
    counts = _moving_sum(valid, window)
    keep = _whole_windows(len(x), connected, window) & (counts >= max(window / 2, 2))
    variance = np.zeros(keep.sum())
    for values in (x, y):
        centred = np.where(valid, values - values[valid].mean(), 0)
        mean = _moving_sum(centred, window)[keep] / counts[keep]
        variance += _moving_sum(centred**2, window)[keep] / counts[keep] - mean**2
    return _median_root(variance)


def bcea(x: np.ndarray, y: np.ndarray, probability: float = BCEA_PROBABILITY) -> Ellipse:
    """The bivariate contour ellipse that holds this share of normally distributed samples."""
    x, y = _valid(x, y)
    if len(x) < 3:
        return Ellipse(nan, nan, nan, nan)
    variances, axes = np.linalg.eigh(np.cov(x, y))
    minor, major = np.sqrt(-2 * log(1 - probability) * variances.clip(0)).tolist()
    angle_deg = (np.degrees(np.arctan2(axes[1, 1], axes[0, 1])) + 90) % 180 - 90
    return Ellipse(pi * major * minor, major, minor, float(angle_deg))


def _valid(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    valid = np.isfinite(x) & np.isfinite(y)
    return x[valid], y[valid]


def _moving_sum(values: np.ndarray, length: int) -> np.ndarray:
    sums = np.concatenate([[0], np.cumsum(values)])
    return sums[length:] - sums[: max(len(sums) - length, 0)]


def _whole_windows(count: int, connected: np.ndarray | None, window: int) -> np.ndarray:
    """Which positions of the window span no gap in time."""
    if window < 2:
        raise ValueError(f"a window needs at least 2 samples, not {window}")
    if connected is None:
        return np.ones(max(count - window + 1, 0), bool)
    return _moving_sum(~connected, window - 1) == 0


def _median_root(squares: np.ndarray) -> float:
    return float(np.median(np.sqrt(squares.clip(0)))) if len(squares) else nan
