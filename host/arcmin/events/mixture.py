"""Chaudhary and Pelz's (2019) detector: denoised cyclopean speed against a Gaussian mixture's threshold.

The paper works at 96 Hz. At other rates its constants keep their meaning in time: the denoising weight grows
with the rate, and velocity is taken over 1/96 s.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from arcmin.events.denoise import total_variation
from arcmin.events.trace import Trace, norm, runs

FLOOR_DEG_S = 3.84
_PAPER_RATE_HZ = 96.0
_WEIGHT_DEG = 0.1
_FITTED_BELOW_DEG_S = 20.0
_BETWEEN_PEAKS_S = 0.052
_WINDOW_S, _HOPS_PER_WINDOW = 0.5, 4
_ITERATIONS = 25
_LEAST_VARIANCE = 0.01  # (deg/s)^2; denoising makes many speeds exactly zero


def find_saccades(trace: Trace, partner: Trace | None = None, sliding: bool = False) -> np.ndarray:
    """Spans from the minimum of speed before each peak to the one after."""
    speed = cyclopean_speed([trace] if partner is None else [trace, partner])
    stride = trace.samples(1 / _PAPER_RATE_HZ)
    sparse = np.where(trace.valid_steps, speed, np.nan)[::stride]
    window = round(_WINDOW_S * trace.rate_hz / stride)
    if sliding and len(sparse) > window:
        hop = max(1, window // _HOPS_PER_WINDOW)
        windows = np.nan_to_num(sliding_window_view(sparse, window)[::hop], nan=np.inf)
        pursuit = np.nan_to_num(np.median(windows, axis=1), posinf=0)
        local = np.maximum(mixture_threshold(windows, pursuit + _FITTED_BELOW_DEG_S), pursuit + FLOOR_DEG_S)
        centres = (np.arange(len(local)) * hop + window / 2) * stride
        # The higher of neighbouring windows, so that the threshold is up before pursuit starts.
        threshold = np.interp(np.arange(len(speed)), centres, ndimage.maximum_filter1d(local, 3))
    else:
        fitted = mixture_threshold(sparse[None], np.array([_FITTED_BELOW_DEG_S]))[0]
        threshold = np.full(len(speed), max(fitted, FLOOR_DEG_S))
    peaks = signal.find_peaks(speed, height=threshold, distance=trace.samples(_BETWEEN_PEAKS_S))[0]
    return _between_minima(speed, peaks, threshold)


def cyclopean_speed(eyes: list[Trace]) -> np.ndarray:
    """For each step, the speed of the mean of the eyes that were seen."""
    total = np.zeros_like(eyes[0].velocity_deg_s)
    for eye in eyes:
        weight = _WEIGHT_DEG * eye.rate_hz / _PAPER_RATE_HZ
        for first, last in runs(eye.valid).tolist():
            for axis in (0, 1):
                values = np.ascontiguousarray(eye.position_deg[first : last + 1, axis])
                total[first:last, axis] += np.diff(total_variation(values, weight)) * eye.rate_hz
    velocity = total / np.maximum(1, sum(eye.valid_steps.astype(int) for eye in eyes))[..., None]
    size = eyes[0].samples(1 / _PAPER_RATE_HZ) | 1
    return norm(ndimage.uniform_filter1d(velocity, size, axis=0, mode="constant")).round(6)


def mixture_threshold(speeds: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """For each row, fit two Gaussians to the speeds under its limit: the noise's mean plus three deviations.

    Noise is the component that holds more of the samples.
    """
    used = speeds < limit[:, None]
    speeds = np.where(used, speeds, 0)
    centre = speeds.sum(axis=1, keepdims=True) / np.maximum(1, used.sum(axis=1, keepdims=True))
    fast = (speeds > centre).astype(float)
    for _ in range(_ITERATIONS):
        shares = np.stack([1 - fast, fast]) * used
        mass = shares.sum(axis=2, keepdims=True) + 1e-9
        mean = (shares * speeds).sum(axis=2, keepdims=True) / mass
        squares = (speeds - mean) ** 2
        variance = (shares * squares).sum(axis=2, keepdims=True) / mass + _LEAST_VARIANCE
        evidence = np.log(mass / np.sqrt(variance)) - squares / (2 * variance)
        fast = 0.5 + 0.5 * np.tanh((evidence[1] - evidence[0]) / 2)
    return np.take_along_axis(mean + 3 * np.sqrt(variance), mass.argmax(axis=0)[None], axis=0).ravel()


def _between_minima(speed: np.ndarray, peaks: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """Only a minimum under the threshold counts: at high rates, noise puts many on a saccade's flanks."""
    change = np.diff(speed)
    slow = speed <= threshold
    before = np.flatnonzero(np.concatenate([[True], slow[1:] & (change <= 0)]))
    after = np.flatnonzero(np.concatenate([slow[:-1] & (change >= 0), [True]]))
    first = before[np.searchsorted(before, peaks) - 1] + 1
    last = after[np.searchsorted(after, peaks)]
    spans = np.column_stack([first, last])[np.diff(first, prepend=-1) > 0]
    spans[1:, 0] = np.maximum(spans[1:, 0], spans[:-1, 1] + 1)
    return spans[spans[:, 1] > spans[:, 0]]
