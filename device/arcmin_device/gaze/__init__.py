"""From features to degrees: the calibration mapping and the screen's geometry."""

from arcmin_device.gaze.mapping import MONO, Calibration, EyeMap, Nudge
from arcmin_device.gaze.screen import Screen

__all__ = ["MONO", "Calibration", "EyeMap", "Nudge", "Screen"]
