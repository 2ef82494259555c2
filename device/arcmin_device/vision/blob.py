"""The pupil as a dark blob in a window: the quick first estimate on every frame."""

import math

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse, reduce

SAMPLES_PER_RADIUS = 22  # a coarser blob is so unsteady that the refiner needs a second pass
WINDOW_RADII = 2.3
MIN_FILL = 0.7  # of the ellipse with the same moments
MIN_ASPECT = 0.3


def dark_blobs(image: np.ndarray, level: float, step: int, left: int = 0, top: int = 0) -> list[Ellipse]:
    """Compact regions darker than `level`, holes filled, in an image whose first pixel is (left, top)."""
    rows, columns = image.shape[0] // step, image.shape[1] // step
    if min(rows, columns) < 8:
        return []
    reduced = image if step == 1 else reduce(image[: rows * step, : columns * step], columns, rows)
    mask = cv2.threshold(reduced, level, 1, cv2.THRESH_BINARY_INV)[1]
    outlines, _ = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    blobs = []
    for outline in outlines:
        if len(outline) < 8 or (moments := cv2.moments(outline))["m00"] < 30:
            continue
        x, y, xx, xy, yy = shape = Ellipse.from_moments(moments)
        major, minor = shape.axes_px
        if moments["m00"] > MIN_FILL * math.pi * major * minor and minor > MIN_ASPECT * major:
            # An outline runs through the centres of the outermost pixels, half a pixel inside the edge.
            x, y = left + (x + 0.5) * step - 0.5, top + (y + 0.5) * step - 0.5
            blobs.append(Ellipse(x, y, (xx + 0.5) * step, xy * step, (yy + 0.5) * step))
    return blobs


def dark_blob_near(frame: np.ndarray, near: Ellipse, level: float) -> Ellipse | None:
    """The nearest blob of about the size of `near`."""
    radius_px = near.radius_px
    step = max(round(radius_px / SAMPLES_PER_RADIUS), 1)
    reach = WINDOW_RADII * radius_px + 4
    left, top = (max(int((centre - reach) / step), 0) * step for centre in near[:2])
    right, bottom = min(int(near.x + reach), frame.shape[1]), min(int(near.y + reach), frame.shape[0])
    if right <= left or bottom <= top:
        return None
    blobs = dark_blobs(frame[top:bottom, left:right], level, step, left, top)
    alike = [blob for blob in blobs if 0.7 < blob.radius_px / radius_px < 1.35]
    return min(alike, key=lambda blob: math.dist(blob[:2], near[:2]), default=None)
