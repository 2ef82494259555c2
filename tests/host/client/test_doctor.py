import json
import os
import pwd

import pytest
from msgspec.structs import replace

from arcmin.client import doctor
from arcmin_device.service import health
from tests.support.rig import Bench, served, until


def put(root, name, text=""):
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_text(text)
    return root / name


def faults(findings):
    assert all(finding.cure for finding in findings if finding.level != "ok")
    return {finding.check: finding.level for finding in findings if finding.level != "ok"}


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """Two healthy reports, three seconds apart."""
    with served(tmp_path_factory.mktemp("state")) as service:
        before = replace(
            service.control.status(), uptime_s=10.0, frames=1000, lost_frames=0, reached_fps=100.0
        )
    return before, replace(before, uptime_s=13.0, frames=1300, processing_ms=1.0, tracked_share=1.0)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, {}),
        ({"frames": 1200, "lost_frames": 100}, {"frame rate": "problem", "drops": "problem"}),
        ({"processing_ms": 9.5}, {"processing": "warning"}),
        ({"tracked_share": 0.0}, {"eye": "warning"}),
        ({"camera_reopenings": 2}, {"camera": "warning"}),
        ({"wants_realtime": True}, {"priority": "warning"}),
        ({"fault": "it is unplugged; plug it in"}, {"camera": "problem"}),
        ({"warnings": ("no GPIO chip; set one",)}, {"device": "warning"}),
    ],
)
def test_each_fault_of_capture_has_a_cure(reports, change, expected):
    assert faults(doctor.check_capture(reports[0], replace(reports[1], **change))) == expected


@pytest.mark.parametrize(
    ("flags", "level", "cure"),
    [
        ("0", "ok", ""),
        ("50005", "problem", "supply"),
        ("4", "problem", "fan"),
        ("50000", "warning", "supply"),
    ],
)
def test_throttling(tmp_path, flags, level, cure):
    put(tmp_path, "sys/devices/platform/soc/soc:firmware/get_throttled", flags)
    put(tmp_path, "sys/class/thermal/thermal_zone0/temp", "84000\n")
    throttling, temperature = health.check_heat_and_power(tmp_path)
    assert throttling.level == level and cure in throttling.cure and temperature.level == "warning"


def test_a_camera_that_the_service_may_not_open(tmp_path):
    user = next(user for user in pwd.getpwall() if user.pw_uid not in (0, os.geteuid())).pw_name
    node = put(tmp_path, "dev/video0")
    for mode, expected in ((0o600, {"permissions": "warning"}), (0o666, {})):
        node.chmod(mode)
        assert faults(health.check_permissions(tmp_path, user)) == expected


def test_modem_manager_without_the_rule(tmp_path):
    port = f"serial:{put(tmp_path, 'dev/ttyACM0')}"
    put(tmp_path, "proc/12/comm", "ModemManager\n")
    assert faults(doctor.check_port(port, tmp_path)) == {"ModemManager": "warning"}
    put(tmp_path, "etc/udev/rules.d/70-arcmin.rules")
    assert faults(doctor.check_port(port, tmp_path)) == {}


def test_on_the_board_it_reads_what_the_service_reports(tmp_path, monkeypatch):
    (tmp_path / "run/arcmin").mkdir(parents=True)
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path / "run/arcmin"))
    assert doctor.is_board(tmp_path)
    assert faults(doctor.check_this_board(0, tmp_path)) == {"service": "problem", "link": "warning"}
    put(tmp_path, "sys/class/udc/dwc2/state", "configured\n")
    put(tmp_path, "dev/ttyGS0").chmod(0o666)
    bench = Bench()
    bench.plugged = False
    with served(tmp_path / "state", bench, stay_up=True):
        until((tmp_path / "run/arcmin/status.json").exists)
        findings = doctor.check_this_board(0, tmp_path)
    assert faults(findings) == {"camera": "problem"}
    assert (findings[1].detail, findings[1].cure) == ("the camera is unplugged", "plug it in")


def test_the_command_checks_a_device_and_fails_without_one(tmp_path, arcmin_cli):
    with served(tmp_path) as service:
        report = json.loads(arcmin_cli("doctor", service.address, "--seconds", 1, "--json").out)
    levels = {check["check"]: check["level"] for check in report["checks"]}
    assert {"clock", "frame rate", "storage"} < set(levels)
    assert [levels[name] for name in ("installation", "link", "camera", "drops")] == ["ok"] * 4
    result = arcmin_cli("doctor", f"serial:{tmp_path}/none")
    assert result.status == 1 and "cure: check its name and the cable" in result.out
