"""Waiting for a frame, for the sources that have no clock of their own: the simulator and files."""

import time


def times_out(due_ns: int, timeout_s: float) -> bool:
    """If the frame is not due within the time-out, wait the time-out through and say so."""
    if due_ns - time.monotonic_ns() <= timeout_s * 1e9:
        return False
    time.sleep(max(timeout_s, 0))
    return True


def wait_until(due_ns: int) -> None:
    while (early_ns := due_ns - time.monotonic_ns()) > 0:
        time.sleep(early_ns * 1e-9)
