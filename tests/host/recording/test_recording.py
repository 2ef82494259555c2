import errno
import json
import shutil
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from arcmin import ArcminError, connect
from arcmin.recording import Recording, is_recording, writer
from tests.support.rig import PATIENCE_S, calibration, fresh, served, take, until

FROZEN = Path(__file__).parent / "version1"


@pytest.fixture
def device(tmp_path):
    with served(tmp_path / "state") as service, connect(service.address, timeout_s=PATIENCE_S) as device:
        yield device


def test_version_1_still_reads():
    recording = Recording(FROZEN)
    assert is_recording(FROZEN) and not is_recording(FROZEN.parent)
    assert recording.complete and recording.simulated and (recording.mode, recording.fps) == ("pcr", 100)
    table = recording.samples
    assert table.columns == [
        *("frame", "time_s", "status", "confidence", "pupil_x", "pupil_y", "pupil_major", "pupil_minor"),
        *("pupil_angle", "cr_x", "cr_y", "gaze_x", "gaze_y", "processing_ms"),
    ]
    assert table["frame"].to_list() == list(range(10, 22))
    assert table["status"].to_list() == ["ok"] * 3 + ["dropped"] * 2 + ["ok"] * 3 + ["dropped"] + ["ok"] * 3
    assert table["time_s"].to_numpy() == pytest.approx(5.005 + np.arange(12) / 100)
    assert table.row(-1, named=True)["gaze_x"] == 22 and np.isnan(table["gaze_x"][0])
    assert (recording.lost_frames, recording.lost_packets) == (2, 1)
    assert recording.messages.row(0)[:2] == (5.02, "trial 1\tstart")
    assert recording.targets.rows() == [(5.03, 5.08, 4, -2, 0, 0, "fixation", 1)]
    assert recording.ttl.rows() == [(5.04, 17, "in", 1)]


@settings(max_examples=25)
@given(st.data())
def test_a_recording_cut_or_damaged_anywhere_gives_only_true_rows_and_says_so(tmp_path_factory, data):
    folder = shutil.copytree(FROZEN, tmp_path_factory.mktemp("cut") / "r")
    content = bytearray((folder / "samples.bin").read_bytes())
    place = data.draw(st.integers(2, len(content) - 2))
    if data.draw(st.booleans()):
        del content[place:]
    else:
        content[place] ^= data.draw(st.integers(1, 255))
    (folder / "samples.bin").write_bytes(content)
    whole = Recording(FROZEN)
    try:
        recording = Recording(folder)
    except ArcminError as error:
        assert "holds no samples" in str(error)
        return
    kept = recording.samples.filter(status="ok")
    assert_frame_equal(kept, whole.samples.join(kept, on="frame", how="semi").select(kept.columns))
    assert not recording.complete and any("9 frames were written" in text for text in recording.warnings)
    assert recording.samples["frame"].to_list() == whole.samples["frame"].to_list()


def test_other_versions_and_missing_files_are_refused(tmp_path):
    folder = shutil.copytree(FROZEN, tmp_path / "r")
    (folder / "recording.json").write_text('{"version": 2}')
    with pytest.raises(ArcminError, match="format version 2, not 1; update"):
        Recording(folder)
    (folder / "samples.bin").unlink()
    with pytest.raises(ArcminError, match=r"has no samples\.bin"):
        Recording(folder)


def test_a_torn_last_entry_is_ignored_and_a_damaged_one_reported(tmp_path):
    folder = shutil.copytree(FROZEN, tmp_path / "r")
    entries = (folder / "entries.jsonl").read_text()
    (folder / "entries.jsonl").write_text(entries.replace('"type":"ttl"', "?")[:-9])
    recording = Recording(folder)
    assert recording.frames == 9 and recording.ttl.is_empty()
    assert recording.warnings[0].startswith("1 line(s)") and "was not closed" in recording.warnings[1]


def test_messages_are_never_dropped_merged_or_changed(device, tmp_path):
    odd = ["", "same", "same", "a\tb\nc\r\n", "=1+1", "blå 👁\u2028", "\0", "x" * 65_536]

    def chatter(name):
        for number in range(500):
            device.message(f"{name} {number}")

    with device.record(tmp_path / "r"):
        times_s = [device.message(text) for text in odd]
        threads = [threading.Thread(target=chatter, args=name) for name in "ab"]
        for step in (threading.Thread.start, threading.Thread.join):
            list(map(step, threads))
        for bad in ("x" * 65_537, "\ud800", 5):
            with pytest.raises(ArcminError):
                device.message(bad)
        fresh(device, 0.03)
    messages = Recording(tmp_path / "r").messages
    assert messages.select("time_s", "text").rows()[: len(odd)] == list(zip(times_s, odd, strict=True))
    assert [text for text in messages["text"] if text.startswith("b ")] == [f"b {n}" for n in range(500)]
    assert len(messages) == 1000 + len(odd) == messages["time_s"].n_unique()


