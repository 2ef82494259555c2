"""The cheapest way to find a spot again, for when it has hardly moved. It keeps many lights affordable."""

import math

import cv2
import numpy as np

from arcmin_device.vision.spots import MIN_RISE, Spot

MAX_DOUBT_PX = 1.5
MAX_AREA_CHANGE = 0.2


def area(spot: Spot) -> float:
    """The product of its semi-axes."""
    return spot.radius_px**2 * spot.aspect


def glance(frame: np.ndarray, at: complex, like: Spot, iris_level: float, level: float | None) -> Spot | None:
    """What `spot_at` would find, without its checks. None unless a spot of the same size is right there."""
    reach = int(like.radius_px + MAX_DOUBT_PX + 1.5)
    left, top = round(at.real) - reach, round(at.imag) - reach
    window = frame[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
    if min(left, top) < 0 or window.size < (2 * reach + 1) ** 2:
        return None
    peak = cv2.minMaxLoc(window)[1]
    threshold = level or (peak + iris_level) / 2
    if peak - iris_level < MIN_RISE or window.item(reach, reach) <= threshold:
        return None
    moments = cv2.moments(cv2.threshold(window, threshold, 1, cv2.THRESH_BINARY)[1])
    count = moments["m00"]
    change = (count / math.pi + 1 / 3) / area(like)
    x, y = left + moments["m10"] / count, top + moments["m01"] / count
    if abs(change - 1) > MAX_AREA_CHANGE or abs(complex(x, y) - at) > MAX_DOUBT_PX:
        return None
    return Spot(x, y, like.radius_px * math.sqrt(change), like.aspect, like.strength)
