"""One remembered view of the iris, and the tests that a fit to it must pass."""

import math
from typing import NamedTuple

import numpy as np

from arcmin_device.vision.geometry import Ellipse
from arcmin_device.vision.iris.pattern import Fit, Pattern
from arcmin_device.vision.iris.segmentation import Segment
from arcmin_device.vision.iris.warp import Warp, rotation, turn_rad

SAMPLES = 14_000
MIN_SPACING_PX = 1.2
COARSE = 2.6  # times the spacing
# A keyframe serves this far:
DILATION_REACH = 0.12  # of the iris's width
TRAVEL_REACH = 0.35  # of its radius; about 11 degrees
MIN_MATCH = 0.4
MIN_SHARPNESS = 0.25
MAX_ERROR = 0.01  # of the radius: a third of a degree of gaze, half a degree of torsion


class Pose(NamedTuple):
    place: np.ndarray
    matrix: np.ndarray  # of the iris's plane, from the first frame to this one


class Keyframe:
    def __init__(self, frame: np.ndarray, segment: Segment, pose: Pose) -> None:
        self.pupil, self.radius_px, self._pose = segment.pupil, segment.limbus.axes_px[0], pose
        area_px2 = math.pi * (segment.limbus.radius_px**2 - segment.pupil.radius_px**2)
        spacing_px = max(math.sqrt(area_px2 / SAMPLES), MIN_SPACING_PX)
        self.fine, self.coarse = (Pattern(frame, segment, k * spacing_px) for k in (1, COARSE))
        self._origin = pose.place - self.pupil[:2]
        self.best_match = 0.0

    def pose(self, warp: Warp) -> Pose:
        return Pose(warp.shift + warp.matrix.dot(self._origin), warp.matrix.dot(self._pose.matrix))

    def warp(self, pose: Pose, pupil: Ellipse) -> Warp:
        matrix = pose.matrix @ np.linalg.inv(self._pose.matrix)
        return Warp.rigid(pose.place - matrix @ self._origin, matrix, self.change_px(pupil)[0])

    def guess(self, pupil: Ellipse, torsion_rad: float) -> Warp:
        """From the pupil alone, whose outline is foreshortened as the iris is."""
        turn = rotation(torsion_rad - turn_rad(self._pose.matrix))
        matrix = turn @ foreshortening(self.pupil, pupil)
        return Warp.rigid(np.array(pupil[:2]), matrix, self.change_px(pupil)[0])

    def change_px(self, pupil: Ellipse) -> tuple[float, float]:
        """How far the pupil has dilated, and travelled."""
        return pupil.axes_px[0] - self.pupil.axes_px[0], math.dist(pupil[:2], self.pupil[:2])

    def distance(self, pupil: Ellipse) -> float:
        """1 at the limit of what this keyframe serves."""
        dilation_px, travel_px = self.change_px(pupil)
        width_px = self.radius_px - self.pupil.axes_px[0]
        return math.hypot(
            dilation_px / (DILATION_REACH * width_px), travel_px / (TRAVEL_REACH * self.radius_px)
        )

    def align(self, frame: np.ndarray, warp: Warp, pupil: Ellipse) -> Fit | None:
        fit = self.fine.align(frame, warp, *self.change_px(pupil))
        clear = fit.match > MIN_MATCH and fit.sharpness > MIN_SHARPNESS
        if not (fit.settled and clear and fit.error_px < MAX_ERROR * self.radius_px):
            return None
        # Dirt on the lens and a sensor's own pattern match well too, but stay behind when the eye moves.
        dilation_px, travel_px = self.change_px(pupil)
        slack_px = 0.5 + 0.015 * self.radius_px + 0.4 * abs(dilation_px) + 0.15 * travel_px
        return fit if math.dist(fit.warp.shift, pupil[:2]) < slack_px else None

    def search(self, frame: np.ndarray, pupil: Ellipse, torsion_rad: float) -> Fit | None:
        warp = self.guess(pupil, torsion_rad)
        if not self.coarse.is_empty:
            warp = warp._replace(matrix=warp.matrix @ rotation(self.coarse.find_turn_rad(frame, warp)))
            rough = self.coarse.align(frame, warp, *self.change_px(pupil))
            if rough.settled and rough.match > MIN_MATCH:
                warp = rough.warp
        return self.align(frame, warp, pupil)


def foreshortening(before: Ellipse, after: Ellipse) -> np.ndarray:
    return after.matrix @ np.linalg.inv(before.matrix) * (before.axes_px[0] / after.axes_px[0])
