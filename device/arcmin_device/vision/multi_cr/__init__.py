"""Several lights: names each corneal reflection, and keeps tracking when some vanish."""

from collections.abc import Mapping
from typing import Any

from arcmin_device.vision.modes import Mode
from arcmin_device.vision.multi_cr.measurer import MultiCr, PaperMultiCr

USUAL_SCALE_PX = 25.0  # only keeps the signal in about px


def signal(row: Mapping[str, Any]) -> tuple[Any, Any]:
    """The pupil's offset from the pattern's centre, corrected for the eye's distance.

    The offset grows with the camera's magnification, as 1/distance. The pattern grows as 1/distance², since
    the lights come nearer too. Dividing by the scale itself would only turn the error's sign.
    """
    gain = (USUAL_SCALE_PX / (abs(row["cr_scale"]) + 1e-9)) ** 0.5
    return gain * (row["pupil_x"] - row["cr_x"]), gain * (row["pupil_y"] - row["cr_y"])


MODE = Mode(
    create=lambda options: PaperMultiCr(options) if options.method == "paper" else MultiCr(options),
    methods=("cnn", "threshold", "radial", "paper"),
    signal_columns=("pupil_x", "pupil_y", "cr_x", "cr_y", "cr_scale"),
    signal=signal,
    is_position=lambda column: column.endswith(("_x", "_y")),
)
