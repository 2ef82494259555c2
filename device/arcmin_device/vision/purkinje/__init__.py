"""Dual-Purkinje tracking: P1, from the cornea, against P4, from the back of the lens."""

from arcmin_device.vision.modes import Measurer, Mode
from arcmin_device.vision.options import Options
from arcmin_device.vision.purkinje.follower import PurkinjeFollower
from arcmin_device.vision.purkinje.paper import PaperMethod


def _create(options: Options) -> Measurer:
    return PurkinjeFollower(options) if options.method == "cnn" else PaperMethod(options)


MODE = Mode(
    create=_create,
    methods=("cnn", "threshold", "radial", "gaussian"),
    signal_columns=("p4_x", "p4_y", "cr_x", "cr_y"),
    signal=lambda row: (row["p4_x"] - row["cr_x"], row["p4_y"] - row["cr_y"]),
    is_position=lambda column: True,
)
