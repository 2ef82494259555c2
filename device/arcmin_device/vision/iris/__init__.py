"""Eye motion and torsion from the texture of the iris."""

from collections.abc import Mapping
from typing import Any

from arcmin_device.vision.iris.measurer import METHODS, IrisMotion
from arcmin_device.vision.modes import Mode


def _signal(row: Mapping[str, Any]) -> tuple[Any, Any]:
    name = "signal" if "signal_x" in row and "signal_y" in row else "iris"
    return row[f"{name}_x"], row[f"{name}_y"]


MODE = Mode(
    create=IrisMotion,
    methods=tuple(METHODS),
    signal_columns=("iris_x", "iris_y"),
    signal=_signal,
    optional_columns=("signal_x", "signal_y"),
    relative=True,
)
