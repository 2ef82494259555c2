"""An open eye tracker for vision research. docs/python.md lists the public API; the rest is internal."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from arcmin.client import connect
    from arcmin_device.errors import ArcminError
    from arcmin_device.gaze import Screen
    from arcmin_device.vision.features import Features
    from arcmin_device.vision.tracker import Tracker

__version__ = version("arcmin")
__all__ = ["ArcminError", "Features", "Screen", "Tracker", "connect"]

# Imported on first use, so that an experiment script does not load the vision code, nor `--help` anything.
_HOMES = {
    "ArcminError": "arcmin_device.errors",
    "Features": "arcmin_device.vision.features",
    "Screen": "arcmin_device.gaze",
    "Tracker": "arcmin_device.vision.tracker",
    "connect": "arcmin.client",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'arcmin' has no attribute {name!r}")
