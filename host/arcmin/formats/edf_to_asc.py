"""The helper process of `edf.py`: writes an EDF file's content as ASC text, on the tracker's own clock.

eyelinkio's reader replaces the time stamps by sample numbers, so this calls its bindings directly.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

NO_LIBRARY = 3

_SAMPLE, _RECORDING, _MESSAGE, _BUTTON, _INPUT = 200, 30, 24, 25, 28
_EVENTS = {4: b"EBLINK", 6: b"ESACC", 8: b"EFIX"}
_HALF_MS = 0x0002
_HAS_GAZE, _HAS_HREF = 0x0400, 0x0800
_MISSING = 32767


def _lines(api: Any, edf: Any) -> Iterator[bytes]:
    preamble = ctypes.create_string_buffer(api.edf_get_preamble_text_length(edf) + 2)
    api.edf_get_preamble_text(edf, preamble, len(preamble) - 1)
    for line in preamble.value.splitlines():
        yield b"** " + line.lstrip(b"* ")
    eyes: list[int] = []
    fields, resolution = ("gx", "gy"), [0.0, 0.0, 0]
    while kind := api.edf_get_next_data(edf):
        item = api.edf_get_float_data(edf).contents
        if kind == _SAMPLE:
            sample = item.fs
            x, y, pupil = getattr(sample, fields[0]), getattr(sample, fields[1]), sample.pa
            line = b"%.1f" % (sample.time + 0.5 * bool(sample.flags & _HALF_MS))
            for eye in eyes:
                size = pupil[eye] if abs(x[eye]) < _MISSING else 0  # as EDF2ASC has it
                line += b"\t%.4f\t%.4f\t%.1f" % (x[eye], y[eye], size)
            if 0 < sample.rx < _MISSING and 0 < sample.ry < _MISSING:
                resolution = [resolution[0] + sample.rx, resolution[1] + sample.ry, resolution[2] + 1]
            yield line
        elif kind == _RECORDING and item.rec.state:
            record = item.rec
            eyes, resolution = [eye for eye in (0, 1) if record.eye & (1 << eye)], [0.0, 0.0, 0]
            unit = (
                b"GAZE" if record.sflags & _HAS_GAZE else b"HREF" if record.sflags & _HAS_HREF else b"PUPIL"
            )
            fields = {b"GAZE": ("gx", "gy"), b"HREF": ("hx", "hy"), b"PUPIL": ("px", "py")}[unit]
            names = b" ".join((b"LEFT", b"RIGHT")[eye] for eye in eyes)
            yield b"START %d %s" % (record.time, names)
            yield b"PUPIL DIAMETER" if record.pupil_type else b"PUPIL AREA"
            yield b"SAMPLES %s %s RATE %f FILTER %d" % (unit, names, record.sample_rate, record.filter_type)
        elif kind == _RECORDING:
            count = resolution[2] or 1
            yield b"END %d RES %f %f" % (item.rec.time, resolution[0] / count, resolution[1] / count)
        else:
            yield from _event_lines(kind, item.fe)


def _event_lines(kind: int, event: Any) -> Iterator[bytes]:
    if kind == _MESSAGE:
        text = b""
        if event.message:
            content = event.message.contents
            text = ctypes.string_at(ctypes.addressof(content) + 2, max(content.len, 0))
        yield b"MSG %d %s" % (event.sttime, b" ".join(text.partition(b"\0")[0].splitlines()))
    elif kind == _INPUT:
        yield b"INPUT %d %d" % (event.sttime, event.input)
    elif kind == _BUTTON:
        for button in range(8):  # the high byte says which buttons changed, the low byte their states
            if event.buttons >> (8 + button) & 1:
                yield b"BUTTON %d %d %d" % (event.sttime, button + 1, event.buttons >> button & 1)
    elif kind in _EVENTS:
        line = b"%s %s %d %d ." % (_EVENTS[kind], b"R" if event.eye else b"L", event.sttime, event.entime)
        yield line + b" . . . . %f %f" % (_amplitude_deg(event), event.pvel) if kind == 6 else line


def _amplitude_deg(event: Any) -> float:
    x_px_per_deg, y_px_per_deg = (event.supd_x + event.eupd_x) / 2, (event.supd_y + event.eupd_y) / 2
    positions = (event.gstx, event.gsty, event.genx, event.geny)
    if not (x_px_per_deg > 0 and y_px_per_deg > 0 and all(abs(value) < _MISSING for value in positions)):
        return float("nan")
    return abs(complex((event.genx - event.gstx) / x_px_per_deg, (event.geny - event.gsty) / y_px_per_deg))


def main(source: str, destination: str) -> int:
    try:
        from eyelinkio.edf import _edf2py as api
    except (OSError, AssertionError):
        return NO_LIBRARY
    error = ctypes.c_int(0)
    edf = api.edf_open_file(os.fsencode(source), 2, 1, 1, ctypes.byref(error))  # check, events, samples
    if not edf or error.value:
        return 1
    with Path(destination).open("wb") as file:
        file.writelines(line + b"\n" for line in _lines(api, edf))
    api.edf_close_file(edf)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
