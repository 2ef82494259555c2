"""The tracking modes. A new mode is a module with a `MODE`, and a line in `MODULES`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol, runtime_checkable

import numpy as np

from arcmin_device.errors import ArcminError
from arcmin_device.vision.features import Features
from arcmin_device.vision.options import Options

MODULES = {"pcr": "pcr", "multi-cr": "multi_cr", "dpi": "purkinje", "iris": "iris"}


class Measurer(Protocol):
    """Follows one eye through a series of frames."""

    columns: tuple[str, ...]  # the keys of `Features.extra`; each is present in every result
    model_hashes: dict[str, str]

    def measure(self, frame: np.ndarray) -> Features: ...

    def reset(self) -> None:
        """Forget all earlier frames."""


@runtime_checkable
class NeedsContext(Protocol):
    """A measurer that looks beyond its region, or needs the time."""

    def set_context(self, whole_frame: np.ndarray, corner: tuple[int, int], time_s: float) -> None:
        """Called before each `measure`, with the place of that call's frame in the whole one."""


@dataclass(frozen=True)
class Mode:
    create: Callable[[Options], Measurer]
    methods: tuple[str, ...]  # "cnn" names the default in every mode
    signal_columns: tuple[str, ...]
    # The 2-D feature vector that calibration maps to gaze, from `signal_columns` as floats or as arrays.
    signal: Callable[[Mapping[str, Any]], tuple[Any, Any]]
    # Whether an extra column (NAME_x or NAME_y) is an image position, and so moves with a region's corner.
    is_position: Callable[[str], bool] = lambda column: False
    optional_columns: tuple[str, ...] = ()  # `signal` is given these too, where a table has them
    relative: bool = False  # it measures from the first frame

    def signal_columns_in(self, columns: Any) -> tuple[str, ...]:
        return self.signal_columns + tuple(name for name in self.optional_columns if name in columns)


def get_mode(name: str) -> Mode:
    if name not in MODULES:
        raise ArcminError(f"unknown mode {name!r}; choose one of {', '.join(MODULES)}")
    mode: Mode = import_module(f"{__package__}.{MODULES[name]}").MODE
    return mode


def mode_of_columns(columns: Any) -> str:
    """The mode that wrote a feature table with these column names."""
    for name, column in (("dpi", "p4_x"), ("iris", "iris_x"), ("multi-cr", "cr1_x")):
        if column in columns:
            return name
    return "pcr"
