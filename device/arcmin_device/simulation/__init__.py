"""A model eye and its behaviour, with ground truth. No network is trained on it."""

from arcmin_device.simulation.behaviour import STILL, Behaviour, Event, Participant
from arcmin_device.simulation.scene import EyeTruth, Pose, Truth
from arcmin_device.simulation.simulator import Simulator
from arcmin_device.simulation.views import VIEWS, View, view_for

__all__ = [
    "STILL",
    "VIEWS",
    "Behaviour",
    "Event",
    "EyeTruth",
    "Participant",
    "Pose",
    "Simulator",
    "Truth",
    "View",
    "view_for",
]
