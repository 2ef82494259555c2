"""Engbert and Kliegl's (2003) detector, as the field knows it: the baseline for the others."""

import numpy as np
from scipy import ndimage

from arcmin.events.trace import Trace, norm, runs

_THRESHOLD_SDS = 6.0
_SHORTEST_S = 0.006  # three samples at 500 Hz
_LEAST_SD_DEG_S = 1e-3


def find_saccades(trace: Trace) -> np.ndarray:
    """Spans where the five-sample velocity is outside an ellipse of six median-based deviations."""
    kernel = np.array([-1, -1, 0, 1, 1]) * trace.rate_hz / 6
    velocity = ndimage.correlate1d(trace.position_deg, kernel, axis=0, mode="constant", cval=np.nan)
    known = velocity[np.isfinite(velocity[:, 0])]
    if not len(known):
        return np.empty((0, 2), int)
    variance = np.median(known**2, axis=0) - np.median(known, axis=0) ** 2
    deviation = np.sqrt(np.maximum(variance, _LEAST_SD_DEG_S**2))
    spans = runs(norm(velocity / deviation) > _THRESHOLD_SDS)
    return spans[spans[:, 1] - spans[:, 0] + 1 >= trace.samples(_SHORTEST_S, least=2)]
