"""Serving a tracker to other programs: Lab Streaming Layer and the Open Gaze API."""
