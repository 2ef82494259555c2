"""Reads the heat maps. Points are complex numbers x + iy, in the frame."""

from typing import NamedTuple

import numpy as np

from arcmin_device.vision.multi_cr.crop import MAP_SIZE

ANY_LAYOUT = "lights-any"  # the network that knows a reflection on the cornea, but no layout
FIRST_LIGHT = 3  # the channels before it are the pupil and the eye's direction
DIRECTION_GAIN = 4.5
MIN_PEAK = 1.0  # LEyes' rule: a frame with fewer than two maps that reach this logit is invalid


class Maps(NamedTuple):
    logits: np.ndarray  # (MAP_SIZE, MAP_SIZE, channels)
    origin: complex
    cell_px: float

    def pupil(self) -> tuple[complex, float]:
        """The peak's place and logit."""
        return self._peak(0)

    def peaks(self) -> list[tuple[complex, float]]:
        return [self._peak(channel) for channel in range(FIRST_LIGHT, self.logits.shape[2])]

    def best_two(self) -> dict[int, complex]:
        """The two lights with the highest peaks, at two places. Empty if the frame is invalid."""
        chosen: dict[int, complex] = {}
        for light, (place, logit) in sorted(enumerate(self.peaks()), key=lambda item: -item[1][1]):
            if logit >= MIN_PEAK and all(
                abs(place - other) > 1.5 * self.cell_px for other in chosen.values()
            ):
                chosen[light] = place
            if len(chosen) == 2:
                return chosen
        return {}

    def logits_at(self, points: np.ndarray) -> np.ndarray:
        """Shaped (points, lights)."""
        return self._read(points)[:, FIRST_LIGHT:]

    def direction(self, pupil: complex) -> complex:
        """The eye's optical axis, a unit vector, projected on the image."""
        around = pupil + 3 * self.cell_px * np.array((0, 1, 1j, -1, -1j))
        return complex(*self._read(around)[:, 1:FIRST_LIGHT].mean(axis=0)) / DIRECTION_GAIN

    def _read(self, points: np.ndarray) -> np.ndarray:
        cells = (points - self.origin) / self.cell_px
        columns, rows = (
            np.clip(np.rint(part), 0, MAP_SIZE - 1).astype(int) for part in (cells.real, cells.imag)
        )
        return self.logits[rows, columns]

    def _peak(self, channel: int) -> tuple[complex, float]:
        logits = self.logits[..., channel]
        row, column = divmod(int(logits.argmax()), MAP_SIZE)
        top, left = max(row - 2, 0), max(column - 2, 0)
        chances = 1 / (1 + np.exp(-logits[top : row + 3, left : column + 3]))
        rows, columns = np.indices(chances.shape)
        cell = complex((chances * (left + columns + 1j * (top + rows))).sum() / chances.sum())
        return self.origin + self.cell_px * cell, float(logits[row, column])
