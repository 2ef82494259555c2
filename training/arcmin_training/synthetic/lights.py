"""Eyes with a polygon of reflections, for the heat-map networks. Points are complex numbers x + iy.

`paper_eye` and `paper_reflections` are LEyes' generator. Its polygon lies anywhere near the pupil and loses
lights at random, so it cannot teach which side of a rectangle is left when the eye turns away. `turned_eye`
and `mirrored_reflections` add that: the lights are mirrored in a cornea that ends at the limbus.
"""

import cmath
import math
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse
from arcmin_device.vision.multi_cr.cornea import CORNEA_DEPTH, CORNEA_RADIUS
from arcmin_device.vision.multi_cr.crop import IRIS_RADIUS_PX, SIZE
from arcmin_device.vision.multi_cr.layout import Layout
from arcmin_training.synthetic import clutter, paint
from arcmin_training.synthetic.face import Lids, paint_face
from arcmin_training.synthetic.paint import Rng, Sensor, blend, log_uniform, soft_step, towards_low
from arcmin_training.synthetic.recipe import Recipe

GLOBE_DEPTH, GLOBE_RADIUS = 1.75, 2.0  # in iris radii, as for the cornea
MAX_TURN_DEG = 58


class Eye(NamedTuple):
    """An eye without reflections. Many patterns are drawn on each."""

    light: np.ndarray
    sensor: Sensor
    pupil: Ellipse
    iris_px: float
    opening: np.ndarray  # 1 between the lids
    iris_mask: np.ndarray  # 1 on the visible iris and pupil
    direction: complex | None  # the optical axis projected on the image; None in the paper's flat scene

    def mirrored(self) -> "Eye":
        x, y, xx, xy, yy = self.pupil
        return self._replace(
            light=self.light[:, ::-1],
            pupil=Ellipse(SIZE - 1 - x, y, xx, -xy, yy),
            opening=self.opening[:, ::-1],
            iris_mask=self.iris_mask[:, ::-1],
            direction=self.direction and -self.direction.conjugate(),
        )


class Reflections(NamedTuple):
    light: np.ndarray
    crs: list[complex | None]  # by light; None if it dropped out
    spurious: list[complex]


def _normal(rng: Rng, deviation: float) -> complex:
    return complex(*rng.normal(0, deviation, 2))


def _place(rng: Rng, centred: bool) -> complex:
    """Some pupils are far off centre, as in the naive crop."""
    reach = 30 if rng.random() < (0.08 if centred else 0.15) else 3
    return complex(*((SIZE - 1) / 2 + rng.uniform(-reach, reach, 2)))


def _polygon(rng: Rng, layout: Layout, centred: bool) -> np.ndarray:
    points = layout.points
    rotation_deg = layout.rotation_deg * (35 / 45 if centred else 1)
    if layout.name == "house5":
        wall, roof = rng.uniform(0.5, 0.6), rng.uniform(0.2, 0.5)
        house = ((0, -roof), (0.5, 0), (0.5, wall), (-0.5, wall), (-0.5, 0))
        points = Layout("", house).points
    stretch = layout.stretch ** rng.triangular(-0.5, 0, 0.5)
    points = points.real * stretch + 1j * points.imag / stretch
    turn = rng.uniform(-1, 1) if rng.random() < 0.6 else rng.triangular(-0.5, 0, 0.5)
    return points * cmath.exp(1j * math.radians(rotation_deg * turn))


def _stamp(light: np.ndarray, spot: Ellipse, amplitude: float, level: float = 255) -> None:
    """The papers' saturated Gaussian, drawn only where it shows."""
    reach = int(2.5 * spot.axes_px[0]) + 2
    left, top = round(spot.x) - reach, round(spot.y) - reach
    window = light[max(top, 0) : max(top + 2 * reach + 1, 0), max(left, 0) : max(left + 2 * reach + 1, 0)]
    if window.size:
        local = spot._replace(x=spot.x - max(left, 0), y=spot.y - max(top, 0))
        blob = paint.saturated_gaussian(2 * reach + 1, local, amplitude)
        blend(window, np.maximum(window, level), blob[: window.shape[0], : window.shape[1]])


