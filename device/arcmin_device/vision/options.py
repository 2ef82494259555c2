"""The settings that a tracker is made with."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple


class Region(NamedTuple):
    """A rectangle of the frame, in px."""

    x: int
    y: int
    width: int
    height: int


@dataclass(frozen=True)
class Options:
    method: str = "cnn"
    pupil_threshold: float | None = None
    cr_threshold: float | None = None
    lights: str | None = None
    models: Path | None = None  # networks in this folder replace the shipped ones of the same name
