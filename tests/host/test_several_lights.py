"""The multi-cr mode from frames to gaze: offline, and from a device to a report."""

import json
from pathlib import Path

import cv2
import numpy as np

from arcmin import connect
from arcmin.formats.table import read_table
from arcmin_device.simulation import Pose, Simulator
from arcmin_device.simulation.views import view_for
from tests.support.rig import calibration, take

CUSTOM = Path(__file__).parents[1] / "device/vision/multi_cr/layout_v1.toml"


def test_calibrated_gaze_holds_with_two_lights_hidden_and_the_head_nearer(arcmin_cli, tmp_path):
    frames, features, targets, gaze = (tmp_path / name for name in ("frames", "f.tsv", "t.tsv", "g.tsv"))
    frames.mkdir()
    camera, grid = (
        Simulator(view_for("multi-cr", "house5")),
        [(x, y) for y in (-7, 0, 7) for x in (-10, 0, 10)],
    )
    poses = [*(Pose(*target) for target in grid), Pose(6, -4, head_mm=(0, 0, 25), hidden_lights=(0, 1))]
    for number in range(20 * len(poses)):
        cv2.imwrite(str(frames / f"{number}.bmp"), camera.render(poses[number // 20])[0])
    rows = "".join(f"{start}\t{start + 1}\t{x}\t{y}\n" for start, (x, y) in enumerate(grid))
    targets.write_text("start_s\tend_s\tx_deg\ty_deg\n" + rows)

    options = "--mode", "multi-cr", "--lights", "house5", "--fps", 20
    assert arcmin_cli("track", frames, *options, "--out", features).status == 0
    assert arcmin_cli("calibrate", features, "--targets", targets, "--out", gaze).status == 0
    unseen = read_table(gaze, ["gaze_x", "gaze_y", "cr1_x", "cr_count"])[-20:]
    assert set(unseen["cr_count"]) == {3}
    assert unseen["cr1_x"].is_nan().all()
    assert np.hypot(unseen["gaze_x"].mean() - 6, unseen["gaze_y"].mean() + 4) < 0.15


def test_a_device_takes_a_layout_file_and_its_names_reach_the_recording_and_the_report(arcmin_cli, tmp_path):
    recording, table, report = (tmp_path / name for name in ("recording", "out.tsv", "report.html"))
    with connect("sim", fps=50) as device:
        device.set_mode("multi-cr", lights=CUSTOM)
        device.set_calibration(calibration(mode="multi-cr"))
        with device.record(recording):
            device.show_target(0, 0)
            take(device, 100)
        assert any("geometry alone" in warning for warning in device.status.warnings)
    assert arcmin_cli("export", recording, "--format", "tsv", "--out", table).status == 0
    samples = read_table(table, ["gaze_x", "cr1_y", "cr4_y", "cr_count"])
    whole = samples.filter(samples["cr_count"] == 4)
    assert len(whole) > 50
    assert whole["gaze_x"].is_finite().all()
    assert (whole["cr4_y"] < whole["cr1_y"] - 10).all()
    result = arcmin_cli("quality", recording, "--report", report, "--json")
    assert json.loads(result.out)["targets"]
    assert report.stat().st_size > 1000
