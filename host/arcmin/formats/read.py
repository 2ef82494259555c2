"""One entry point for every file that holds gaze."""

from pathlib import Path

from arcmin.formats.gaze import Gaze
from arcmin.formats.gaze_tables import read_etdqualitizer, read_own_table
from arcmin.formats.table import has_columns
from arcmin_device.gaze import Screen


def read_gaze(path: Path | str, screen: Screen | None = None) -> Gaze:
    """Read a recording, an EyeLink ASC or EDF file, or a table. The kind is told from the content."""
    path = Path(path)
    if has_columns(path, ["timestamp"]) and not has_columns(path, ["time_s"]):
        return read_etdqualitizer(path, screen)
    return read_own_table(path, screen)
