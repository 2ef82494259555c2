from dataclasses import replace

import numpy as np
import pytest

from arcmin_device.simulation import STILL, Behaviour, Participant


def trace(participant, seconds, fps=1000):
    poses = [participant.pose(number / fps) for number in range(round(seconds * fps))]
    return np.array([(pose.x_deg, pose.y_deg) for pose in poses]), poses


def test_the_same_seed_moves_alike_at_any_frame_rate():
    fast, slow = (trace(Participant(seed=3), 5, fps)[0] for fps in (500, 20))
    assert fast[::25] == pytest.approx(slow)
    assert np.abs(slow - trace(Participant(seed=4), 5, 20)[0]).max() > 1


@pytest.mark.parametrize(("amplitude", "slowest", "fastest"), [(0.2, 10, 25), (10, 300, 450), (20, 400, 600)])
def test_a_scripted_saccade_has_its_size_and_keeps_to_the_main_sequence(amplitude, slowest, fastest):
    participant = Participant(STILL)
    participant.add_saccade(0.1, 0.6 * amplitude, -0.8 * amplitude)
    gaze, _ = trace(participant, 1)
    (event,) = participant.events
    speeds = 1000 * np.hypot(*np.diff(gaze, axis=0).T)
    assert gaze[-1] == pytest.approx([0.6 * amplitude, -0.8 * amplitude])
    assert np.flatnonzero(speeds > 1e-9)[[0, -1]] == pytest.approx([100, 1000 * event.end_s], abs=1.01)
    assert slowest < speeds.max() < fastest
    assert speeds.max() == pytest.approx(event.peak_velocity_deg_s, rel=0.02)


def test_a_target_is_reached_after_a_human_latency_and_held_with_drift_and_microsaccades():
    participant = Participant(Behaviour(blinks_per_s=0))
    participant.show_target(0, 8, -5)
    gaze, _ = trace(participant, 30, 200)
    assert 0.13 < participant.events[0].start_s < 0.3
    assert np.median(gaze[120:], axis=0) == pytest.approx([8, -5], abs=0.03)
    assert 0.02 < gaze[120:, 1].std() < 0.1
    assert 0.7 < sum(event.kind == "microsaccade" for event in participant.events) / 30 < 2


@pytest.mark.parametrize("announced_every_frame", [False, True])
def test_a_moving_target_is_pursued(announced_every_frame):
    participant = Participant(STILL)
    for time_s in np.arange(0, 2, 1 / 60) if announced_every_frame else [0]:
        participant.show_target(time_s, -2 + 10 * time_s, 0, 10, 0)
    gaze, _ = trace(participant, 2)
    assert np.median(np.diff(gaze[500:, 0])) * 1000 == pytest.approx(9.5, abs=0.1)
    assert np.abs(gaze[500:, 0] - (-2 + 10 * np.arange(500, 2000) / 1000)).max() < 0.7


def test_a_target_that_runs_away_leaves_the_eye_in_its_socket_and_able_to_return():
    participant = Participant(STILL)
    participant.show_target(0, 0, 0, 200, 0)
    participant.show_target(3, 2, 0)
    gaze, _ = trace(participant, 4.5, 100)
    assert np.abs(gaze).max() <= 45 and gaze[-1] == pytest.approx([2, 0], abs=0.1)


def test_the_pupil_narrows_in_light_faster_than_it_widens_in_dark():
    participant = Participant(STILL)
    participant.set_luminance(0, 1)
    participant.set_luminance(4, 0)
    sizes = np.array([pose.pupil_mm for pose in trace(participant, 10, 10)[1]])
    assert sizes[2] == 4.2 and sizes[40] < 3.3 and sizes[-1] > 5.4
    assert (sizes[0] - sizes[8]) / (sizes[0] - sizes[40]) > (sizes[48] - sizes[40]) / (sizes[-1] - sizes[40])


def test_left_alone_it_looks_around_blinks_and_moves_its_head_a_little():
    participant = Participant()
    gaze, poses = trace(participant, 60, 50)
    assert gaze.std(axis=0).min() > 2
    blinks = [event for event in participant.events if event.kind == "blink"]
    assert 3 <= len(blinks) <= 20
    assert all(poses[round(50 * (0.65 * b.start_s + 0.35 * b.end_s))].closure > 0.95 for b in blinks[:-1])
    assert np.std([pose.head_mm for pose in poses], axis=0) == pytest.approx([0.15] * 3, rel=0.4)


def test_a_hidden_target_sets_it_free():
    participant = Participant(replace(STILL, looks_around=True))
    participant.show_target(0, 1, 1)
    participant.hide_target(2)
    gaze, _ = trace(participant, 5, 10)
    assert np.ptp(gaze[5:29], axis=0).max() < 1e-9 and np.ptp(gaze[29:]) > 1