def _spot(rng: Rng, at: complex, minor_px: float, elongation: float) -> Ellipse:
    return Ellipse.from_axes(at.real, at.imag, minor_px * elongation, minor_px, rng.uniform(0, np.pi))


def _spurious_count(rng: Rng, centred: bool) -> int:
    return int(rng.integers(1, 4 if centred else 6))


def _dropout(layout: Layout, centred: bool) -> float:
    return 0.2 if layout.name == "ring8" else 0.1 if centred else 0.16


def _inside(point: complex) -> bool:
    return 0 <= point.real <= SIZE - 1 and 0 <= point.imag <= SIZE - 1


def _at(image: np.ndarray, point: complex) -> float:
    return image.item(round(point.imag), round(point.real)) if _inside(point) else 0.0


def paper_eye(rng: Rng, layout: Layout, centred: bool) -> Eye:
    x, y = paint.axes(SIZE)
    angle, (first, last) = rng.uniform(0, 2 * np.pi), rng.uniform(63, 178, 2).tolist()
    ramp = x * math.cos(angle) + y * math.sin(angle)
    light = first + (last - first) * (ramp - ramp.min()) / np.ptp(ramp)
    pupil = _spot(rng, _place(rng, centred), rng.uniform(6, 22.5), rng.uniform(1, 1.3))
    level = 18 + 25 * rng.weibull(2) if layout.name == "ring8" else 1 + rng.exponential(10)
    blend(light, min(level, 55), paint.saturated_gaussian(SIZE, pupil, rng.uniform(200, 100_000)))
    sensor = Sensor(rng, rng.uniform(0, 30), ideal=True)
    return Eye(light, sensor, pupil, IRIS_RADIUS_PX, np.ones_like(light), np.zeros_like(light), None)


def paper_reflections(rng: Rng, eye: Eye, layout: Layout, centred: bool) -> Reflections:
    light, pupil = eye.light.copy(), complex(*eye.pupil[:2])
    points = _polygon(rng, layout, centred)
    if layout.name == "ring8":
        radius_px = SIZE * rng.uniform(0.15, 0.4)
    else:
        radius_px = (
            SIZE * rng.uniform(0.1, 0.45) / max(np.ptp(layout.points.real), np.ptp(layout.points.imag))
        )
    crs: list[complex | None] = []
    for point in (pupil + _normal(rng, 0.5 * eye.pupil.radius_px) + radius_px * points).tolist():
        shown = rng.random() >= _dropout(layout, centred) and _inside(point)
        crs.append(point if shown else None)
        if shown:
            _stamp(
                light, _spot(rng, point, rng.uniform(1, 2.5), rng.uniform(1, 1.1)), rng.uniform(200, 100_000)
            )
    spurious: list[complex] = []
    for _ in range(_spurious_count(rng, centred)):
        point = pupil
        while rng.random() < math.exp(-0.5 * (abs(point - pupil) / (2 * eye.pupil.radius_px)) ** 2):
            point = complex(*rng.uniform(0, SIZE - 1, 2))
        spurious.append(point)
        _stamp(light, _spot(rng, point, rng.uniform(1, 2.5), rng.uniform(1, 2.5)), rng.uniform(200, 100_000))
    return Reflections(light, crs, spurious)


