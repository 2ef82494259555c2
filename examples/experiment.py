"""An experiment that draws its own calibration targets and marks its trials.

python examples/experiment.py DEVICE FOLDER
arcmin events FOLDER --out events.tsv
"""

import sys
import time

import arcmin
from arcmin.calibration import Routine, Scene
from arcmin.client import Device

SCREEN = arcmin.Screen.parse("528x297mm,1920x1080px,650mm")
TARGETS_DEG = [(0, 0), (-8, -6), (8, 6), (8, -6), (-8, 6)]


def draw(scene: Scene) -> None:
    """Stands in for your drawing code, which should return once the target is on the screen."""
    if scene.target:
        x_px, y_px = SCREEN.deg_to_px(*scene.target)
        print(f"target at {x_px:.0f}, {y_px:.0f} px")


def calibrate(tracker: Device) -> None:
    routine = Routine(tracker, draw, screen=SCREEN)
    fit = routine.calibrate(TARGETS_DEG, duration_s=1.2)
    if not fit.good:
        sys.exit(fit.refusal or "; ".join(fit.remarks))
    routine.accept()
    print(f"error at a new target: {routine.validate([(4, 3)]).mean_deg:.2f} deg")


def trial(tracker: Device, number: int, x_deg: float) -> None:
    draw(Scene((x_deg, 0)))
    tracker.show_target(x_deg, 0, kind="stimulus")
    tracker.message(f"trial {number} start")
    time.sleep(1)
    tracker.message(f"trial {number} end")


if __name__ == "__main__":
    with arcmin.connect(sys.argv[1]) as device, device.record(sys.argv[2]):
        calibrate(device)
        for trial_number, position_deg in enumerate((-6, 6), 1):
            trial(device, trial_number, position_deg)
