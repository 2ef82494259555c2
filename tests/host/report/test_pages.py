import re

import numpy as np
import pytest

from arcmin.report.plots import Series
from tests.support.gaze_files import as_gaze, save, tracker


def headings(page):
    return re.findall(r"<h2>(.*?)</h2>", page)


def assert_self_contained(page):
    assert all(link.startswith("data:image/png") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<script" not in page


def test_quality_report_of_a_simulated_table_with_every_modes_signals(arcmin_cli, tmp_path):
    gaze = tracker(250, 0, 6)
    x = gaze.eyes["mono"].x
    signals = {f"{name}_{axis}": x + 1 for name in ("cr1", "cr2", "p4", "iris") for axis in "xy"}
    status = ["<i>"] + ["ok"] * (len(x) - 1)
    source = save(
        tmp_path / "a&b.tsv",
        gaze,
        **signals,
        torsion_deg=x,
        pupil_x=x * np.nan,
        pupil_y=x,
        simulated=x * 0 + 1,
        status=status,
    )
    (targets := tmp_path / "targets.tsv").write_text(
        "start_s\tend_s\tx_deg\ty_deg\tkind\n1\t2\t0\t0\t<script>\n"
    )
    assert arcmin_cli("quality", source, "--targets", targets, "--report", tmp_path / "r.html").status == 0
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert_self_contained(page)
    assert headings(page)[:5] == ["Gaze", "Targets", "Raw signals", "Noise spectrum", "Eye movements"]
    assert all(
        word in page for word in ("Simulated data", "a&amp;b.tsv", ">P4<", ">CR2<", ">iris<", ">torsion<")
    )
    assert "<i>" not in page


@pytest.mark.parametrize(
    "content",
    [
        "time_s\tgaze_x\tgaze_y\n0\t1\t1\n",
        "time_s\tgaze_x\tgaze_y\n" + "".join(f"{n / 100}\tn/a\tn/a\n" for n in range(99)),
        "time_s\tstatus\tpupil_x\tpupil_y\n" + "".join(f"{n}\tno_pupil\tn/a\tn/a\n" for n in range(9)),
        "time_s\tstatus\tpupil_x\tpupil_y\n" + "".join(f"{n / 5}\tno_cr\t1\t1\n" for n in range(99)),
    ],
    ids=["one sample", "all missing", "no eye", "never moves"],
)
@pytest.mark.filterwarnings("error")
def test_a_poor_recording_still_gets_a_report(arcmin_cli, tmp_path, content):
    (source := tmp_path / "a.tsv").write_text(content)
    assert arcmin_cli("quality", source, "--report", tmp_path / "r.html").status == 0
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Simulated" not in page
    assert not re.search(r">\s*nan\b", page)


def test_comparison_report(arcmin_cli, tmp_path):
    a, b = save(tmp_path / "a.tsv", tracker(250, 0, 8)), save(tmp_path / "b.tsv", tracker(120, 0, 8, 100))
    result = arcmin_cli("compare", a, b, "--also", a, "--report", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert_self_contained(page)
    assert headings(page)[:4] == ["Quality of each", "Side by side", "Disagreement", "Alignment"]
    assert re.search(r"time_B = .*", result.out)[0] in page
    assert ">A2<" in page


@pytest.mark.parametrize("count", [2000, 200_000])
def test_a_plotted_line_keeps_spikes_and_does_not_bridge_gaps(count):
    time_s = np.delete(np.linspace(0, 100, count), slice(count // 2, count * 6 // 10))
    x = np.zeros(len(time_s))
    x[123] = 9
    times, values = Series("", as_gaze(time_s, x, x).eyes["mono"], x, x).line(x, (0, 100))
    assert np.nanmax(values) == 9
    assert len(values) <= 10_000
    assert np.nanmax(np.diff(times + 0 * values)) < 0.1
