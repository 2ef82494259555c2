"""Saccades, microsaccades, fixations and blinks from gaze."""

from arcmin.events.table import METHODS, SACCADE_KINDS, detect, event_table

__all__ = ["METHODS", "SACCADE_KINDS", "detect", "event_table"]
