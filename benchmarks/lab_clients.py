"""Whole sessions of PyGaze and of PsychoPy's Gazepoint plugin against `arcmin serve sim`.

    xvfb-run -s "-screen 0 640x360x24" python -m benchmarks.lab_clients [pygaze] [psychopy]

Each needs its package installed, and is skipped otherwise. Both draw their own calibration targets, so they
need a display; `xdotool` presses Space for PsychoPy. PyGaze's port is fixed at 4242.
"""

import importlib.util
import io
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import chdir, redirect_stdout
from pathlib import Path

import numpy as np

from arcmin.recording import Recording
from tests.support.lab import serving

SIZE_PX = (640, 360)
SCREEN = "528x297mm,640x360px,650mm"


def pygaze_session() -> None:
    import pygame
    from pygaze import settings

    settings.DISPTYPE, settings.DISPSIZE, settings.TRACKERTYPE = "pygame", SIZE_PX, "opengaze"
    settings.FULLSCREEN, settings.DUMMYMODE = False, False
    from pygaze.display import Display
    from pygaze.eyetracker import EyeTracker

    def press_space() -> None:
        while True:
            pygame.event.post(pygame.event.Event(pygame.KEYDOWN, key=pygame.K_SPACE, unicode=" "))
            time.sleep(0.5)

    display = Display(disptype="pygame", dispsize=SIZE_PX)
    threading.Thread(target=press_space, daemon=True).start()
    tracker = EyeTracker(display, trackertype="opengaze", logfile="pygaze")
    try:
        for attempt in ("first", "second"):
            with redirect_stdout(io.StringIO()):  # a warning about fonts for each frame
                done = tracker.calibrate()
            print(f"  {attempt} calibration: {done}, residuals {np.round(tracker.pxaccuracy[0], 1)} px")
        tracker.start_recording()
        tracker.log("trial 1 start")
        _, position = tracker.wait_for_fixation_start()
        print(f"  fixation at {np.round(position)} px, pupil {tracker.pupil_size():.1f} px")
        tracker.stop_recording()
    finally:
        tracker.close()


def psychopy_session() -> None:
    from psychopy import core, visual
    from psychopy.hardware.eyetracker import EyetrackerCalibration
    from psychopy.iohub import launchHubServer

    def press_space() -> None:
        while not calibrated.wait(2):
            subprocess.run(["xdotool", "key", "space"], check=False)

    window = visual.Window(SIZE_PX, units="pix", checkTiming=False)
    # Spelled so, the plugin does not take the server's clock for its own, which it is only on Windows.
    settings = {"name": "tracker", "network_settings": {"ip_address": "127.0.0.01", "port": 4242}}
    hub = launchHubServer(window=window, **{"eyetracker.hw.gazepoint.gp3.EyeTracker": settings})
    try:
        tracker, calibrated = hub.devices.tracker, threading.Event()
        threading.Thread(target=press_space, daemon=True).start()
        target = visual.TargetStim(window, radius=20, innerRadius=4, units="pix")
        routine = EyetrackerCalibration(window, tracker, target, units="pix")  # as Builder's routine does
        routine.run()
        calibrated.set()
        print(f"  calibration: {routine.last['SUMMARY']}")
        tracker.setRecordingState(True)
        core.wait(3, 0)
        tracker.sendMessage("trial 1 start")
        events = tracker.getEvents()
        print(f"  position {tracker.getPosition()} px")
        print(f"  events: {dict(Counter(type(event).__name__ for event in events))}")
        print(f"  the newest is {core.getTime() - events[-1].time:.3f} s old on PsychoPy's clock")
        tracker.setRecordingState(False)
    finally:
        hub.quit()
        window.close()


SESSIONS = {
    "pygaze": (pygaze_session, ("pygaze", "pygame")),
    "psychopy": (psychopy_session, ("psychopy", "psychopy_eyetracker_gazepoint")),
}


def main() -> None:
    for name in sys.argv[1:] or SESSIONS:
        session, needs = SESSIONS[name]
        if not all(map(importlib.util.find_spec, needs)):
            print(f"{name} is skipped: it needs {' and '.join(needs)}")
            continue
        print(f"{name}, against the simulator")
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            with serving("sim", "--fps", 60, "--opengaze", 4242, "--screen", SCREEN, "--out", "session"):
                session()
            recording = Recording(Path("session"))
            messages = recording.messages["text"].to_list()
            print(f"  recorded: {len(recording.targets)} targets, messages {messages}")


if __name__ == "__main__":
    main()
