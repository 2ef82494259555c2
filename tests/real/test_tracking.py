"""The default mode's targets on real recordings, with default settings."""

from functools import cache

import cv2
import numpy as np
import pytest

from arcmin import Tracker
from arcmin_device.video import open_source
from arcmin_training.evaluation import moved
from arcmin_training.evaluation.stills import distances_px
from arcmin_training.like import spread_evenly

VIDEOS = {
    "eyeloop": "eyeloop-human/short_human_3blink.mp4",
    "deepvog": "deepvog-demo/demo.mp4",
    "irissometry": "irissometry/light.mp4",
    "eye03": "itu-sigb-videos/eye03.avi",
    "eye07": "itu-sigb-videos/eye07.avi",
    "eye11": "itu-sigb-videos/eye11.avi",
    "eye15": "itu-sigb-videos/eye15.mp4",
    "pupilcore-1": "pupilcore-9point/1/eye0_video_rotated.avi",
    "pupilcore-2": "pupilcore-9point/2/eye0_video_rotated.avi",
    "hmd-right": "hmd-binocular/example1.avi",
    "hmd-left": "hmd-binocular/example1.avi",
}
# Model-labelled from contact sheets: blank frames, and those where lids hide most of the pupil.
HIDDEN = {
    "eyeloop": [(18, 35), (133, 147), (205, 216)],
    "deepvog": [(3, 18), (1080, 1085)],
    "irissometry": [(43, 46)],
    "eye03": [(0, 0), (412, 414), (444, 448), (473, 475), (545, 547)],
    "eye07": [(201, 202)],
    "eye11": [(53, 54), (331, 331)],
    "eye15": [(0, 5)],
    "hmd-right": [(438, 438), (444, 444), (447, 447), (449, 449)],
    "hmd-left": [(438, 438), (444, 444), (447, 447), (449, 449)],
}


def frames(data, name):
    columns = {"hmd-right": slice(0, 320), "hmd-left": slice(320, 640)}.get(name, slice(None))
    return (
        np.ascontiguousarray(image[:, columns])
        for image, _ in open_source(data / "eyes" / VIDEOS[name]).frames()
    )


def is_visible(name, index, frame):
    if name.startswith(
        "pupilcore"
    ):  # the pupil is the only dark thing in this part of these overexposed frames
        return cv2.countNonZero(cv2.inRange(frame[:90, 70:], 0, 115)) > 150
    return not any(first <= index <= last for first, last in HIDDEN[name])


@pytest.mark.parametrize("name", VIDEOS)
def test_the_pupil_is_tracked_wherever_it_is_visible_and_not_elsewhere(data, name):
    tracker = Tracker()
    rows = [
        (is_visible(name, i, frame), tracker.process(frame).status)
        for i, frame in enumerate(frames(data, name))
    ]
    visible = [status for shown, status in rows if shown]
    hidden = [status for shown, status in rows if not shown]
    tracked = np.isin(visible, ("ok", "no_cr")).mean()
    print(
        f"{name}: pupil tracked in {tracked:.1%} of {len(visible)} frames where it is visible, with a CR in"
        f" {visible.count('ok') / len(visible):.1%};"
        f" ok in {hidden.count('ok')} of {len(hidden)} where it is mostly hidden"
    )
    assert tracked >= 0.95
    assert hidden.count("ok") <= 0.1 * len(hidden)
    if name == "irissometry":  # it has no CR
        assert "ok" not in visible


@pytest.mark.parametrize(("folder", "target"), [("itmo-inp/PupilEye", 0.80), ("itu-gaze-targets", 0.95)])
def test_labelled_stills(data, folder, target):
    ours, baseline = (distances_px(data / "eyes" / folder, method) for method in ("cnn", "threshold"))
    print(
        f"{folder}: within 2 px in {(ours <= 2).sum()} of {len(ours)} = {(ours <= 2).mean():.1%}"
        f" (median {np.median(ours):.2f} px); thresholding the same crop {(baseline <= 2).mean():.1%}"
    )
    assert (ours <= 2).mean() >= target


@cache
def moved_errors_px(data, name):
    """For pupil and CR: ours, and the best threshold's."""
    rng = np.random.default_rng(0)
    clips = [
        moved.move(frame, row, rng, 30)
        for frame, row in moved.clear_frames(spread_evenly(frames(data, name), 16), 4)
    ]
    pupil_px, cr_px = moved.tracker_errors_px(Tracker(), clips)
    errors = {"pupil": (pupil_px, moved.best_threshold_px(clips, pupil=True))}
    if name != "irissometry":
        errors["cr"] = cr_px, moved.best_threshold_px(clips, pupil=False)
    return errors


@pytest.mark.parametrize(
    ("name", "feature"), [(n, f) for n in VIDEOS for f in ("pupil", "cr") if (n, f) != ("irissometry", "cr")]
)
def test_precision_on_moved_frames_beside_the_best_threshold(data, name, feature):
    ours_px, threshold_px = moved_errors_px(data, name)[feature]
    print(
        f"{name} {feature}: {ours_px:.3f} px; best threshold {threshold_px:.3f} px;"
        f" ratio {ours_px / threshold_px:.2f}"
    )
    assert np.isfinite(threshold_px)
    assert ours_px <= {"pupil": 0.7, "cr": 0.5}[feature] * threshold_px
