import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

from arcmin.formats.read import read_gaze
from tests.support.gaze_files import SCREEN, SCREEN_TEXT


def test_every_asc_file_has_its_expected_counts_and_means(data, arcmin_cli):
    expectations = json.loads((data / "logs/expected.json").read_text())
    renamed = {"sample_lines": "samples", "input_lines": "inputs", "msg_lines": "messages"}
    per_eye = {"missing": "missing", "mean_valid_x": "mean_x", "mean_valid_y": "mean_y"}
    for name, expected in expectations.items():
        found = json.loads(arcmin_cli("inspect", data / "logs" / name, "--json").out)
        assert (list(found["eyes"]), found["problems"]) == (expected.pop("eyes"), []), name
        for key, value in expected.items():
            if key in per_eye:
                assert {eye: row[per_eye[key]] for eye, row in found["eyes"].items()} == approx(
                    value, abs=1e-5
                ), name
            else:
                assert found[renamed.get(key, key)] == value, (name, key)
    assert len(expectations) == len(list(data.glob("logs/*/*.asc"))) > 0
    print(f"{len(expectations)} of {len(expectations)} ASC files match")


def test_an_edf_file_reads_like_its_asc_on_the_trackers_clock(data):
    pytest.importorskip("eyelinkio")
    edf, asc = (read_gaze(data / f"logs/asc-edf-syelink/left_eye.{kind}", SCREEN) for kind in ("edf", "asc"))
    ours, theirs = edf.eyes["left"], asc.eyes["left"]
    assert_array_equal(ours.time_s, theirs.time_s)
    assert_allclose(
        [ours.x, ours.y, ours.pupil, ours.x_deg], [theirs.x, theirs.y, theirs.pupil, theirs.x_deg], atol=1e-3
    )
    assert (ours.blocks, edf.ttl, edf.validations, edf.filter_levels) == (
        theirs.blocks,
        asc.ttl,
        asc.validations,
        [2],
    )
    assert [message.time_s for message in edf.messages] == [message.time_s for message in asc.messages]
    assert [event[:4] for event in edf.events] == [event[:4] for event in asc.events]
    print(f"EDF and ASC agree over {np.ptp(ours.time_s):.1f} s; eyelinkio's own times span 140.6 s")


@pytest.mark.parametrize("name", ["edf-eyelinkio/test_raw_binocular.edf", "edf-eyelinkreader/example.edf"])
def test_edf_positions_equal_eyelinkios(data, name):
    eyelinkio = pytest.importorskip("eyelinkio")
    gaze, peer = read_gaze(data / "logs" / name), eyelinkio.read_edf(data / "logs" / name)
    for eye, trace in gaze.eyes.items():
        row = peer["info"]["sample_fields"].index(f"xpos_{eye}" if len(gaze.eyes) == 2 else "xpos")
        assert_allclose(trace.x, peer["samples"][row], atol=1e-3)
    assert not gaze.problem_count


def test_measures_equal_etdqualitizers(data, arcmin_cli):
    folder, worst = data / "logs/etdqualitizer", {}
    names = {
        "accuracy_deg": "accuracy",
        "rms_s2s_deg": "rms_s2s",
        "std_deg": "std",
        "bcea_deg2": "bcea",
        "data_loss_percent": "data_loss",
        "effective_rate_hz": "effective_frequency",
    }
    for name, expected in json.loads((folder / "expected_metrics.json").read_text())["files"].items():
        result = arcmin_cli("quality", folder / name, "--screen", SCREEN_TEXT, "--window-ms", 0, "--json")
        found = {(row["eye"], row["target_id"]): row for row in json.loads(result.out)["targets"]}
        assert len(found) == len(expected)
        for row in expected:
            for ours, theirs in names.items():
                error = abs(found[row["eye"], row["target_id"]][ours] - row[theirs]) / (row[theirs] or 1)
                worst[ours] = max(worst.get(ours, 0), error)
    print(
        "largest relative difference from ETDQualitizer:",
        {key: f"{value:.0e}" for key, value in worst.items()},
    )
    assert max(worst.values()) < 0.01
