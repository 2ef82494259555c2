import numpy as np
import pytest

from arcmin.formats.gaze_tables import gaze_from_table
from arcmin.report.events import events_section
from tests.support.scanpaths import frame, scanpath


def section(time_s, position, **columns):
    return events_section(gaze_from_table("<gaze>.tsv", frame(time_s, position, **columns), None))


def test_counts_and_plots():
    html = section(*scanpath([(1, 5, 0), (2, 0.3, 0), (3, 0, 0.2)]), eye="left")
    assert "<td>left</td><td>1</td><td>0.25</td><td>2</td><td>0.50</td><td>4</td>" in html
    assert html.count("<img") == 1


def test_a_recording_without_saccades_at_a_low_rate():
    assert "At 60 Hz, peak velocities" in section(*scanpath([], rate_hz=60))


@pytest.mark.parametrize(
    ("rate_hz", "offset", "words"), [(5, 0, "&lt;gaze&gt;.tsv has 5 samples"), (500, np.nan, "too little")]
)
def test_says_why_there_are_no_events(rate_hz, offset, words):
    time_s, position = scanpath([], rate_hz=rate_hz)
    assert words in section(time_s, position + offset)
