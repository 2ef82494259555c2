from dataclasses import replace

import numpy as np
import pytest

from arcmin_device.simulation import STILL, Participant, Pose
from arcmin_device.vision.iris.fusion import Fusion
from tests.support.iris import Run


def test_it_keeps_to_pupil_cr_through_head_motion_saccades_and_a_blink():
    participant = Participant(replace(STILL, head_mm=0.3), 1)
    participant.add_saccade(0.3, 8, 2)
    participant.add_blink(0.7)
    participant.add_saccade(1.3, -5, -4)
    run = Run([participant.pose(n / 100) for n in range(170)], fusion=True)
    errors = run.columns("signal_x", "signal_y") - (run.true("pupil_x", "pupil_y") - run.true("cr_x", "cr_y"))
    assert np.ptp(run.true("head_x", "head_y"), axis=0).max() > 3
    assert run.ok[:70].all() and run.ok[100:].all()
    assert np.abs(errors[run.ok]).max() < 0.5


def test_it_outlasts_a_brief_loss_of_the_cr_and_flags_a_long_one():
    run = Run([Pose()] * 3 + [Pose(hidden_lights=(0,))] * 25 + [Pose()] * 5, fusion=True)
    assert run.ok[:15].all() and run.statuses[27] == "no_cr" and run.ok[-1]
    assert np.isnan(run.rows[27].signal_x) and np.isfinite(run.rows[27].iris_x)


@pytest.mark.parametrize("gain", [0.3, 0.55])
def test_it_has_the_noise_of_the_iris_the_scale_of_pupil_cr_and_no_drift(gain):
    rng, times_s = np.random.default_rng(0), np.arange(5000) / 500
    eye_px = 10 * np.clip((times_s - 1) / 0.04, 0, 1) + 0.6 * (times_s > 8)
    noise = rng.normal(0, 1, (2, len(times_s), 2)).view(complex)[..., 0]
    iris, pupil_cr = eye_px + 0.2 * times_s + 0.01 * noise[0], gain * eye_px + 0.05 * noise[1]
    fusion = Fusion()
    fused = np.array([fusion.update(i, p, 0.002, 100, True) for i, p in zip(iris, pupil_cr, strict=True)])
    errors = (fused - gain * eye_px)[times_s > 6]
    assert np.abs(errors).max() < 0.06
    assert np.diff(errors.real).std() < 0.15 * np.diff(pupil_cr.imag).std()
