"""Total-variation denoising, which flattens noise and keeps a saccade's edges."""

import numpy as np
from numba import njit


@njit(cache=True)
def total_variation(values: np.ndarray, weight: float) -> np.ndarray:
    """The x that minimises sum((x - values)^2) / 2 + weight * sum(|diff(x)|), exactly and in linear time.

    Dynamic programming: the derivative of the least cost so far, as a function of the newest x, is piecewise
    linear. Its knots lie in a double-ended queue, each with the change of slope and intercept there.
    """
    length = len(values)
    if length < 2:
        return values.copy()
    knots, slopes, intercepts = np.empty(2 * length), np.empty(2 * length), np.empty(2 * length)
    lowest, result = np.empty(length), np.empty(length)
    left = right = length
    for index in range(length):
        carried = weight if index else 0.0
        level = -weight if index < length - 1 else 0.0
        slope, intercept = 1.0, -values[index] - carried
        while left < right and slope * knots[left] + intercept < level:
            slope, intercept = slope + slopes[left], intercept + intercepts[left]
            left += 1
        left -= 1
        lowest[index] = knots[left] = (level - intercept) / slope
        slopes[left], intercepts[left] = slope, intercept + weight

        slope, intercept = 1.0, -values[index] + carried
        while right - 1 > left and slope * knots[right - 1] + intercept > weight:
            right -= 1
            slope, intercept = slope - slopes[right], intercept - intercepts[right]
        result[index] = knots[right] = (weight - intercept) / slope  # for now, the highest x
        slopes[right], intercepts[right] = -slope, weight - intercept
        right += 1
    result[-1] = lowest[-1]
    for index in range(length - 2, -1, -1):
        result[index] = min(max(result[index + 1], lowest[index]), result[index])
    return result
