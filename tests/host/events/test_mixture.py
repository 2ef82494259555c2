import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from arcmin.events.denoise import total_variation
from arcmin.events.mixture import mixture_threshold
from tests.support.scanpaths import frame, saccades_of, scanpath


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=60), st.floats(0.01, 20))
def test_denoising_meets_the_conditions_for_the_optimum(values, weight):
    values = np.array(values)
    result = total_variation(values, weight)
    dual, jumps = np.cumsum(result - values), np.diff(result)
    moved = np.abs(jumps) > 1e-9
    assert dual[-1] == pytest.approx(0, abs=1e-8)
    assert (np.abs(dual) <= weight + 1e-8).all()
    assert dual[:-1][moved] == pytest.approx(weight * np.sign(jumps[moved]), abs=1e-8)


def test_threshold_is_three_deviations_above_the_noise_and_ignores_large_saccades():
    random = np.random.default_rng(0)
    speeds = np.concatenate([random.normal(3, 0.8, 5000), random.normal(12, 2, 300), np.full(900, 200)])
    assert mixture_threshold(speeds[None], np.array([20.0])) == pytest.approx([5.4], abs=0.1)


@pytest.mark.parametrize(("apart_s", "expected"), [(0.04, 1), (0.08, 2)])
def test_peaks_are_52_ms_apart(apart_s, expected):
    assert len(saccades_of(frame(*scanpath([(1, 0.5, 0), (1 + apart_s, 0.4, 0)])), "mixture")) == expected


@pytest.mark.parametrize(("amplitude_deg", "expected"), [(0.03, 0), (0.15, 1)])
def test_the_floor_holds_without_noise(amplitude_deg, expected):
    table = frame(*scanpath([(1, amplitude_deg, 0)], rate_hz=96, noise_deg=0))
    assert len(saccades_of(table, "mixture")) == expected


def test_velocity_is_cyclopean():
    left = frame(*scanpath([(1, 0.3, 0), (2, 0.3, 0)]), eye="left")
    right = frame(*scanpath([(1, 0.3, 0), (2, -0.3, 0)], seed=1), eye="right")
    assert saccades_of(left.vstack(right), "mixture")["start_s"].to_list() == pytest.approx([1, 1], abs=0.02)
