"""Silences native libraries that print straight to the standard streams and have no switch for it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quiet(descriptors: tuple[int, ...] = (1, 2)) -> Iterator[None]:
    """It holds for the whole process, so keep the block short."""
    if sys.stderr is None or sys.stdout is None:
        yield
        return
    _flush()
    saved, null = {target: os.dup(target) for target in descriptors}, os.open(os.devnull, os.O_WRONLY)
    try:
        for target in saved:
            os.dup2(null, target)
        yield
    finally:
        _flush()
        for target, descriptor in saved.items():
            os.dup2(descriptor, target)
            os.close(descriptor)
        os.close(null)


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