def turned_eye(rng: Rng, recipe: Recipe, centred: bool) -> Eye:
    iris_px, centre = IRIS_RADIUS_PX * log_uniform(rng, 0.72, 1.4), _place(rng, centred)
    turn = math.radians(MAX_TURN_DEG) * rng.random() ** 0.7
    heading = cmath.phase(complex(rng.normal(), 0.6 * rng.normal()))
    direction = cmath.rect(math.sin(turn), heading)

    def disc(at: complex, radius_px: float, aspect: float) -> Ellipse:
        return Ellipse.from_axes(at.real, at.imag, radius_px, radius_px * aspect, heading + np.pi / 2)

    ratio = min(max(log_uniform(rng, *recipe.iris_to_pupil), 1.45), 5.5)
    pupil = disc(centre, iris_px / ratio, math.cos(turn / 1.1))
    limbus = centre + iris_px * (_normal(rng, 0.035) - rng.uniform(-0.03, 0.15) * direction)
    iris = disc(limbus, iris_px, math.cos(turn / rng.uniform(1, 1.3)))
    pupil_level = towards_low(rng, *recipe.pupil_level, 3)
    iris_level = min(pupil_level + max(rng.uniform(*recipe.iris_contrast) * rng.uniform(0.4, 1), 12), 190)
    contrast = iris_level - pupil_level
    skin_level = min(iris_level + contrast * towards_low(rng, 0.05, 1.6) + rng.uniform(0, 20), 250)

    iris_mask = soft_step((1 - np.sqrt(paint.squared_radius(SIZE, iris))), rng.uniform(0.02, 0.1))
    light = np.full((SIZE, SIZE), max(skin_level * rng.uniform(0.85, 1.2), iris_level), np.float32)
    fibres = towards_low(rng, 0.01, 0.2) * paint.texture(rng, SIZE, rng.uniform(2, 8))
    blend(light, iris_level + contrast * fibres, iris_mask)
    inside = (1 - np.sqrt(paint.squared_radius(SIZE, pupil))) * pupil.radius_px
    blend(light, pupil_level, soft_step(inside, 0.6))
    lids = _lids(rng, centre, iris_px, 1 / ratio, direction)
    opening, _ = paint_face(rng, light, lids, skin_level, pupil_level, surroundings=False)
    light *= clutter.shading(rng, SIZE, pupil, 1.5 * iris_px)
    cv2.GaussianBlur(light, (0, 0), towards_low(rng, 0.4, 1.2), dst=light)
    sensor = Sensor(rng, min(log_uniform(rng, *recipe.noise) / 2, contrast / 6))
    return Eye(light, sensor, pupil, iris_px, opening, iris_mask * opening, direction)


def _lids(rng: Rng, centre: complex, iris_px: float, pupil_radius: float, direction: complex) -> Lids:
    """The corners stay with the face, which the camera may see from the side; the lids follow the eye."""
    roll = rng.normal(0, 0.22 if rng.random() < 0.9 else 0.5)
    along = direction * cmath.exp(-1j * roll)
    half_width = rng.uniform(1.9, 2.7)
    middle = -along.real * rng.uniform(1.0, GLOBE_DEPTH) + rng.normal(0, 0.25)
    middle = min(max(middle, -0.65 * half_width), 0.65 * half_width)
    upper = min(-rng.uniform(0.45, 1.15) + 0.3 * -along.imag, -pupil_radius)
    if rng.random() < 0.12:
        upper = pupil_radius * rng.uniform(-1.1, -0.2)
    lower = max(rng.uniform(0.75, 1.2) - 0.7 * along.imag, pupil_radius)
    corner = upper + (lower - upper) * min(max(rng.uniform(0.5, 0.9) - 0.4 * along.imag, 0.2), 1.0)
    height = 1 - (middle / half_width) ** 2
    sags = (upper - corner) / height, (lower - corner) / height
    return Lids(centre.real, centre.imag, iris_px, roll, middle, half_width, corner, *sags)


