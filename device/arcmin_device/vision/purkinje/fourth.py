"""P4: a small, faint spot inside the pupil. P3 is broader, and specks are sharper."""

from math import ceil, exp, hypot, log, log2, pi, sqrt

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse, crop
from arcmin_device.vision.purkinje.aperture import relative_radius
from arcmin_device.vision.purkinje.first import First
from arcmin_device.vision.purkinje.gaussian import Gaussian, fit_gaussian

_USUAL_SIZE = 0.16  # P4's sigma as a part of P1's radius: both are images of one source through one lens
_LARGEST_SIZE = 0.75
_MIN_HEIGHT = 6.0
_MIN_SIGNIFICANCE = 8.0
_FAINT = 50.0  # height times sigma squared
_CANDIDATES = 8


def could_be_fourth(spot: Gaussian, first: First, pupil: Ellipse | None) -> bool:
    size = spot.sigma_px / first.radius_px
    broad = size > 0.25 or spot.sigma_px > 9
    return (
        spot.sigma_px > min(max(0.05 * first.radius_px, 0.5), 1.75)
        and (not broad or spot.height > 4 * spot.sigma_px)  # else it is a blur, as P3 is
        and spot.height * size * size < 0.3 * first.contrast  # else it is the P1 of another light
        and spot.height > _MIN_HEIGHT
        and spot.significance > _MIN_SIGNIFICANCE + 3 / spot.sigma_px**2  # a small window misjudges noise
        and spot.core_misfit < 0.2
        and spot.rim_misfit < 0.05
        and hypot(spot.x - first.x, spot.y - first.y) > first.radius_px + 2.5 * spot.sigma_px
        and (
            pupil is None or relative_radius(pupil, spot.x, spot.y) < 1 - 2 * spot.sigma_px / pupil.radius_px
        )
    )


def merit(spot: Gaussian, first: First) -> float:
    """How much a spot looks like P4, knowing nothing of this eye."""
    return spot.height * spot.sigma_px * exp(-(log(spot.sigma_px / first.radius_px / _USUAL_SIZE) ** 2))


def misplacement(spot: Gaussian, first: First, pupil: Ellipse | None) -> float:
    """In pupil radii, from where P4 usually is: across the pupil's centre from P1. It is only a hint."""
    if pupil is None:
        return 0.0
    x, y = pupil.x - 0.6 * (first.x - pupil.x), pupil.y - 0.6 * (first.y - pupil.y)
    return hypot(spot.x - x, spot.y - y) / pupil.radius_px


def measure_fourth(
    frame: np.ndarray, x: float, y: float, sigma_px: float, first: First, pupil: Ellipse | None
) -> Gaussian | None:
    spot = fit_gaussian(frame, x, y, sigma_px, _LARGEST_SIZE * first.radius_px, first)
    if spot is None or not could_be_fourth(spot, first, pupil):
        return None
    margin_px = min(spot.x, spot.y, frame.shape[1] - 1 - spot.x, frame.shape[0] - 1 - spot.y)
    return spot if margin_px > 2 * spot.sigma_px else None


def brightest_near(
    frame: np.ndarray, x: float, y: float, reach_px: float, sigma_px: float
) -> tuple[float, float]:
    """The peak of the smoothed frame in a square, to a fraction of a pixel."""
    half = ceil(reach_px + sigma_px) + 1
    left, top = round(x) - half, round(y) - half
    width = 2 * round(sigma_px) + 1
    smooth = cv2.boxFilter(crop(frame, left, top, 2 * half + 1, 2 * half + 1), cv2.CV_32F, (width, width))
    column, row = cv2.minMaxLoc(smooth[1:-1, 1:-1])[3]
    (_, above, _), (before, peak, after), (_, below, _) = smooth[row : row + 3, column : column + 3].tolist()

    def vertex(low: float, high: float) -> float:
        return min(max((high - low) / max(4 * peak - 2 * (low + high), 1e-3), -0.5), 0.5)

    return left + column + 1 + vertex(before, after), top + row + 1 + vertex(above, below)