def test_gaze_can_be_recomputed_from_what_is_stored(device, tmp_path):
    with device.record(tmp_path / "r"):
        for gain in (None, 1.0, 3.0, None):
            device.set_calibration(gain and calibration(gain))
            fresh(device, 0.03)
    recording = Recording(tmp_path / "r")
    assert set(recording.samples["gaze_x"].round().drop_nans()) == {-10, -30}
    assert_frame_equal(recording.recompute_gaze(), recording.samples, abs_tol=1e-4)
    assert recording.recompute_gaze(calibration(2.0))["gaze_x"].to_numpy() == pytest.approx(-20, abs=0.5)
    assert recording.models == device.setup.models and len(recording.clock) >= 1


def test_a_target_already_shown_is_in_the_recording_and_each_lasts_until_the_next(device, tmp_path):
    shown_s = device.show_target(1, 0, vx_deg_s=10)
    with device.record(tmp_path / "r"):
        second_s, off_s = device.show_target(5, 5, kind="drift", target_id=7), device.hide_target()
        device.set_luminance(0.25)
        last_s = device.show_target(0, 0)
        fresh(device, 0.03)
    recording = Recording(tmp_path / "r")
    start_s = recording.start_s
    assert recording.targets.rows() == [
        (start_s, second_s, pytest.approx(1 + 10 * (start_s - shown_s)), 0, 10, 0, "", 8),
        (second_s, off_s, 5, 5, 0, 0, "drift", 7),
        (last_s, recording.end_s, 0, 0, 0, 0, "", 9),
    ]
    assert recording.luminance["luminance"].to_list() == [0.25]


def test_record_takes_exactly_the_seconds_asked_and_never_overwrites(device, tmp_path, arcmin_cli):
    result = arcmin_cli("record", device.name, "--out", tmp_path / "r", "--seconds", 0.3, "--json")
    assert json.loads(result.out)["frames"] == len(Recording(tmp_path / "r").samples) == 30
    before = {path: path.read_bytes() for path in (tmp_path / "r").iterdir()}
    again = arcmin_cli("record", device.name, "--out", tmp_path / "r", "--seconds", 0.1)
    assert again.status == 2 and "never overwrites" in again.err
    assert before == {path: path.read_bytes() for path in (tmp_path / "r").iterdir()}
    for seconds in ("0", "-1", "nan"):
        assert arcmin_cli("record", device.name, "--out", tmp_path / "s", f"--seconds={seconds}").status == 2
    with pytest.raises(ArcminError, match="cannot record to"):
        device.start_recording(tmp_path / "r/samples.bin/inside")
    with mock.patch.object(writer, "write_atomic", side_effect=OSError(errno.ENOSPC, "No space left")):
        assert "No space left" in arcmin_cli("record", device.name, "--out", tmp_path / "s").err
    assert device.recording is None and list((tmp_path / "s").iterdir()) == []
    until(lambda: not device.status.recording)


def test_samples_reach_the_files_without_any_closing(device, tmp_path):
    """What a kill can take is what waits for the next write."""
    device.start_recording(tmp_path / "r")
    fresh(device, 0.03)
    frame = take(device, 1)[0].frame
    until(lambda: (tmp_path / "r/samples.bin").stat().st_size)
    until(lambda: Recording(tmp_path / "r").samples["frame"][-1] >= frame)
    assert writer.WRITE_S + writer.SYNC_S < 1


def test_a_full_disk_is_a_clear_error_and_leaves_the_recording_readable(device, tmp_path, arcmin_cli):
    room = [4000]

    class Cramped(writer.FileIO):
        def write(self, content):
            if not room[0]:
                raise OSError(errno.ENOSPC, "No space left on device")
            written = super().write(content[: room[0]])
            room[0] -= written
            return written

    with mock.patch.object(writer, "FileIO", Cramped), mock.patch.object(writer, "_BLOCK_BYTES", 200):
        result = arcmin_cli("record", device.name, "--out", tmp_path / "r")
    assert result.status == 2 and "the disk is full" in result.err and len(result.err.splitlines()) == 1
    recording = Recording(tmp_path / "r")
    assert recording.frames > 10 and not recording.complete and set(recording.samples["status"]) == {"ok"}
    until(lambda: not device.status.recording)


def test_a_device_that_never_comes_back_leaves_dropped_rows_to_the_end(tmp_path):
    with served(tmp_path / "state") as service:
        device = connect(service.address, timeout_s=PATIENCE_S)
        device.start_recording(tmp_path / "r")
        fresh(device, 0.03)
    gone_s = device.now()
    until(lambda: device.now() > gone_s + 0.2 and not device.connected)
    assert device.stop_recording().cut_short
    device.close()
    recording = Recording(tmp_path / "r")
    assert recording.lost_frames >= 20 and recording.samples["status"][-1] == "dropped"
    assert 0 < recording.end_s - recording.samples["time_s"][-1] <= 0.0101
