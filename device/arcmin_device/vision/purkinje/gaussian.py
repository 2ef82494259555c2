"""A least-squares fit of a round Gaussian on a sloping background."""

from math import ceil, exp, hypot, pi, sqrt
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import crop
from arcmin_device.vision.purkinje.first import First

_REACH_SIGMAS = 3.4
_MAX_STEPS = 12
_SMALLEST_SIGMA_PX = 0.42
_TURN = np.arange(48, dtype=np.float32) * np.float32(2 * pi / 48)


class Gaussian(NamedTuple):
    x: float
    y: float
    sigma_px: float
    height: float
    base: float
    noise: float  # the SD of the part of the residual that differs between neighbours
    core_misfit: float  # the RMS residual beyond noise, as a part of the height
    rim_misfit: float

    @property
    def error_px(self) -> float:
        """The standard error of x and of y."""
        return sqrt(2 / pi) * self.noise / self.height

    @property
    def significance(self) -> float:
        """The height over its standard error."""
        return sqrt(pi) * self.sigma_px * self.height / self.noise


def fit_gaussian(
    frame: np.ndarray,
    x: float,
    y: float,
    sigma_px: float,
    largest_sigma_px: float,
    first: First | None = None,
) -> Gaussian | None:
    """Gauss-Newton from a start within about a sigma. None if it does not settle on a bright spot.

    The light of `first` is taken off where it reaches the spot.
    """
    start = (x, y)
    half = 0
    height = 0.0
    for _ in range(_MAX_STEPS):
        reach = _REACH_SIGMAS * sigma_px + 1.5
        if not half or not 0.7 * half < reach < half:
            half = ceil(reach) + 1
            left, top = round(x) - half, round(y) - half
            patch, usable = _cut(frame, left, top, 2 * half + 1, first)
            steps = np.arange(2 * half + 1, dtype=np.float32)
            terms = np.empty((8, *patch.shape), np.float32)
            terms[4] = 1
        u, v = (steps + (left - x)) / sigma_px, ((steps + (top - y)) / sigma_px)[:, None]
        squares = u * u + v * v
        # The weights fade out and follow the centre, so a window that moves by a pixel causes no step.
        weights = np.clip((reach * reach - sigma_px**2 * squares) * (0.4 / reach), 0, 1)
        if usable is not None:
            weights *= usable
        bell = np.exp(-0.5 * squares, out=terms[0])
        np.multiply(bell, u, out=terms[1])
        np.multiply(bell, v, out=terms[2])
        np.multiply(bell, squares, out=terms[3])
        terms[5], terms[6], terms[7] = u, v, patch
        rows = terms.reshape(8, -1)
        normal = ((rows * weights.reshape(-1)) @ rows.T).astype(float)
        # The model is linear in height times each step, so no height need be guessed.
        solved, solution = cv2.solve(normal[:7, :7], normal[:7, 7:], flags=cv2.DECOMP_CHOLESKY)
        height, along_x, along_y, wider, base = solution[:5, 0].tolist()
        strength = max(height + wider, 0.5 * height)  # stays near the true height when sigma is far off
        if not solved or strength <= 0:
            return None
        moved, growth = hypot(along_x, along_y) / strength, wider / strength
        scale = sigma_px / strength / max(moved, 1.0)
        x, y = x + along_x * scale, y + along_y * scale
        sigma_px *= exp(min(max(growth, -0.5), 0.5))
        if not _SMALLEST_SIGMA_PX < sigma_px < largest_sigma_px or hypot(x - start[0], y - start[1]) > reach:
            return None
        if moved < 0.02 and abs(growth) < 0.04:
            break
        if max(abs(x - left - half), abs(y - top - half)) > 1.5:
            half = 0
    else:
        return None
    residual = patch - (solution[:, 0].astype(np.float32) @ rows[:7]).reshape(patch.shape)
    return Gaussian(x, y, sigma_px, height, base, *_judge(residual, weights, squares, height))


def _judge(
    residual: np.ndarray, weights: np.ndarray, squares: np.ndarray, height: float
) -> tuple[float, float, float]:
    counted = weights > 0.5
    core = counted & (squares < 6)
    rim = (counted & ~core).view(np.uint8)
    differences = residual[:, 1:] - residual[:, :-1]
    pairs = rim[:, 1:] & rim[:, :-1]
    count = cv2.countNonZero(pairs)
    if count < 6:
        return 1.0, 1.0, 1.0
    # The median, because an edge in the window must count as misfit and not as noise.
    sizes = np.abs(differences[pairs.view(bool)])
    sizes.partition(count * 3 // 4)
    variance = max((float(sizes[count * 3 // 4]) / 1.627) ** 2, 0.25)
    misfits = []
    for mask in (core.view(np.uint8), rim):
        pixels = max(cv2.countNonZero(mask), 1)
        excess = cv2.norm(residual, cv2.NORM_L2SQR, mask) / pixels - variance * (1 + 9 / sqrt(pixels))
        misfits.append(sqrt(max(excess, 0)) / height)
    return sqrt(variance), misfits[0], misfits[1]


def _cut(
    frame: np.ndarray, left: int, top: int, size: int, first: First | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The window without P1's light, and which of its pixels can be used if not all can."""
    patch = crop(frame, left, top, size, size).astype(np.float32)
    usable = None
    if min(left, top) < 0 or left + size > frame.shape[1] or top + size > frame.shape[0]:
        usable = np.zeros_like(patch)
        usable[max(-top, 0) : max(frame.shape[0] - top, 0), max(-left, 0) : max(frame.shape[1] - left, 0)] = 1
    if first and hypot(left + size / 2 - first.x, top + size / 2 - first.y) < 1.5 * first.reach_px + size / 2:
        steps = np.arange(size, dtype=np.float32)
        distances = np.hypot(steps + (left - first.x), (steps + (top - first.y))[:, None])
        # P1 is round, so its light at a distance is the median around it at that distance.
        radii = np.arange(distances.min(), distances.max() + 1, 0.5, dtype=np.float32)[:, None]
        rings = cv2.remap(
            frame,
            first.x + radii * np.cos(_TURN),
            first.y + radii * np.sin(_TURN),
            cv2.INTER_LINEAR,
            borderMode=cv2.BORDER_REPLICATE,
        )
        # The lower half, evenly weighted: neither P4 nor the iris counts, and it is not in whole levels.
        glare = np.sort(rings, axis=1)[:, 6:30].mean(axis=1)
        glare = np.minimum.accumulate(glare)
        glare = np.interp(distances, radii[:, 0], glare - glare[-1]).astype(np.float32)
        patch -= glare
        clear = np.clip((40 - glare) / 30, 0, 1)
        usable = clear if usable is None else usable * clear
    return patch, usable
