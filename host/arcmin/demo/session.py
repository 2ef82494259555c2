"""What an experimenter does with a tracker, with the simulated participant looking at the targets."""

import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

from arcmin.calibration import Routine
from arcmin.calibration.protocol import Step
from arcmin.demo.rig import simulated_device
from arcmin_device.errors import ArcminError
from arcmin_device.gaze.screen import EXAMPLE

TARGET_S = 1.3
FREE_VIEWING_S = 6.0
PURSUIT = (Step("pursuit-start", -6.0, 0.0, 1.0), Step("pursuit", -6.8, 0.0, 3.2, 4.0))


def record_session(folder: Path, fps: float, mode: str, tell: Callable[[str], None]) -> Path:
    """Return the new recording, which gets the first free number in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    tell("Starting the simulated device")
    with simulated_device(fps, mode) as (device, link):
        tell(f"Streaming {fps:g} frames a second over {link}")
        routine = Routine(device, draw=lambda scene: None, screen=EXAMPLE)
        tell("Calibrating on 9 targets")
        fit = routine.calibrate(9, TARGET_S)
        if fit.calibration is None:
            raise ArcminError(f"the calibration failed ({fit.refusal}); on a busy computer, try --fps 100")
        routine.accept()
        recording = next(path for n in count(1) if not (path := folder / f"recording-{n}").exists())
        with device.record(recording):
            tell("Recording: validation on 9 other targets")
            routine.validate(duration_s=TARGET_S)
            tell("Recording: a moving target, then free viewing")
            routine.run_protocol(PURSUIT)
            device.message("free viewing")
            time.sleep(FREE_VIEWING_S)
    return recording
