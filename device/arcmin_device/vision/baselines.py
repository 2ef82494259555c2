"""The methods that the networks are compared with."""

import math

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse, crop
from arcmin_device.vision.network import Network

PAPER_SIZE = 180


def threshold_blob(
    frame: np.ndarray, x: float, y: float, reach_px: float, level: float, dark: bool
) -> Ellipse | None:
    """The centre of mass and shape of the binary blob at (x, y), holes filled. None if it has no bounds."""
    reach = int(reach_px) + 2
    left, top, size = round(x) - reach, round(y) - reach, 2 * reach + 1
    kind = cv2.THRESH_BINARY_INV if dark else cv2.THRESH_BINARY
    mask = cv2.threshold(crop(frame, left, top, size, size), level, 1, kind)[1]
    outlines, _ = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    if not outlines:
        return None
    outline = max(
        outlines, key=lambda points: cv2.pointPolygonTest(cv2.convexHull(points), (reach, reach), True)
    )
    if max(cv2.boundingRect(outline)[2:]) == size:
        return None
    filled = cv2.drawContours(np.zeros_like(mask), [outline], 0, 1, cv2.FILLED)
    blob = Ellipse.from_moments(cv2.moments(filled), 1 / 12)
    return blob._replace(x=blob.x + left, y=blob.y + top)


def radial_symmetry(patch: np.ndarray, mask: np.ndarray | None = None) -> tuple[float, float] | None:
    """The point nearest to all gradient lines (Parthasarathy 2012), in the patch's coordinates.

    `mask`, one row and column smaller than the patch, selects the gradients that count.
    """
    image = patch.astype(np.float32)
    falling, rising = image[1:, 1:] - image[:-1, :-1], image[:-1, 1:] - image[1:, :-1]
    gx, gy = (cv2.blur(part, (3, 3)).astype(float) for part in (falling + rising, falling - rising))
    if mask is not None:
        gx, gy = gx * mask, gy * mask
    power = gx * gx + gy * gy
    if (total := power.sum()) == 0:
        return None
    x, y = np.arange(gx.shape[1]) + 0.5, np.arange(gx.shape[0])[:, None] + 0.5
    weight = 1 / np.maximum(np.hypot(x - (power * x).sum() / total, y - (power * y).sum() / total), 0.5)
    offset = (gy * x - gx * y) * weight
    a, b, c = (weight * gy * gy).sum(), -(weight * gx * gy).sum(), (weight * gx * gx).sum()
    p, q = (gy * offset).sum(), -(gx * offset).sum()
    determinant = a * c - b * b
    if determinant <= 1e-9 * (a + c) ** 2:
        return None
    return float((c * p - b * q) / determinant), float((a * q - b * p) / determinant)


def paper_centre(
    network: Network, frame: np.ndarray, x: float, y: float, mask_px: float
) -> tuple[float, float]:
    """The papers' large network, on a cutout that is black beyond `mask_px` from the rough centre."""
    middle = (PAPER_SIZE - 1) / 2
    left, top = round(x - middle), round(y - middle)
    steps = np.arange(PAPER_SIZE) - middle
    cutout = crop(frame, left, top, PAPER_SIZE, PAPER_SIZE) * (np.hypot(steps, steps[:, None]) < mask_px)
    dx, dy = network(cutout[..., None], 1 / 255).tolist()
    return left + middle + dx, top + middle + dy


def radial_centre(frame: np.ndarray, x: float, y: float, reach_px: float) -> tuple[float, float] | None:
    """Radial symmetry within a circle around (x, y)."""
    reach = math.ceil(reach_px)
    left, top = round(x) - reach, round(y) - reach
    steps = np.arange(2 * reach) + 0.5 - reach
    centre = radial_symmetry(
        crop(frame, left, top, 2 * reach + 1, 2 * reach + 1), np.hypot(steps, steps[:, None]) < reach
    )
    return None if centre is None else (left + centre[0], top + centre[1])
