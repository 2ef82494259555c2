"""What both methods report about the iris."""

from typing import NamedTuple, Protocol

import numpy as np

from arcmin_device.vision.geometry import Ellipse

PATIENCE_S = 0.3  # for which an open eye may fail to match before tracking starts afresh


class Motion(NamedTuple):
    """The point of the iris's plane where the pupil's centre first was, and the turn since then."""

    x: float
    y: float
    torsion_deg: float
    confidence: float


class Method(Protocol):
    radius_px: float  # of the iris
    restarts: int  # how often the texture was lost for good, and the pupil bridged the gap

    def follow(self, frame: np.ndarray, pupil: Ellipse | None, step_s: float) -> Motion | str:
        """The motion, or the status that says why there is none. `step_s` has passed since the last frame."""
