from collections import Counter
from itertools import groupby, pairwise

import pytest

from arcmin.calibration import paper_protocol
from tests.support.looks import GRID_5X3


def test_the_tasks_come_in_the_papers_order_and_number():
    steps = paper_protocol(seed=1)
    tasks = [(kind, len(list(group))) for kind, group in groupby(step.kind.split("-")[0] for step in steps)]
    assert tasks == [
        ("calibration", 9),
        ("luminance", 1),
        ("fixation", 6),
        ("pursuit", 10),
        ("saccade", 30),
        ("validation", 90),
    ]
    grid = [step for step in steps if step.kind == "validation"]
    assert Counter((step.x_deg, step.y_deg) for step in grid) == dict.fromkeys(GRID_5X3, 6)
    assert all(before != after for before, after in pairwise(steps))
    assert steps != paper_protocol(seed=2)


def test_the_ramp_steps_back_and_passes_its_start_after_200_ms():
    ramp = next(step for step in paper_protocol() if step.kind == "pursuit")
    assert [ramp.position(time_s)[0] for time_s in (0, 0.2, ramp.duration_s)] == pytest.approx(
        [-10.4, -10, 10]
    )


def test_the_background_alternates_every_three_seconds():
    step = next(step for step in paper_protocol(short=True) if step.kind == "luminance")
    assert [step.luminance(time_s) for time_s in (0, 1.4, 1.6, 2.9, 3.1)] == [0, 0, 1, 1, 0]