def find_candidates(frame: np.ndarray, first: First, pupil: Ellipse | None) -> list[Gaussian]:
    """Every spot that could be P4."""
    usual_px = min(max(_USUAL_SIZE * first.radius_px, 1.0), 5.0)
    left = top = 0
    small = frame
    if pupil:
        reach = ceil(pupil.axes_px[0] + 6 * usual_px)
        left, top = max(round(pupil.x) - reach, 0), max(round(pupil.y) - reach, 0)
        small = frame[top : max(round(pupil.y) + reach, 0), left : max(round(pupil.x) + reach, 0)]
    step = 2 ** int(log2(1.2 * usual_px))
    if min(small.shape) < 4 * step:
        return []
    small = reduce_by_halves(small, step)
    small = cv2.GaussianBlur(small, (5, 5), max(0.7 * usual_px / step, 0.7))
    # What an opening removes is narrower than its square: spots, but neither edges nor P1's glare.
    side = 2 * ceil(max(3 * usual_px, min(0.9 * first.radius_px, 50)) / step) + 1
    ground = cv2.morphologyEx(small, cv2.MORPH_OPEN, np.ones((side, side), np.uint8))
    relief = cv2.subtract(small, ground)

    def to_small(x: float, y: float) -> tuple[int, int]:
        return round((x - left + 0.5) / step - 0.5), round((y - top + 0.5) / step - 0.5)

    if pupil:
        allowed = np.zeros_like(small)
        axes = [max(int((axis - 2 * usual_px) / step), 0) for axis in pupil.axes_px]
        cv2.ellipse(allowed, to_small(pupil.x, pupil.y), axes, pupil.angle_deg, 0, 360, (1,), cv2.FILLED)
        ceiling = (
            float(np.median(ground[::2, ::2][allowed[::2, ::2] > 0])) + 15 if allowed[::2, ::2].any() else 0
        )
    else:
        # With no pupil to go by, P4 must lie in the darkest part, and on nothing brighter than P1 does.
        levels = ground[::3, ::3]
        lit = levels[levels > 0]  # a black border is no part of the eye
        darkest = np.percentile(lit, 0.5) if 2 * lit.size > levels.size else 0
        ceiling = min(darkest + 30, first.peak - first.contrast + 20)
        if np.percentile(relief[::3, ::3], 97) < 8:
            ceiling += 25  # nothing here has texture, so what is brighter is uneven light and not skin
        allowed = cv2.threshold(ground, ceiling + 15, 1, cv2.THRESH_BINARY_INV)[1]
    # Only true peaks count, so that the slope around P1 gives none.
    peaks = cv2.compare(small, cv2.dilate(small, np.ones((3, 3), np.uint8)), cv2.CMP_EQ)
    cv2.circle(allowed, to_small(first.x, first.y), ceil(first.radius_px / step) + 1, (0,), cv2.FILLED)
    usual_relief = cv2.mean(relief, allowed)[0]
    scores = cv2.bitwise_and(relief, peaks, mask=allowed)

    found: list[Gaussian] = []
    floor = 2 * usual_relief + 1.5
    for _ in range(_CANDIDATES):
        _, score, _, (column, row) = cv2.minMaxLoc(scores)
        if score < floor:
            break
        start_px = _half_width_px(relief, column, row, side) * step
        cv2.circle(scores, (column, row), ceil(2 * start_px / step) + 1, (0,), cv2.FILLED)
        x, y = left + (column + 0.5) * step - 0.5, top + (row + 0.5) * step - 0.5
        start_px = sqrt(max(start_px**2 - 0.6 * usual_px**2, 0.2 * start_px**2, 0.7))
        x, y = brightest_near(frame, x, y, step / 2, start_px)
        spot = measure_fourth(frame, x, y, start_px, first, pupil)
        if spot is None or spot.base > ceiling:
            continue
        faint = spot.height * spot.sigma_px**2 < _FAINT
        if faint and misplacement(spot, first, pupil) > 0.35:
            continue  # the cornea also mirrors the lashes
        if pupil is None:
            beside_first = hypot(spot.x - first.x, spot.y - first.y) < 6 * first.radius_px
            in_glare = beside_first and not faint and spot.base < ceiling - 10
            reach_px = max(12 * spot.sigma_px, 3 * first.radius_px)
            if not _is_calm(relief if in_glare else small, column, row, reach_px / step):
                continue
        if all(hypot(spot.x - other.x, spot.y - other.y) > other.sigma_px for other in found):
            found.append(spot)
            floor = max(floor, 0.2 * score)
    return found


def _is_calm(image: np.ndarray, column: int, row: int, reach: float) -> bool:
    """The inside of a pupil is even. Brows and lashes, which also glint, are not."""
    half = ceil(reach)
    around = image[max(row - half, 0) : row + half + 1, max(column - half, 0) : column + half + 1]
    low, high = np.percentile(around, (10, 75))
    return bool(high - low < 12)


def reduce_by_halves(image: np.ndarray, step: int) -> np.ndarray:
    """Means of `step` x `step` pixels, for a power of 2. OpenCV is quickest at halving."""
    while step > 1:
        rows, columns = image.shape[0] // 2, image.shape[1] // 2
        image = cv2.resize(image[: 2 * rows, : 2 * columns], (columns, rows), interpolation=cv2.INTER_AREA)
        step //= 2
    return image


def _half_width_px(relief: np.ndarray, column: int, row: int, side: int) -> float:
    """The sigma of a Gaussian that has the peak's area at half height."""
    around = crop(relief, column - side // 2, row - side // 2, side, side)
    above = (around > relief[row, column] // 2).view(np.uint8)
    area = cv2.floodFill(above, np.zeros((side + 2, side + 2), np.uint8), (side // 2, side // 2), (2,))[0]
    return sqrt(area / (2 * pi * log(2)))
