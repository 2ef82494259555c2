"""The texture of a keyframe's iris on a polar grid, and the fit of another frame to it.

The grid is cut into cells. Each cell says how far it is out of place and how well it still resembles the
keyframe, and the warp is fitted to the cells, so a lash or a reflection costs only the cells that it touches.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.iris.sampling import Smoothed, median
from arcmin_device.vision.iris.segmentation import Segment
from arcmin_device.vision.iris.warp import (
    AFFINE,
    STRETCH_PER_DILATION,
    TURN,
    Warp,
    angle_terms,
    depth_terms,
    parameter_fields,
    ring_shape,
)

CELL = 8  # samples along each side
MIN_CELLS = 12
DEPTHS = (0.08, 0.94)
EDGE_MARGIN_PX = 3.0
BACKGROUND = (9, 9)  # samples; what is smooth over this many is lighting
MIN_CONTRAST = 0.08  # grey levels from one sample to the next; rounding to 8 bits alone gives half of it
MIN_OVER_NOISE = 1.3
SHARED_NOISE = 4.0  # samples that the blur gives the same noise
PARALLAX = 0.05  # the iris is not flat, so a px of travel stretches it like this much dilation
MAX_STEPS = 12
# In spacings of the grid:
SETTLED = 0.05
REWEIGH = 0.2  # after a shorter step the cells keep their weights
LONGEST_STEP = 1.2
MODEL_ERROR = 0.04  # no cell is trusted further, however strong its contrast
MAX_TURN_RAD = math.radians(25)
_DERIVATIVE = np.array([[1, -8, 0, 8, -1]], np.float32) / 12


class Fit(NamedTuple):
    warp: Warp
    match: float  # the typical cell's correlation with the keyframe
    sharpness: float  # the share of the keyframe's detail, along the circles, that the frame confirms
    error_px: float  # the standard error of the position, or of the turn at the limbus if that is larger
    settled: bool


class _Weighed(NamedTuple):
    pulls: np.ndarray  # of each cell's two offsets on each parameter
    covariance: np.ndarray
    match: float
    sharpness: float
    error_px: float


class Pattern:
    def __init__(self, frame: np.ndarray, segment: Segment, spacing_px: float) -> None:
        pupil, limbus = segment.pupil, segment.limbus
        self.spacing_px, self._radius_px = spacing_px, limbus.axes_px[0]
        width_px = limbus.radius_px - pupil.radius_px
        first = min(max(DEPTHS[0], EDGE_MARGIN_PX / width_px), 0.4)
        last = max(min(DEPTHS[1], 1 - EDGE_MARGIN_PX / width_px), 0.6)
        rows = CELL * max(round(width_px * (last - first) / spacing_px / CELL), 1)
        columns = CELL * max(round(math.pi * (limbus.radius_px + pupil.radius_px) / spacing_px / CELL), 6)
        depths, angles = np.linspace(first, last, rows), np.arange(columns) * (2 * np.pi / columns)
        self._depths = depth_terms(depths).astype(np.float32)
        self._angles = angle_terms(angles).astype(np.float32)
        self._shape = ring_shape(pupil, limbus)
        self._reach_px = 1.08 * self._radius_px + math.dist(pupil[:2], limbus[:2])

        self._at_rest = at_rest = Warp.rigid(np.array(pupil[:2]), np.eye(2))
        x, y = self._places(at_rest.apply(self._shape))
        grey = self._unwrap(self._smoothed(frame, at_rest), at_rest)
        usable = _usable(segment.covers(x, y) & _inside(frame, x, y, 2 * spacing_px), grey)
        self._texture = _detail(grey) * usable
        self._cells = np.flatnonzero(_to_cells(usable).mean(axis=1) >= 0.5)
        self._indices = _to_cells(np.arange(rows * columns).reshape(rows, columns))[self._cells]
        self._usable = usable.take(self._indices)
        self.contrast = 0.0
        if len(self._cells) >= MIN_CELLS:
            self._prepare(_detail(grey), x, y)
            middles = (
                depth_terms(depths.reshape(-1, CELL).mean(axis=1))
                @ parameter_fields(self._shape, self._radius_px)
                @ angle_terms(angles.reshape(-1, CELL).mean(axis=1))
            )
            fields = middles.reshape(*middles.shape[:2], -1)[:, :, self._cells]
            self._design = np.einsum("cij,kjc->ick", self._slopes, fields).astype(np.float32, order="C")

    @property
    def is_empty(self) -> bool:
        return len(self._cells) < MIN_CELLS

    def _prepare(self, detail: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        """Each cell gets four probes: its texture, two for a shift, and one for detail along the circles."""
        (along, x_along, y_along), (out, x_out, y_out) = zip(*map(_gradients, (detail, x, y)), strict=True)
        area = x_along * y_out - x_out * y_along
        texture, slope_x, slope_y, curvature = (
            layer.take(self._indices) * self._usable
            for layer in (
                detail,
                (along * y_out - out * y_along) / area,
                (out * x_along - along * x_out) / area,
                -_gradients(along)[0],
            )
        )
        basis, upper = np.linalg.qr(np.stack([texture, slope_x, slope_y], axis=-1))
        basis[..., 0] *= np.sign(upper[:, :1, 0])
        self._probes = np.concatenate([basis, curvature[..., None]], axis=-1).transpose(0, 2, 1).copy()
        self._norms = np.abs(upper[:, 0, 0]) + np.float32(1e-3)
        self._slopes = upper[:, 1:, 1:]
        self._curvatures = np.vecdot(curvature, texture)
        self._counts = self._usable.sum(axis=1)
        power = (self._slopes**2).sum(axis=(1, 2))
        self._model_variance = (MODEL_ERROR * self.spacing_px) ** 2 * power / (2 * SHARED_NOISE)
        # The boldest cells are the likeliest to hold a lash, so they may not outvote the rest.
        self._restraint = np.maximum(power / (2 * median(power) + 1e-9), 1)
        self.contrast = self._strength(along)

    def align(self, frame: np.ndarray, warp: Warp, dilation_px: float, travel_px: float) -> Fit:
        """Gauss-Newton from `warp`. Dilation and travel since the keyframe free the stretches."""
        image = self._smoothed(frame, warp)
        cause_px = max(abs(dilation_px) + PARALLAX * travel_px - 0.1 * self.spacing_px, 0)
        freedom_px = STRETCH_PER_DILATION * cause_px + 0.004 * self.spacing_px
        # The dilation itself and the affine map are only damped; the other stretches are also drawn to 0.
        freedom_px[0] = self.spacing_px
        stiffness = np.concatenate([np.zeros(TURN + 1), np.full(3, 1 / self.spacing_px**2), freedom_px**-2])
        length = math.inf
        for _ in range(MAX_STEPS):
            cells = _detail(self._unwrap(image, warp)).take(self._indices) * self._usable
            readings = (self._probes @ cells[..., None])[..., 0].T
            if length > REWEIGH:
                weighed = self._weigh(readings, np.vecdot(cells, cells), stiffness)
            pull = readings[1:3].ravel().dot(weighed.pulls).astype(float)
            pull[AFFINE + 1 :] -= stiffness[AFFINE + 1 :] * warp.stretch[1:]
            step = weighed.covariance.dot(pull)
            px = step.tolist()
            length = max(math.hypot(*px[: TURN + 1]), 0.3 * math.hypot(*px[TURN + 1 :])) / self.spacing_px
            warp = warp.stepped(step * min(1, LONGEST_STEP / (length + 1e-9)), self._radius_px)
            if length < SETTLED:
                break
        return Fit(warp, weighed.match, weighed.sharpness, weighed.error_px, length < 2 * SETTLED)

    def _weigh(self, readings: np.ndarray, energy: np.ndarray, stiffness: np.ndarray) -> _Weighed:
        """A cell counts less if it looks unlike the keyframe, or is further out of place than the others."""
        alike, first, second, curvature = readings
        matches = alike / np.sqrt(energy + 1e-6)
        match = median(matches)
        better = matches >= match  # the standards come from these, since a lid may cover the rest
        gain = max(median((alike / self._norms)[better]), 0.1)
        displaced, expected = first * first + second * second, gain * self._norms
        unlike = (energy - displaced + expected * (expected - 2 * alike)) / self._counts
        usual = max(median(unlike[better]), 1e-4)
        weights = 1 / (np.maximum(unlike, usual) * self._restraint + self._model_variance)
        weights /= 1 + (unlike / (6 * usual)) ** 2
        displaced *= 1 / (usual * self._restraint + self._model_variance)
        scatter = median(displaced[better]) + 1e-3
        weights /= SHARED_NOISE + SHARED_NOISE * (displaced / (8 * scatter)) ** 2
        # Noise in the keyframe looks like detail and would shorten each step, leaving a trace of the start.
        sharpness = float(weights.dot(curvature) / max(weights.dot(self._curvatures), 1e-9))
        slope = max(sharpness, 0.6 * gain)
        pulls = (self._design * (-slope * weights)[:, None]).reshape(-1, len(stiffness))
        normal = pulls.T.dot(self._design.reshape(pulls.shape)).astype(float) * -slope
        normal.flat[:: len(normal) + 1] += stiffness + 1e-6
        covariance = cv2.invert(normal, flags=cv2.DECOMP_CHOLESKY)[1]
        variance = max(covariance.diagonal()[: TURN + 1].tolist()) or math.inf  # 0 if it has no inverse
        error_px = math.sqrt(variance * max(scatter / (1.4 * SHARED_NOISE), 1))
        return _Weighed(pulls, covariance, match, sharpness / gain, error_px)

    def stands_out(self, frame: np.ndarray) -> bool:
        """Whether the keyframe, given again, has more detail than its noise explains."""
        # Flipping the sign of every other pixel keeps the noise's power and destroys the texture.
        noise = cv2.addWeighted(frame, 1, cv2.blur(frame, (3, 3)), -1, 128)
        for part in (noise[::2, ::2], noise[1::2, 1::2]):
            np.negative(part, out=part)  # about 128, as uint8 wraps
        along = _gradients(_detail(self._unwrap(self._smoothed(noise, self._at_rest), self._at_rest)))[0]
        return self.contrast > max(MIN_CONTRAST, MIN_OVER_NOISE * self._strength(along))

    def _strength(self, layer: np.ndarray) -> float:
        """The RMS of the typical cell."""
        cells = layer.take(self._indices) * self._usable
        return math.sqrt(median(np.vecdot(cells, cells) / self._counts))

    def find_turn_rad(self, frame: np.ndarray, warp: Warp) -> float:
        """The further turn that matches best, searched for rather than closed in on."""
        detail = _detail(self._unwrap(self._smoothed(frame, warp), warp))
        seen, known = (
            np.fft.rfft(np.tanh(d / (2 * np.abs(d).mean() + 1e-3))) for d in (detail, self._texture)
        )
        scores = np.fft.irfft((seen * known.conj()).sum(axis=0))
        turns = np.fft.fftfreq(len(scores)) * 2 * np.pi
        return float(turns[np.argmax(np.where(np.abs(turns) <= MAX_TURN_RAD, scores, -np.inf))])

    def _smoothed(self, frame: np.ndarray, warp: Warp) -> Smoothed:
        size = max(math.hypot(*row) for row in warp.matrix.tolist())
        x, y = warp.shift.tolist()
        return Smoothed(frame, x, y, self._reach_px * size, self.spacing_px)

    def _places(self, shape: np.ndarray) -> np.ndarray:
        x_and_y = (self._depths @ shape.astype(np.float32)).reshape(-1, len(self._angles)).dot(self._angles)
        return x_and_y.reshape(2, len(self._depths), -1)

    def _unwrap(self, image: Smoothed, warp: Warp) -> np.ndarray:
        shape = warp.apply(self._shape)
        shape[:, :2, 0] -= image.corner[:, None]
        return image.read(*self._places(shape / image.binning))


def _detail(grey: np.ndarray) -> np.ndarray:
    return grey - cv2.blur(grey, BACKGROUND)


def _gradients(layer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the circles, and outward."""
    wrapped = cv2.copyMakeBorder(layer, 0, 0, 2, 2, cv2.BORDER_WRAP)
    outward = cv2.filter2D(layer, -1, _DERIVATIVE.T)
    outward[:2], outward[-2:] = layer[1:3] - layer[:2], layer[-2:] - layer[-3:-1]
    return cv2.filter2D(wrapped, -1, _DERIVATIVE)[:, 2:-2], outward


def _to_cells(layer: np.ndarray) -> np.ndarray:
    rows, columns = layer.shape
    return layer.reshape(rows // CELL, CELL, columns // CELL, CELL).swapaxes(1, 2).reshape(-1, CELL * CELL)


def _inside(frame: np.ndarray, x: np.ndarray, y: np.ndarray, margin_px: float) -> np.ndarray:
    height, width = frame.shape
    return (np.minimum(x, y) > margin_px) & (x < width - 1 - margin_px) & (y < height - 1 - margin_px)


def _usable(on_iris: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """1 or 0. Reflections and lashes too fine for the network stand out far beyond the texture."""
    if not on_iris.any():
        return on_iris.astype(np.float32)
    detail = _detail(grey)
    usual = median(np.abs(detail[on_iris]))
    specks = on_iris & ((detail > 12 * usual + 4) | (detail < -8 * usual - 4))
    clear = cv2.erode(on_iris.view(np.uint8), np.ones((5, 5))) > cv2.dilate(
        specks.view(np.uint8), np.ones((9, 9))
    )
    return clear.astype(np.float32)
