"""Recordings: append-only folders. docs/recordings.md describes the format."""

from typing import TYPE_CHECKING, Any

from arcmin.recording.layout import is_recording

if TYPE_CHECKING:
    from arcmin.recording.reader import Recording

__all__ = ["Recording", "is_recording"]


def __getattr__(name: str) -> Any:
    if name == "Recording":  # on first use, so that recording does not load polars
        from arcmin.recording.reader import Recording

        return Recording
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
