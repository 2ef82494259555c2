"""What the board can tell about itself, for `arcmin doctor`."""

import os
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from arcmin_device.link.messages import Finding

HOT_C = 80.0
MIN_FREE_BYTES = 40 * 2**20
_POWER = "give it a 5 V supply of its own: 3 A for a Pi 4, 5 A for a Pi 5"
_COOLING = "fit a heat sink or a fan"


def check_board(state: Path, root: Path = Path("/")) -> list[Finding]:
    return [*check_throttling(root), *_check_temperature(root), _check_storage(state)]


def check_throttling(root: Path) -> list[Finding]:
    """Bits of the Pi's firmware: 0 under-voltage, 1 to 3 slowed down, and from 16 the same since boot."""
    flags = _throttling_flags(root)
    if flags is None:
        return []
    for mask, detail, cure in (
        (0x1, "the supply voltage is too low", _POWER),
        (0xE, "the CPU is slowed", _COOLING),
    ):
        if flags & mask:
            return [Finding("throttling", "problem", detail, cure)]
    if flags & 0x10000:
        return [Finding("throttling", "warning", "the supply voltage has dipped since boot", _POWER)]
    if flags & 0xE0000:
        return [Finding("throttling", "warning", "the CPU has been slowed since boot", _COOLING)]
    return [Finding("throttling", "ok", "none since boot")]


def _throttling_flags(root: Path) -> int | None:
    for path in root.glob("sys/devices/platform/soc*/*firmware/get_throttled"):
        with suppress(OSError, ValueError):
            return int(path.read_text(), 16)
    if program := shutil.which("vcgencmd"):
        with suppress(OSError, ValueError, subprocess.SubprocessError):
            answer = subprocess.run([program, "get_throttled"], capture_output=True, text=True, timeout=2)
            return int(answer.stdout.partition("=")[2], 16)
    return None


def _check_temperature(root: Path) -> list[Finding]:
    try:
        celsius = int((root / "sys/class/thermal/thermal_zone0/temp").read_text()) / 1000
    except (OSError, ValueError):
        return []
    if celsius >= HOT_C:
        return [Finding("temperature", "warning", f"{celsius:.0f} °C, where boards slow down", _COOLING)]
    return [Finding("temperature", "ok", f"{celsius:.0f} °C")]


def _check_storage(state: Path) -> Finding:
    if not os.access(state, os.W_OK):
        return Finding("storage", "problem", f"{state} cannot be written", "check its owner and the card")
    free = shutil.disk_usage(state).free
    detail = f"{free // 2**20} MiB free for calibrations and models"
    if free < MIN_FREE_BYTES:
        return Finding("storage", "warning", detail, f"free some space in {state}")
    return Finding("storage", "ok", detail)
