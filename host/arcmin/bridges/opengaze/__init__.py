"""Gazepoint's Open Gaze API, so that experiments written for that tracker run on this one."""
