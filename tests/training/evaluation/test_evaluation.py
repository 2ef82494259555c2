import json

import cv2
import numpy as np
import pytest

from arcmin_training.evaluation import moved, synthetic
from tests.support.drawn import draw_eye


def test_the_bound_agrees_with_the_formula_for_a_gaussian_spot():
    y, x = np.indices((41, 41)) - 20.0

    def light(offset):
        return 100 * np.exp(-((x - offset[0]) ** 2 + (y - offset[1]) ** 2) / 18)

    per_axis = 5 / 100 * np.sqrt(2 / np.pi)
    assert synthetic.bound_px(light, 2, 5) == pytest.approx(np.sqrt(2) * per_axis, rel=0.02)


def test_a_shift_moves_the_centroid_by_just_that():
    frame = np.zeros((21, 21), np.uint8)
    frame[9:12, 10] = 200
    moments = cv2.moments(moved.shifted(frame, 0.3, -0.85))
    assert (moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]) == pytest.approx(
        (10.3, 9.15), abs=1e-4
    )


def test_the_grid_is_the_papers():
    assert len(synthetic.conditions(np.random.default_rng(0), None)) == 9 * 5 * 10 * 8 * 10


def test_the_shipped_networks_meet_their_targets_on_the_papers_images(arcmin_cli, tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), draw_eye(150, 120))
    cv2.imwrite(str(tmp_path / "am.png"), cv2.circle(np.zeros((240, 320), np.uint8), (150, 120), 30, 255, -1))
    options = "--conditions", 720, "--steps", 1, "--no-float", "--stills", tmp_path, "--json"
    result = json.loads(arcmin_cli("evaluate", "--out", tmp_path / "out", *options).out)
    cr = result["cr"]["mean_error_px"]
    assert cr["int8"] <= 0.5 * cr["threshold"]
    for name in ("pupil", "pupil_with_cr_on_edge"):
        assert result[name]["mean_error_px"]["int8"] <= 0.04
    assert all(result[name]["failures"]["int8"] == 0 for name in ("cr", "pupil", "pupil_with_cr_on_edge"))
    assert result["within_2_px"][str(tmp_path)]["int8"] == 1
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "cr.tsv",
        "pupil.tsv",
        "cr.png",
        "detection.png",
    }
