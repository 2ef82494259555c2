"""Ellipses and crops."""

import math
from typing import NamedTuple

import cv2
import numpy as np


class Ellipse(NamedTuple):
    """The unit circle stretched by the symmetric matrix [[xx, xy], [xy, yy]] and moved to (x, y).

    Unlike axes and an angle, these numbers stay well behaved when the ellipse is a circle.
    """

    x: float
    y: float
    xx: float
    xy: float
    yy: float

    @classmethod
    def from_axes(cls, x: float, y: float, major_px: float, minor_px: float, angle_rad: float) -> "Ellipse":
        """From semi-axes."""
        mean, half = (major_px + minor_px) / 2, (major_px - minor_px) / 2
        cos, sin = half * math.cos(2 * angle_rad), half * math.sin(2 * angle_rad)
        return cls(x, y, mean + cos, sin, mean - cos)

    @classmethod
    def from_square(cls, x: float, y: float, xx: float, xy: float, yy: float) -> "Ellipse":
        """From the square of its matrix."""
        root = math.sqrt(max(xx * yy - xy * xy, 1e-9))
        norm = math.sqrt(max(xx + yy, 0) + 2 * root)
        return cls(x, y, (xx + root) / norm, xy / norm, (yy + root) / norm)

    @classmethod
    def from_moments(cls, moments: dict[str, float], pixel_variance: float = 0.0) -> "Ellipse":
        """The filled ellipse with these OpenCV moments."""
        area = moments["m00"]
        return cls.from_square(
            moments["m10"] / area,
            moments["m01"] / area,
            4 * (moments["mu20"] / area + pixel_variance),
            4 * moments["mu11"] / area,
            4 * (moments["mu02"] / area + pixel_variance),
        )

    @property
    def radius_px(self) -> float:
        return (self.xx + self.yy) / 2

    @property
    def axes_px(self) -> tuple[float, float]:
        """Semi-axes, major first."""
        half = math.hypot((self.xx - self.yy) / 2, self.xy)
        return self.radius_px + half, self.radius_px - half

    @property
    def angle_deg(self) -> float:
        return math.degrees(math.atan2(2 * self.xy, self.xx - self.yy) / 2) % 180

    @property
    def matrix(self) -> np.ndarray:
        return np.array(((self.xx, self.xy), (self.xy, self.yy)))

    def enlarged(self, scale_x: float, scale_y: float, left: float = 0, top: float = 0) -> "Ellipse":
        """From a reduced image of the crop whose first pixel is (left, top), back to the frame."""
        x, y, xx, xy, yy = self
        return Ellipse.from_square(
            left + (x + 0.5) * scale_x - 0.5,
            top + (y + 0.5) * scale_y - 0.5,
            (xx * xx + xy * xy) * scale_x * scale_x,
            (xx + yy) * xy * scale_x * scale_y,
            (yy * yy + xy * xy) * scale_y * scale_y,
        )


def crop(frame: np.ndarray, left: int, top: int, width: int, height: int) -> np.ndarray:
    """A view where possible. Beyond the frame, its border is repeated."""
    rows, columns = frame.shape
    if left >= 0 and top >= 0 and left + width <= columns and top + height <= rows:
        return frame[top : top + height, left : left + width]
    return frame[
        np.clip(np.arange(top, top + height), 0, rows - 1)[:, None],
        np.clip(np.arange(left, left + width), 0, columns - 1),
    ]


def reduce(image: np.ndarray, columns: int, rows: int) -> np.ndarray:
    """Nearly INTER_AREA, which is slow unless the factor is a whole number."""
    if image.shape[1] < 1.5 * columns or image.shape == (2 * rows, 2 * columns):  # halving is exact
        return cv2.resize(image, (columns, rows), interpolation=cv2.INTER_LINEAR)
    double = cv2.resize(image, (2 * columns, 2 * rows), interpolation=cv2.INTER_LINEAR)
    return cv2.resize(double, (columns, rows), interpolation=cv2.INTER_AREA)


def binned_crop(frame: np.ndarray, left: int, top: int, size: int, binning: int) -> np.ndarray:
    """A float32 square of `size` bins, each the mean of `binning` x `binning` pixels."""
    patch = crop(frame, left, top, size * binning, size * binning).astype(np.float32)
    return patch if binning == 1 else cv2.resize(patch, (size, size), interpolation=cv2.INTER_AREA)
