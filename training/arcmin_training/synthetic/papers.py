"""The generators of Byrne et al., with their ranges.

"Precise localization of corneal reflections in eye images using deep learning trained on synthetic data",
and "LEyes: a lightweight framework for deep learning-based eye tracking using synthetic eye images".
"""

import math
from typing import NamedTuple

import cv2
import numpy as np
from scipy.interpolate import CubicSpline

from arcmin_device.vision.geometry import Ellipse
from arcmin_training.synthetic.paint import (
    Rng,
    Sensor,
    axes,
    blend,
    cover,
    saturated_gaussian,
    squared_radius,
)
from arcmin_training.synthetic.scene import CrScene, EyeScene

SIZE = 180
CENTRED_SPAN_PX = 1.5


def half_height_ratio(amplitude: float) -> float:
    """The radius at which a saturated Gaussian has fallen to a half, over its plateau's."""
    return math.sqrt(math.log(2 * amplitude) / math.log(amplitude))


def raised_cosine(distance: np.ndarray, span_px: float) -> np.ndarray:
    return 0.5 + 0.5 * np.sin(np.pi * np.clip(distance / float(span_px), -0.5, 0.5))


class CrImage(NamedTuple):
    """Everything that defines one of the papers' CR images."""

    x: float
    y: float
    radius_px: float
    amplitude: float
    border_px: float  # where the pupil-iris border passes, from the image's origin along its normal
    border_rad: float  # the direction of that normal, which points to the light side
    dark_level: float
    light_level: float
    noise: float

    def background(self, size: int) -> np.ndarray:
        x, y = axes(size)
        distance = x * math.cos(self.border_rad) + y * math.sin(self.border_rad) - self.border_px
        return self.dark_level + (self.light_level - self.dark_level) * raised_cosine(distance, 4)

    def render(self, rng: Rng, size: int = SIZE) -> CrScene:
        spot = saturated_gaussian(
            size, Ellipse(self.x, self.y, self.radius_px, 0, self.radius_px), self.amplitude
        )
        light = np.maximum(255 * spot, self.background(size))
        radius_px = self.radius_px * half_height_ratio(self.amplitude)
        # The spot as it stands above the brighter side, which hides its tail there.
        half = (255 + float(light[:: size - 1, :: size - 1].max())) / 510
        seen_px = self.radius_px * math.sqrt(1 - math.log(min(half, 0.85)) / math.log(self.amplitude))
        mask = cover(size, Ellipse(self.x, self.y, seen_px, 0, seen_px))
        return CrScene(light, Sensor(rng, self.noise, ideal=True), self.x, self.y, radius_px, mask)


def _position(rng: Rng, size: int, margin_px: float, centred: bool) -> tuple[float, float]:
    reach = CENTRED_SPAN_PX / 2 if centred else max(size / 2 - margin_px, 0)
    return (size - 1) / 2 + rng.uniform(-reach, reach), (size - 1) / 2 + rng.uniform(-reach, reach)


def draw_cr(
    rng: Rng, rate_hz: int, centred: bool, size: int = SIZE, radius_px: float | None = None
) -> CrImage:
    radius_px = radius_px or rng.uniform(1, 30)
    x, y = _position(rng, size, radius_px, centred)
    angle = rng.uniform(0, 2 * np.pi)
    border_px = x * math.cos(angle) + y * math.sin(angle) + rng.normal(0, 1.5 * radius_px)
    light_level = 128 if rate_hz == 500 else rng.uniform(32, 153)
    dark_level = 1 + rng.exponential(10)
    return CrImage(
        x, y, radius_px, rng.uniform(2, 20000), border_px, angle, dark_level, light_level, rng.uniform(0, 30)
    )


def _blob(rng: Rng, x: float, y: float, minor_px: tuple[float, float], elongation: float) -> Ellipse:
    minor = rng.uniform(*minor_px)
    return Ellipse.from_axes(x, y, minor * rng.uniform(1, elongation), minor, rng.uniform(0, np.pi))


def _scatter(
    rng: Rng, size: int, count: int, minor_px: tuple[float, float], elongation: float
) -> list[Ellipse]:
    spots: list[Ellipse] = []
    while len(spots) < count:
        new = _blob(rng, rng.uniform(0, size), rng.uniform(0, size), minor_px, elongation)
        if all(math.dist(new[:2], old[:2]) >= 1.25 * (new.axes_px[0] + old.axes_px[0]) for old in spots):
            spots.append(new)
    return spots


