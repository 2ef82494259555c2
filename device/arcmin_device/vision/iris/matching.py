"""Chaudhary and Pelz's (2019) method, with SIFT in place of SURF: the sum of the shifts between frames."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from arcmin_device.vision.geometry import Ellipse, crop
from arcmin_device.vision.iris.motion import PATIENCE_S, Motion
from arcmin_device.vision.iris.segmentation import Segment, segment_iris
from arcmin_device.vision.network import Network

WORKING_RADIUS_PX = 110  # larger irises are binned down to between one and two times this
MAX_KEYPOINTS = 800
RATIO = 0.75
RANSAC_PX = 1.5
MIN_INLIERS = 12


class Keypoints(NamedTuple):
    places: np.ndarray  # x + iy in the frame
    descriptors: np.ndarray
    binning: int
    pupil: Ellipse


def geometric_median(points: np.ndarray) -> complex:
    """Of x + iy, by Weiszfeld's iteration."""
    middle = complex(np.median(points.real), np.median(points.imag))
    for _ in range(100):
        last, middle = middle, complex(np.average(points, weights=1 / (np.abs(points - middle) + 1e-7)))
        if abs(middle - last) < 1e-5:
            break
    return middle


class FeatureMatching:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._sift = cv2.SIFT.create(MAX_KEYPOINTS, contrastThreshold=0.01)
        self._clahe = cv2.createCLAHE(3.0, (8, 8))
        self._last: Keypoints | None = None
        self._place, self._torsion_deg, self._unmatched_s = 0j, 0.0, 0.0
        self._trial: Keypoints | None = None
        self._binning = 0
        self.radius_px = math.nan
        self.restarts = 0

    def follow(self, frame: np.ndarray, pupil: Ellipse | None, step_s: float) -> Motion | str:
        known_px = self.radius_px if self._last else None
        segment = segment_iris(self._network, frame, pupil, known_px) if pupil else None
        if segment is None:
            return "no_iris"
        self.radius_px = segment.limbus.axes_px[0]
        found = self._detect(frame, segment)
        if found is None:
            return "low_texture"
        if self._last is None:
            self._place, confidence = complex(*found.pupil[:2]), 1.0
        elif not (confidence := self._advance(self._last, found)):
            trial, self._trial = self._trial, found
            self._unmatched_s += step_s
            if not (self._unmatched_s > PATIENCE_S and trial and (confidence := self._advance(trial, found))):
                return "low_texture"
            self._place += complex(*trial.pupil[:2]) - complex(*self._last.pupil[:2])
            self.restarts += 1
        self._last, self._trial, self._unmatched_s = found, None, 0.0
        return Motion(self._place.real, self._place.imag, self._torsion_deg, confidence)

    def _detect(self, frame: np.ndarray, segment: Segment) -> Keypoints | None:
        binning = self._binning = self._binning or max(int(self.radius_px / WORKING_RADIUS_PX), 1)
        size = 2 * round(1.05 * self.radius_px / binning)
        left, top = (binning * round(middle / binning - size / 2) for middle in segment.limbus[:2])
        square = crop(frame, left, top, size * binning, size * binning)
        square = cv2.resize(square, (size, size), interpolation=cv2.INTER_AREA)
        first = complex(left, top) + (binning - 1) / 2 * (1 + 1j)
        steps = np.arange(size, dtype=np.float32) * binning
        columns, rows = np.meshgrid(steps, steps)
        mask = segment.covers(columns + first.real, rows + first.imag).view(np.uint8)
        keypoints, descriptors = self._sift.detectAndCompute(
            self._clahe.apply(square), cv2.erode(mask, np.ones((5, 5)))
        )
        if len(keypoints) < MIN_INLIERS:
            return None
        places = first + binning * np.array([complex(*keypoint.pt) for keypoint in keypoints])
        return Keypoints(places, descriptors, binning, segment.pupil)

    def _advance(self, before: Keypoints, after: Keypoints) -> float:
        """Adds the motion between two frames. Returns the share of inliers, or 0 if there are too few."""
        pairs = cv2.BFMatcher(cv2.NORM_L2).knnMatch(before.descriptors, after.descriptors, k=2)
        good = [best for best, second in pairs if best.distance < RATIO * second.distance]
        if len(good) < MIN_INLIERS:
            return 0.0
        old, new = before.places[[m.queryIdx for m in good]], after.places[[m.trainIdx for m in good]]
        _, agree = cv2.findHomography(
            old.view(float).reshape(-1, 2),
            new.view(float).reshape(-1, 2),
            cv2.RANSAC,
            RANSAC_PX * after.binning,
        )
        if agree is None or agree.sum() < MIN_INLIERS:
            return 0.0
        old, new = old[agree.ravel() > 0], new[agree.ravel() > 0]
        # The paper ignores torsion. Left in, a turn would pass for a shift where features are lopsided.
        turn_rad = float(np.angle(np.vdot(old - old.mean(), new - new.mean())))
        self._place += geometric_median(
            new - old - (np.exp(1j * turn_rad) - 1) * (old - complex(*before.pupil[:2]))
        )
        self._torsion_deg += math.degrees(turn_rad)
        return len(old) / len(good)
