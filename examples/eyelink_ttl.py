"""Record beside an EyeLink, with pulses that let the two files be aligned.

    python examples/eyelink_ttl.py DEVICE FOLDER SECONDS
    arcmin compare FOLDER eyelink.asc --by ttl

Wire the tracker's TTL output to a digital input of the EyeLink's host, and start the EyeLink's recording
first. It logs each edge as an INPUT line.
"""

import random
import sys
import time

import arcmin
from arcmin.client import Device

PULSE_S = 0.05


def send_pulses(tracker: Device, seconds: float) -> int:
    """The intervals are uneven, so that the two trains match in one way only."""
    count, end_s = 0, tracker.now() + seconds
    while tracker.now() < end_s:
        tracker.set_ttl(1, pulse_s=PULSE_S)
        count += 1
        time.sleep(random.uniform(0.2, 0.6))
    return count


if __name__ == "__main__":
    with arcmin.connect(sys.argv[1]) as device, device.record(sys.argv[2]):
        print(f"sent {send_pulses(device, float(sys.argv[3]))} pulses")
