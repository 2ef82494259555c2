import numpy as np
import pytest

from benchmarks import itu_lights
from benchmarks.multi_cr import real_gaze, real_naming, track_stills


@pytest.fixture(scope="module")
def tracked(data):
    sittings = {name: itu_lights.read_sitting(data, name) for name in itu_lights.SITTINGS}
    return {name: (stills, track_stills(stills)) for name, stills in sittings.items()}


def test_two_reflections_are_named_in_95_percent_of_stills_and_none_wrongly(tracked):
    stills = [still for sitting, _ in tracked.values() for still in sitting]
    naming = real_naming(stills, [row for _, rows in tracked.values() for row in rows])
    print(f"\n{len(stills)} stills: {naming}; left out: {naming.left_out}")
    print(f"the paper's method: {real_naming(stills, track_stills(stills, method='paper'))}")
    assert naming.misnamed == []
    assert naming.share >= 0.95


def test_gaze_with_head_movement_is_more_accurate_than_with_one_reflection(tracked):
    errors = real_gaze(*tracked[itu_lights.MOVING_HEAD])
    for name, values in errors.items():
        mean, median, count = np.nanmean(values), np.nanmedian(values), np.isfinite(values).sum()
        print(f"\n{name}: mean {mean:.0f} px, median {median:.0f} px at {count} of {len(values)} targets")
    assert np.isfinite(errors["multi-cr"]).mean() >= 0.9
    assert np.nanmean(errors["multi-cr"]) < np.nanmean(errors["pcr"])
