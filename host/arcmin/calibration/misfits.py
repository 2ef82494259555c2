"""Finding the targets at which the eye was not where the other targets say it should be.

Residuals cannot tell: six terms on nine targets absorb four fifths of an error in a corner. So each target is
predicted from the others. The model runs from the targets, which are exact, to the features, and knows that
an eye's mapping bends only mildly, which makes even five targets a check on each other.
"""

from itertools import combinations

import numpy as np

from arcmin.calibration.polynomial import MIN_PLACES, design

CURVATURE_PER_DEG = 0.006  # the expected size of a second-order term
MAX_Z = 3.5
FALSE_ALARMS = 0.02
MAX_TARGETS_FOR_PAIRS = 16


def radius_deg(targets_deg: np.ndarray) -> float:
    return float(np.linalg.norm(targets_deg - targets_deg.mean(axis=0), axis=1).max())


def tolerance_deg(targets_deg: np.ndarray) -> float:
    """A smaller miss is never blamed on a target. The polynomial's own error grows with the field."""
    return max(1.0, 0.08 * radius_deg(targets_deg))


def find_misfits(signal: np.ndarray, targets_deg: np.ndarray) -> list[int]:
    """The rows that should be repeated: at most a quarter, as more would mean that nothing fits."""
    kept = list(range(len(signal)))
    allowed = len(kept) // 4
    while allowed > 0 and (culprits := _Judge(signal[kept], targets_deg[kept]).culprits(allowed)):
        kept = [row for position, row in enumerate(kept) if position not in culprits]
        allowed -= len(culprits)
    return sorted(set(range(len(signal))) - set(kept))


def predict_each(signal: np.ndarray, targets_deg: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The features expected at each target, from the trusted rows other than its own."""
    covariance = _covariance(targets_deg)
    rows = np.flatnonzero(trusted)
    centre = signal[rows].mean(axis=0)
    precision = np.linalg.inv(covariance[np.ix_(rows, rows)])
    weights = precision @ (signal[rows] - centre)
    expected = covariance[:, rows] @ weights + centre
    expected[rows] = signal[rows] - weights / np.diag(precision)[:, None]
    return expected


def _covariance(targets_deg: np.ndarray) -> np.ndarray:
    radius = radius_deg(targets_deg)
    prior = np.array([100 * radius] * 3 + [CURVATURE_PER_DEG * radius**2] * 3)
    terms = design((targets_deg - targets_deg.mean(axis=0)) / radius) * prior
    return terms @ terms.T + (0.3 * tolerance_deg(targets_deg)) ** 2 * np.eye(len(terms))


class _Judge:
    def __init__(self, signal: np.ndarray, targets_deg: np.ndarray) -> None:
        self.signal = signal - signal.mean(axis=0)
        self.targets = targets_deg
        self.tolerance = tolerance_deg(targets_deg)
        self.precision = np.linalg.inv(_covariance(targets_deg))
        self.terms = design((targets_deg - targets_deg.mean(axis=0)) / radius_deg(targets_deg))

    def culprits(self, allowed: int) -> list[int]:
        count = len(self.signal)
        singles = [self._blame([row]) for row in range(count)]
        worst = min(range(count), key=lambda row: singles[row][0])
        left, explained, miss = singles[worst]
        if explained < MAX_Z**2 or miss < self.tolerance:
            return self._standing_out()
        # Two bad targets can frame a third, so see whether a pair explains much more than any one.
        if allowed > 1 and count <= MAX_TARGETS_FOR_PAIRS and left > MAX_Z**2:
            pair = min(combinations(range(count), 2), key=lambda pair: self._blame(list(pair))[0])
            pair_left, _, pair_miss = self._blame(list(pair))
            if left - pair_left > MAX_Z**2 and pair_miss > self.tolerance:
                return list(pair)
        if count <= MIN_PLACES:  # too few to tell a target from the one opposite, so name both
            return [row for row in range(count) if singles[row][0] < left + MAX_Z**2 / 2]
        return [worst]

    def _blame(self, rows: list[int]) -> tuple[float, float, float]:
        """Chi-squared left without these rows, chi-squared they explain, and their least miss in degrees."""
        points = self._in_degrees(rows)
        weights = self.precision @ points
        misses = np.linalg.solve(self.precision[np.ix_(rows, rows)], weights[rows])
        explained = float((misses * weights[rows]).sum())
        left = float((points * weights).sum()) - explained
        return left, explained, float(np.linalg.norm(misses, axis=1).min())

    def _in_degrees(self, without: list[int]) -> np.ndarray:
        others = np.delete(np.arange(len(self.signal)), without)
        plane = np.column_stack((self.targets[others], np.ones(len(others))))
        gain = np.linalg.lstsq(plane, self.signal[others], rcond=None)[0][:2]
        return self.signal @ np.linalg.pinv(gain, rcond=1e-3)

    def _standing_out(self) -> list[int]:
        """Among very precise looks a smaller miss shows: an F test of the plain polynomial without it."""
        freedom = len(self.signal) - 1 - np.linalg.matrix_rank(self.terms)
        if freedom < 2:
            return []
        free = np.eye(len(self.signal)) - self.terms @ np.linalg.pinv(self.terms)
        residuals = free @ self._in_degrees([])
        share = np.maximum(np.diag(free), 1e-6)
        explained = (residuals**2).sum(axis=1) / share
        worst = int(np.argmax(explained))
        if np.linalg.norm(residuals[worst]) / share[worst] < self.tolerance:
            return []
        chance = max(0.0, 1 - explained[worst] / (residuals**2).sum()) ** freedom
        return [worst] if chance * len(self.signal) < FALSE_ALARMS else []
