"""The noise spectrum: the power of a signal while the eye rests."""

from typing import NamedTuple

import numpy as np

SEGMENT_S = 0.2
_MIN_SEGMENT = 16
_MAX_SEGMENTS = 5000


class Spectrum(NamedTuple):
    frequency_hz: np.ndarray
    density: np.ndarray  # of x plus y, in the signal's unit squared per Hz
    exponent: float  # density ~ 1 / f ** exponent: 0 for white noise, more for a filtered signal or drift
    segments: int


def noise_spectrum(x: np.ndarray, y: np.ndarray, connected: np.ndarray, rate_hz: float) -> Spectrum | None:
    """Welch's estimate over the 200 ms segments that hold no gap, missing sample or saccade."""
    length = max(round(SEGMENT_S * rate_hz), _MIN_SEGMENT)
    valid = np.isfinite(x) & np.isfinite(y)
    edges = np.concatenate([[0], np.flatnonzero(~(connected & valid[1:] & valid[:-1])) + 1, [len(x)]])
    long = np.flatnonzero(np.diff(edges) >= length)
    if not len(long):
        return None
    starts = np.concatenate([np.arange(edges[at], edges[at + 1] - length + 1, length) for at in long])
    rows = starts[:: len(starts) // _MAX_SEGMENTS + 1, None] + np.arange(length)
    segments = np.stack([x[rows], y[rows]])
    segments -= segments.mean(axis=2, keepdims=True)
    spread = np.sqrt((segments**2).sum(axis=(0, 2)))
    resting = segments[:, spread <= 2 * np.quantile(spread, 0.25)]
    ramp = np.linspace(-1, 1, length)
    resting -= (resting @ ramp / (ramp @ ramp))[..., None] * ramp
    taper = np.hanning(length + 1)[:-1]
    power = (np.abs(np.fft.rfft(resting * taper)) ** 2).sum(axis=0).mean(axis=0)
    # Taking out the trend takes power from the first two bins, and the last one can be one-sided.
    density = 2 * power[2:-1] / (rate_hz * (taper**2).sum())
    frequency_hz = np.fft.rfftfreq(length, 1 / rate_hz)[2:-1]
    if not (density > 0).all():
        return None
    slope = np.polyfit(np.log(frequency_hz), np.log(density), 1)[0]
    return Spectrum(frequency_hz, density, float(-slope), resting.shape[1])
