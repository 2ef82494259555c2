"""The pupil as a dark blob in a window: the quick first estimate on every frame."""

import math

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse

SAMPLES_PER_RADIUS = 10
WINDOW_RADII = 2.6
MIN_SOLIDITY = 0.7
MIN_ASPECT = 0.3


def dark_blobs(frame: np.ndarray, level: float, step: int, window: tuple[slice, slice]) -> list[Ellipse]:
    """Compact regions darker than `level`, on every `step`th pixel. Holes and bites are filled."""
    mask = cv2.threshold(frame[window][::step, ::step], level, 1, cv2.THRESH_BINARY_INV)[1]
    outlines, _ = cv2.findContours(cv2.medianBlur(mask, 3), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    blobs = []
    for outline in outlines:
        if len(outline) < 8 or (area := cv2.contourArea(outline)) < 30:
            continue
        moments = cv2.moments(cv2.convexHull(outline))
        x, y, xx, xy, yy = Ellipse.from_moments(moments)
        # An outline runs through the centres of the outermost pixels, half a pixel inside the edge.
        blob = Ellipse(
            window[1].start + x * step,
            window[0].start + y * step,
            (xx + 0.5) * step,
            xy * step,
            (yy + 0.5) * step,
        )
        major_px, minor_px = blob.axes_px
        if area > MIN_SOLIDITY * moments["m00"] and minor_px > MIN_ASPECT * major_px:
            blobs.append(blob)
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
    blobs = dark_blobs(frame, level, step, (slice(top, bottom), slice(left, right)))
    alike = [blob for blob in blobs if 0.7 < blob.radius_px / radius_px < 1.35]
    return min(alike, key=lambda blob: math.dist(blob[:2], near[:2]), default=None)
