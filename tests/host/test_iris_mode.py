"""Iris mode from frames to gaze: offline, and from a device to a report."""

import json

import cv2
import numpy as np
import pytest

from arcmin import connect
from arcmin.formats.table import read_table
from arcmin.formats.tsv import write_table
from arcmin_device.simulation import Pose, Simulator
from tests.support.rig import calibration, take


def test_both_eyes_of_a_face_are_tracked_with_their_skin(arcmin_cli, tmp_path):
    (tmp_path / "frames").mkdir()
    simulator = Simulator("face")
    for number in range(8):
        pose = Pose(torsion_deg=0.1 * number, head_mm=(0.1 * number, 0, 0))
        cv2.imwrite(str(tmp_path / f"frames/{number}.bmp"), simulator.render(pose)[0])
    options = ("--mode", "iris", "--binocular", "--fps", 25, "--json", "--overlay", tmp_path / "o.mp4")
    result = arcmin_cli("track", tmp_path / "frames", *options, "--out", tmp_path / "f.tsv")
    assert json.loads(result.out)["eyes"]["left"]["iris_rms_s2s_px"] == pytest.approx(1.2, abs=0.05)
    last = read_table(tmp_path / "f.tsv", ["iris_x", "head_x", "signal_x", "torsion_deg"])[-2:]
    found = last.select("iris_x", "head_x", "signal_x", "torsion_deg").to_numpy()
    assert found == pytest.approx(np.array([[8.4, 8.4, 0, 0.7]] * 2), abs=0.1)


def test_a_table_with_only_the_iris_columns_is_calibrated(arcmin_cli, tmp_path):
    places = np.array([(x, y) for y in (-4.0, 0, 4) for x in (-5.0, 0, 5)])
    gaze = np.repeat(places, 100, axis=0)
    iris = gaze * (-3, 3) + np.random.default_rng(0).normal(0, 0.01, gaze.shape)
    starts_s = np.arange(9.0)
    write_table(
        tmp_path / "f.tsv", {"time_s": np.arange(900) / 100, "iris_x": iris[:, 0], "iris_y": iris[:, 1]}
    )
    targets = {"start_s": starts_s, "end_s": starts_s + 1, "x_deg": places[:, 0], "y_deg": places[:, 1]}
    write_table(tmp_path / "t.tsv", targets)
    arcmin_cli("calibrate", tmp_path / "f.tsv", "--targets", tmp_path / "t.tsv", "--out", tmp_path / "g.tsv")
    table = read_table(tmp_path / "g.tsv", ["gaze_x", "gaze_y"])
    assert table.select("gaze_x", "gaze_y").to_numpy() == pytest.approx(gaze, abs=0.02)


def test_a_device_streams_the_fused_signal_into_a_recording_events_and_a_report(arcmin_cli, tmp_path):
    recording = tmp_path / "recording"
    with connect("sim", fps=40, mode="iris", fusion=True) as device:
        device.set_calibration(calibration(gain=0.7, mode="iris"))
        with device.record(recording):
            device.show_target(0, 0)
            take(device, 80)
    arcmin_cli("export", recording, "--format", "tsv", "--out", tmp_path / "out.tsv")
    table = read_table(tmp_path / "out.tsv", ["gaze_x", "signal_x", "pupil_x", "cr_x", "torsion_deg"])
    good = table.filter(table["status"] == "ok")
    assert len(good) > 40 and good["torsion_deg"].abs().max() < 0.5
    assert np.allclose(good["gaze_x"], 0.7 * good["signal_x"], atol=1e-3)
    assert np.nanmedian(np.abs(good["signal_x"] - (good["pupil_x"] - good["cr_x"]))) < 0.1
    assert arcmin_cli("events", recording, "--out", tmp_path / "events.tsv").status == 0
    result = arcmin_cli("quality", recording, "--report", tmp_path / "report.html", "--json")
    assert json.loads(result.out)["targets"] and "torsion" in (tmp_path / "report.html").read_text()