class PupilImage(NamedTuple):
    """Everything that defines one of the papers' pupil images."""

    plateau: Ellipse
    amplitude: float
    pupil_level: float
    iris_level: float
    crs: list[tuple[Ellipse, float]]  # plateau and amplitude
    noise: float

    def render(self, rng: Rng, size: int = SIZE, background: np.ndarray | None = None) -> EyeScene:
        dark = saturated_gaussian(size, self.plateau, self.amplitude)
        light = np.full((size, size), self.iris_level, np.float32) if background is None else background
        blend(light, self.pupil_level, dark)
        glare = np.zeros_like(light)
        for plateau, amplitude in self.crs:
            glare = np.maximum(glare, saturated_gaussian(size, plateau, amplitude))
        ratio = half_height_ratio(self.amplitude)
        pupil = Ellipse(*self.plateau[:2], *(value * ratio for value in self.plateau[2:]))
        clear = (255 * glare < self.iris_level).astype(np.float32)
        sensor = Sensor(rng, self.noise, ideal=True)
        return EyeScene(np.maximum(light, 255 * glare), sensor, pupil, dark, np.ones_like(dark), clear)


def draw_pupil(
    rng: Rng, rate_hz: int, centred: bool, size: int = SIZE, cr_on_edge: bool = False
) -> PupilImage:
    plateau = _blob(rng, 0, 0, (20, 60), 1.3)
    x, y = _position(rng, size, plateau.axes_px[0], centred)
    plateau = plateau._replace(x=x, y=y)
    spots = _scatter(rng, size, 1 if centred else int(rng.integers(1, 5)), (4, 12), 1.1)
    if cr_on_edge:
        angle = rng.uniform(0, 2 * np.pi)
        dx, dy = plateau.matrix @ (math.cos(angle), math.sin(angle))
        spots[0] = spots[0]._replace(x=x + float(dx), y=y + float(dy))
    iris_level = rng.uniform(64, 179) if rate_hz == 500 else rng.uniform(32, 153)
    # The exponential's tail would now and then make the pupil as bright as the iris, and so invisible.
    pupil_level = min(1 + rng.exponential(10), iris_level - 12)
    crs = [(spot, rng.uniform(2, 20000)) for spot in spots]
    return PupilImage(plateau, rng.uniform(2, 20000), pupil_level, iris_level, crs, rng.uniform(0, 30))


def segmentation_scene(rng: Rng, size: int = 128) -> EyeScene:
    """Sclera, iris, collarette, pupil and CRs: LEyes' images for OpenEDS 2019."""
    iris = _blob(rng, *_position(rng, size, 30, False), (30, 42.5), 1.3)
    iris_level = float(np.clip(rng.normal(77, 16), 30, 130))
    inside = (1 - np.sqrt(squared_radius(size, iris))) * iris.radius_px
    iris_mask = raised_cosine(inside, rng.uniform(8, 20))
    light = np.full((size, size), rng.normal(217, 26), np.float32)
    blend(light, iris_level, iris_mask)
    blend(light, iris_level * rng.uniform(1.25, 1.6), _collarette(rng, size, iris))
    plateau = _blob(rng, iris.x + rng.normal(0, 2), iris.y + rng.normal(0, 2), (10, 30), 1.3)
    pupil_level = float(np.clip(rng.normal(34, 15), 0, iris_level - 12))
    crs = [
        (spot, rng.uniform(2, 20000)) for spot in _scatter(rng, size, int(rng.integers(1, 9)), (0.8, 4), 1.4)
    ]
    image = PupilImage(plateau, rng.uniform(2, 2000), pupil_level, iris_level, crs, rng.uniform(0, 15))
    scene = image.render(rng, size, light)
    scene.iris_mask = np.maximum(iris_mask, scene.pupil_mask)
    return scene


def _collarette(rng: Rng, size: int, iris: Ellipse) -> np.ndarray:
    count = int(rng.integers(13, 25))
    radii = 1 + rng.uniform(0.05, 0.2, count) * rng.choice((-1, 1), count)
    spline = CubicSpline(np.linspace(0, 2 * np.pi, count + 1), np.append(radii, radii[0]), bc_type="periodic")
    angles = np.linspace(0, 2 * np.pi, 5 * count, endpoint=False)
    radius = spline(angles) * rng.uniform(0.3, 0.6) * iris.axes_px[0]
    corners = (
        np.column_stack([np.cos(angles), np.sin(angles)]) * radius[:, None] + iris[:2] + rng.normal(0, 1, 2)
    )
    mask = np.zeros((size, size), np.uint8)
    cv2.fillPoly(mask, [np.round(corners).astype(np.int32)], 1)
    distance = cv2.distanceTransform(mask, cv2.DIST_L2, 3) - cv2.distanceTransform(1 - mask, cv2.DIST_L2, 3)
    return raised_cosine(distance, rng.uniform(1, 4))
