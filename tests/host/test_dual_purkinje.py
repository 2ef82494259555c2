"""The dual-Purkinje mode from frames to gaze: offline, and from a device to a report."""

import json

import cv2
import numpy as np

from arcmin import connect
from arcmin.formats.table import read_table
from arcmin_device.simulation import Pose, Simulator
from tests.support.rig import calibration, take


def test_frames_are_tracked_and_calibrated_to_gaze(arcmin_cli, tmp_path):
    (tmp_path / "frames").mkdir()
    simulator = Simulator("dpi")
    targets = [(x, y) for y in (-4, 0, 4) for x in (-5, 0, 5)]
    for number, (x, y) in enumerate(np.repeat([*targets, (2.5, -1.5)], 40, axis=0).tolist()):
        cv2.imwrite(str(tmp_path / f"frames/{number}.bmp"), simulator.render(Pose(x, y, pupil_mm=6.0))[0])
    rows = "".join(f"{start}\t{start + 1}\t{x}\t{y}\n" for start, (x, y) in enumerate(targets))
    (tmp_path / "targets.tsv").write_text("start_s\tend_s\tx_deg\ty_deg\n" + rows)

    features, gaze = tmp_path / "features.tsv", tmp_path / "gaze.tsv"
    assert (
        arcmin_cli("track", tmp_path / "frames", "--mode", "dpi", "--fps", 40, "--out", features).status == 0
    )
    assert arcmin_cli("calibrate", features, "--targets", tmp_path / "targets.tsv", "--out", gaze).status == 0
    table = read_table(gaze, ["gaze_x", "gaze_y"])
    assert set(table["status"]) == {"ok"}
    unseen = table[-40:]
    assert np.hypot(unseen["gaze_x"].mean() - 2.5, unseen["gaze_y"].mean() + 1.5) < 1 / 60


def test_a_device_streams_p4_and_its_gaze_into_a_recording_and_a_report(arcmin_cli, tmp_path):
    with connect("sim", fps=50) as device:
        device.set_mode("dpi")
        device.set_calibration(calibration(gain=0.1, mode="dpi"))
        with device.record(tmp_path / "recording"):
            device.show_target(0, 0)
            take(device, 100)
    assert (
        arcmin_cli("export", tmp_path / "recording", "--format", "tsv", "--out", tmp_path / "out.tsv").status
        == 0
    )
    table = read_table(tmp_path / "out.tsv", ["gaze_x", "p4_x", "cr_x"])
    good = table.filter(table["status"] == "ok")
    assert len(good) > 50
    assert np.allclose(good["gaze_x"], 0.1 * (good["p4_x"] - good["cr_x"]), atol=1e-3)
    result = arcmin_cli("quality", tmp_path / "recording", "--report", tmp_path / "report.html", "--json")
    assert json.loads(result.out)["targets"] and (tmp_path / "report.html").stat().st_size > 1000
