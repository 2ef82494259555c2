import numpy as np
import pytest

from arcmin_device.cameras.clock import ClockMap


@pytest.mark.parametrize("drift", [-100e-6, 0, 100e-6])
def test_offset_and_drift_are_learned_through_delays_and_stalls(drift):
    rng = np.random.default_rng(0)
    clock = ClockMap()
    camera_ns = np.arange(6000) * 10_000_000
    true_ns = 29e9 + camera_ns * (1 + drift)
    delays_ns = rng.exponential(300_000, len(camera_ns)) + 50e6 * (rng.random(len(camera_ns)) < 0.05)
    mapped_ns = []
    for stamp_ns, arrival_ns in zip(camera_ns.tolist(), (true_ns + delays_ns).tolist(), strict=True):
        clock.observe(stamp_ns, round(arrival_ns))
        mapped_ns.append(clock.to_host(stamp_ns))
    assert np.all(np.diff(mapped_ns) > 0)
    assert np.abs(mapped_ns - true_ns)[1000:].max() < 30_000


def test_a_reset_of_the_cameras_clock_is_followed():
    clock = ClockMap()
    clock.observe(50 * 10**9, 60 * 10**9)
    clock.observe(10**9, 70 * 10**9)
    assert clock.to_host(10**9) == 70 * 10**9
