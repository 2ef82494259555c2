"""Track the simulated eye in the named modes (default: all), at installation.

That fills numba's cache and Python's, which a read-only system cannot do later, and shows that the installed
libraries work on this processor.
"""

import sys
from importlib import import_module

from arcmin_device.cameras import CameraSettings, open_camera
from arcmin_device.vision.modes import MODULES, get_mode
from arcmin_device.vision.tracker import Tracker

FRAMES = 5
ALSO_USED = ("arcmin_device.service.main", "arcmin.client", "arcmin.cli.main", "pypylon.pylon", "gpiod")


def warm_up(mode: str) -> None:
    with open_camera("sim", CameraSettings(fps=100, head_motion=False), mode=mode) as camera:
        frames = [frame for _ in range(FRAMES) if (frame := camera.read(timeout_s=60))]
    statuses = {}
    for method in get_mode(mode).methods:
        tracker = Tracker(mode, method)
        statuses[method] = [tracker.process(frame.image).status for frame in frames]
    if "ok" not in statuses["cnn"]:
        sys.exit(f"mode {mode} does not find the simulated eye on this system: {statuses['cnn']}")
    print(f"{mode}: works", flush=True)


if __name__ == "__main__":
    for name in ALSO_USED:
        import_module(name)
    for name in sys.argv[1:] or MODULES:
        warm_up(name)
