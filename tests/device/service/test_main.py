import json
import sys

import pytest

from arcmin import ArcminError, connect
from arcmin_device.service import main
from tests.support.rig import Bench, DeviceProcess, served, take, until

SETTINGS = 'camera = "sim"\nmode = "dpi"\n[capture]\nfps = 250\ngain = 2\n[regions]\nleft = [1, 2, 30, 40]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_options_beat_the_file_however_an_editor_saved_it(tmp_path, encoding):
    path = tmp_path / "arcmin.toml"
    path.write_bytes(SETTINGS.replace("\n", "\r\n").encode(encoding))
    settings = main.load_settings(main.parse_options(["--fps", "500", "--mode", "pcr"]), path)
    assert (settings.camera, settings.mode, settings.capture.fps, settings.capture.gain) == (
        "sim",
        "pcr",
        500,
        2,
    )
    assert settings.tracking.regions == {"left": (1, 2, 30, 40)}


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("camra = 'sim'", [], "unknown field `camra`"),
        ("[capture]\nfps = 0", [], "fps is 0"),
        ("[ttl]\ninputs = [4]\noutputs = [4]", [], "listed twice"),
        ("mode = ", [], "correct the file"),
        ("", ["--fps", "nan"], "fps is nan"),
        ("", ["--fps", "fast"], "--fps"),
        ("", ["--settings", "missing.toml"], "cannot read the settings file"),
        ("", ["--link", "usb"], "cannot read the address"),
        ("", ["--link", "serial:missing-port"], "no such port"),
        ("", ["--camera", "missing.mp4"], "no camera or file"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(tmp_path, monkeypatch, capsys, text, options, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("arcmin_device.service.main.prepare_process", lambda stop: None)
    (tmp_path / "s.toml").write_text(text)
    usual = ["--settings", "s.toml", "--state", "state", "--link", "tcp://127.0.0.1:0", "--camera", "sim"]
    monkeypatch.setattr(sys, "argv", ["arcmin-device", *usual, *options])
    with pytest.raises(SystemExit, match="2"):
        main.main()
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_with_stay_up_bad_settings_are_reported_over_the_link(tmp_path, arcmin_cli):
    (tmp_path / "s.toml").write_text("camra = 'sim'")
    options = ("--settings", tmp_path / "s.toml", "--state", tmp_path, "--link", "tcp://127.0.0.1:0")
    with DeviceProcess(*options, "--stay-up") as process:
        status = json.loads(arcmin_cli("status", process.address, "--json").out)
        assert status["state"] == "fault" and "camra" in status["fault"] and status["models"] == {}
        refused = arcmin_cli("record", process.address, "--out", tmp_path / "r")
    assert refused.status == 2 and "camra" in refused.err and not (tmp_path / "r").exists()


def test_with_stay_up_a_camera_that_comes_late_is_taken(tmp_path):
    bench = Bench()
    bench.plugged = False
    with pytest.raises(ArcminError, match="unplugged"), served(tmp_path, bench):
        pass
    with served(tmp_path, bench, stay_up=True) as service, connect(service.address) as device:
        until(lambda: "unplugged" in (device.trouble or ""))
        bench.plugged = True
        assert take(device, 2)[-1].status == "ok"
