"""Pupil and corneal reflection by thresholding."""

import cv2
import numpy as np

from arcmin_device.vision.features import Features
from arcmin_device.vision.modes import Mode
from arcmin_device.vision.options import Options


class PupilCr:
    columns: tuple[str, ...] = ()

    def __init__(self, options: Options) -> None:
        self.model_hashes: dict[str, str] = {}

    def reset(self) -> None:
        pass

    def measure(self, frame: np.ndarray) -> Features:
        level = float(cv2.blur(frame, (5, 5)).min()) + 20
        outlines, _ = cv2.findContours(
            (frame < level).view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE
        )
        outline = max(outlines, key=len, default=None)
        if outline is None or not 20 < len(outline) < sum(frame.shape):
            return Features("no_pupil")
        hull = cv2.convexHull(outline)
        if len(hull) < 5:
            return Features("no_pupil")
        (x, y), (minor, major), angle = cv2.fitEllipse(hull)
        found = Features("no_cr", 0.5, x, y, major, minor, (angle + 90) % 180)
        count, _, _, centres = cv2.connectedComponentsWithStats((frame > 225).view(np.uint8))
        if count > 1:
            found.cr_x, found.cr_y = map(float, min(centres[1:], key=lambda c: np.hypot(c[0] - x, c[1] - y)))
            found.status = "ok"
        return found


MODE = Mode(
    create=PupilCr,
    methods=("cnn", "threshold", "radial"),
    signal_columns=("pupil_x", "pupil_y", "cr_x", "cr_y"),
    signal=lambda row: (row["pupil_x"] - row["cr_x"], row["pupil_y"] - row["cr_y"]),
)
