import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from scipy.signal import lfilter

from arcmin.quality.measures import accuracy, bcea, offset, rms_s2s, std
from arcmin.quality.spectrum import noise_spectrum


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(0, 1, (2, count))


def test_accuracy_is_of_the_mean_direction_and_on_the_sphere():
    assert accuracy(np.array([-1.0, 1, nan]), np.zeros(3), 0, 0) == pytest.approx(0)
    assert accuracy(np.array([1.0]), np.array([60.0]), 0, 60) == pytest.approx(0.5, rel=1e-3)
    assert offset(np.array([9.7]), np.array([0.4]), 10, 0) == pytest.approx((0.5, -0.3, 0.4), rel=1e-3)


def test_precision_of_white_noise():
    x, y = 0.1 * noise(20_000)
    for window in (0, 200):
        assert rms_s2s(x, y, window=window) == pytest.approx(0.2, rel=0.02)
        assert std(x, y, window=window) == pytest.approx(0.1 * np.sqrt(2), rel=0.02)


def test_no_step_is_taken_over_a_missing_sample_or_a_gap():
    assert rms_s2s(np.array([0, 1, nan, 50, 51]), np.zeros(5)) == 1
    assert rms_s2s(np.array([0.0, 1, 50, 51]), np.zeros(4), np.array([True, False, True])) == 1
    assert np.isnan(rms_s2s(np.array([0, nan, 1]), np.zeros(3)))


@given(st.integers(0, 1000), st.integers(0, 40), st.integers(2, 12))
def test_a_moving_window_is_the_median_of_the_plain_measure(seed, count, window):
    rng = np.random.default_rng(seed)
    x, y = noise(count, seed) + 1000
    x[rng.random(count) < 0.15] = nan
    connected = rng.random(max(count - 1, 0)) > 0.05
    starts = [at for at in range(count - window + 1) if connected[at : at + window - 1].all()]
    for measure in (rms_s2s, std):
        if measure is std:
            starts = [at for at in starts if np.isfinite(x[at : at + window]).mean() >= 0.5]
        values = np.array([measure(x[at : at + window], y[at : at + window]) for at in starts])
        expected = np.median(values[np.isfinite(values)]) if np.isfinite(values).any() else nan
        assert measure(x, y, connected, window) == pytest.approx(expected, nan_ok=True)


def test_the_ellipse_holds_its_share_of_the_samples():
    along, across = noise(20_000) * [[3], [1]]
    turned = (along + 1j * across) * np.exp(1j * np.radians(30))
    ellipse = bcea(turned.real, turned.imag)
    assert ellipse.angle_deg == pytest.approx(30, abs=1)
    assert np.mean(np.hypot(along / ellipse.semi_major, across / ellipse.semi_minor) < 1) == pytest.approx(
        0.68, abs=0.01
    )
    assert ellipse.area == pytest.approx(-2 * np.log(0.32) * np.pi * 3, rel=0.02)


def test_the_spectrum_of_white_noise_is_flat_at_its_variance_despite_saccades_and_blinks():
    x, y = 0.1 * noise(50_000)
    x += 5 * (np.arange(len(x)) // 730 % 2)
    x[1000:1100] = nan
    spectrum = noise_spectrum(x, y, np.ones(len(x) - 1, bool), 1000)
    assert spectrum.exponent == pytest.approx(0, abs=0.05)
    assert spectrum.density.mean() * 500 == pytest.approx(2 * 0.1**2, rel=0.03)


def test_the_spectrum_shows_a_filter():
    x, y = lfilter([1], [1, -0.95], noise(50_000))
    assert 1.5 < noise_spectrum(x, y, np.ones(len(x) - 1, bool), 1000).exponent < 2
    assert noise_spectrum(x, y, np.arange(len(x) - 1) % 100 > 0, 1000) is None