def mirrored_reflections(rng: Rng, eye: Eye, layout: Layout, centred: bool) -> Reflections:
    assert eye.direction is not None
    light, pupil, axis, unit_px = eye.light.copy(), complex(*eye.pupil[:2]), eye.direction, eye.iris_px
    spacing = np.abs(layout.points - layout.points[:, None])[np.triu_indices(len(layout.points), 1)].min()
    size = log_uniform(rng, max(0.12 / spacing, 0.1), max(0.55, 0.15 / spacing))
    # The surface normal that mirrors each light. The eye mostly looks somewhere among the lights.
    normals = 0.5 * rng.random() * axis + _normal(rng, 0.13) + size * _polygon(rng, layout, centred)
    flattening, reach = rng.uniform(0, 0.3), math.cos(math.radians(rng.uniform(40, 54)))
    radius_px = min(log_uniform(rng, 0.6, 2.7), 0.25 * spacing * size * CORNEA_RADIUS * unit_px)
    level, amplitude = 255 * rng.choice((1.0, 1.3, rng.uniform(0.7, 1))), log_uniform(rng, 2.5, 100)
    elongation, smear_rad = 1 + towards_low(rng, 0, 1.5, 6), rng.uniform(0, np.pi)
    on_sclera, dropout = rng.random() < 0.65, _dropout(layout, centred) * rng.choice((0.3, 1.0))
    crs: list[complex | None] = [None] * len(normals)
    spurious = []
    for index, normal in enumerate(normals.tolist()):
        if abs(normal) > 0.85 or rng.random() < dropout:
            continue
        depth = math.sqrt((1 - abs(normal) ** 2) * (1 - abs(axis) ** 2))
        cosine, away = (normal * axis.conjugate()).real + depth, normal - axis
        offset = CORNEA_RADIUS * normal - CORNEA_DEPTH * axis + flattening * away * abs(away) ** 2
        point = pupil + unit_px * (offset + _normal(rng, 0.025 * size))
        if cosine > reach and _at(eye.iris_mask, point) > 0.5:
            crs[index], minor_px = point, radius_px * rng.uniform(0.8, 1.2)
            spot = Ellipse.from_axes(point.real, point.imag, minor_px * elongation, minor_px, smear_rad)
            _stamp(light, spot, amplitude, level * rng.uniform(0.85, 1.1))
        point = pupil + unit_px * (GLOBE_RADIUS * normal - GLOBE_DEPTH * axis + _normal(rng, 0.06))
        if on_sclera and _at(eye.opening, point) - _at(eye.iris_mask, point) > 0.7:
            for _ in range(rng.integers(1, 3)):  # the sclera is rough, so its glints are ragged
                spurious.append(point + _normal(rng, radius_px))
                spot = _spot(rng, spurious[-1], radius_px * rng.uniform(0.8, 1.8), rng.uniform(1, 2.2))
                _stamp(light, spot, amplitude, level)
    margins = np.flatnonzero(np.abs(eye.opening - 0.6) < 0.3)
    for _ in range(_spurious_count(rng, centred)):
        point = pupil + _normal(rng, 0.9 * unit_px)
        if len(margins) and rng.random() < 0.55:  # the tear film along the lids
            row, column = divmod(int(rng.choice(margins)), SIZE)
            point = complex(column, row)
        if all(cr is None or abs(point - cr) > 3 + 2 * radius_px for cr in crs):
            spurious.append(point)
            spot = _spot(rng, point, radius_px * rng.uniform(0.5, 1.3), 1 + towards_low(rng, 0, 1.5))
            _stamp(light, spot, amplitude, level * rng.uniform(0.7, 1.1))
    for cr in crs if rng.random() < 0.25 else ():  # specks in the tear film, and ghosts from spectacles
        if cr is not None and rng.random() < 0.5:
            spurious.append(cr + cmath.rect(3 + radius_px * rng.uniform(2, 5), rng.uniform(0, 7)))
            _stamp(light, _spot(rng, spurious[-1], radius_px * rng.uniform(0.25, 0.5), 1.2), amplitude, level)
    return Reflections(light, crs, [point for point in spurious if _inside(point)])
