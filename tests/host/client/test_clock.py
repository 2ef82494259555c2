import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from arcmin.client.clock import ClockFitter, Exchange


def exchange_for(fitter, device, seconds, start_s=1000.0, up_s=50e-6, down_s=50e-6, jitter_s=300e-6, seed=0):
    rng = np.random.default_rng(seed)
    for sent_s in np.arange(start_s, start_s + seconds, 0.047):
        arrived_s = sent_s + up_s + rng.exponential(jitter_s)
        left_s = arrived_s + 20e-6
        fitter.add(
            Exchange(sent_s, device(arrived_s), device(left_s), left_s + down_s + rng.exponential(jitter_s))
        )
    return fitter.fit()


@pytest.mark.parametrize("drift_ppm", [100, -100, 0])
def test_offset_and_drift_are_recovered_through_jitter(drift_ppm):
    def device(host_s):
        return 77 + host_s * (1 + drift_ppm / 1e6)

    clock = exchange_for(ClockFitter(), device, 30)
    assert clock.drift_ppm == pytest.approx(drift_ppm, abs=2)
    assert abs(clock.to_device(1030.5) - device(1030.5)) < 20e-6
    assert clock.uncertainty_s < 200e-6
    assert clock.to_host(clock.to_device(1234.5)) == pytest.approx(1234.5, abs=1e-9)


@settings(max_examples=40)
@given(
    st.floats(-500, 500), st.floats(1e-6, 0.01), st.floats(1e-6, 0.01), st.floats(0.01, 8), st.integers(0, 99)
)
def test_the_stated_uncertainty_holds_however_unequal_the_directions(drift_ppm, up_s, down_s, seconds, seed):
    def device(host_s):
        return host_s * (1 + drift_ppm / 1e6) - 500

    clock = exchange_for(ClockFitter(), device, seconds, up_s=up_s, down_s=down_s, seed=seed)
    for host_s in (clock.host_time_s, clock.host_time_s + 60):
        assert abs(clock.to_device(host_s) - device(host_s)) <= clock.uncertainty_at(host_s)


def test_a_host_that_slept_is_followed_at_the_next_fit():
    fitter = ClockFitter()
    exchange_for(fitter, lambda host_s: host_s, 20)
    clock = exchange_for(fitter, lambda host_s: host_s + 3600, 0.6, start_s=1020)
    assert clock.offset_s == pytest.approx(3600, abs=0.001)


def test_a_host_clock_too_coarse_to_see_the_round_trip_still_gives_an_offset():
    fitter = ClockFitter()
    fitter.add(Exchange(10.0, 15.001, 15.002, 10.0))
    assert fitter.fit().offset_s == pytest.approx(5.0015)
