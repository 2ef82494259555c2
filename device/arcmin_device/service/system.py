"""Scheduling and systemd. Where either is absent or forbidden, the service runs without."""

import os
import socket
import sys
from contextlib import suppress


def claim_cpu(priority: int, cpu: int | None = None) -> bool:
    """Give the calling thread a real-time priority and a core of its own. True if it got the priority."""
    if sys.platform != "linux":
        return False
    if cpu is not None:
        with suppress(OSError):
            os.sched_setaffinity(0, {cpu})
    if priority:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
            return True
    return False


def last_cpu() -> int | None:
    """A core to spare for capture. Interrupts mostly go to the first."""
    cores = os.sched_getaffinity(0) if sys.platform == "linux" else set()
    return max(cores) if len(cores) >= 4 else None


def notify(message: str) -> None:
    """sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
