"""The default mode: speed beside Detector2D, cost against frame size, memory, and the papers' images."""

import argparse
import subprocess
import sys
import tempfile
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from arcmin.cli.main import run
from arcmin.tracking import timing
from arcmin_device.video import open_source

VIDEOS = (  # all those of 640x480
    "eyeloop-human/short_human_3blink.mp4",
    *(f"itu-sigb-videos/{name}" for name in ("eye03.avi", "eye07.avi", "eye11.avi", "eye15.mp4")),
    "irissometry/light.mp4",
)
# A child's ru_maxrss starts from its parent's on Linux; VmHWM does not.
PEAK_MEMORY = """
import re, sys
from arcmin.cli.main import run
run(sys.argv[1:])
peak_kb = re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]
print(int(peak_kb) // 1024, "tensorflow" in sys.modules)
"""


def against_frame_size(frames: list[np.ndarray]) -> None:
    for side_px in (0, 320, 704):
        padded = [cv2.copyMakeBorder(frame, *[side_px] * 4, cv2.BORDER_REPLICATE) for frame in frames]
        result = timing.time_tracker(padded, passes=40)
        print(
            f"  the same eye in {result['size']}: held {result['eye_held']['median_ms']:.3f} ms,"
            f" finding it {result['find_eye_ms']:.1f} ms"
        )


def memory(video: Path, folder: Path) -> None:
    for label, options in (("", []), (" with an overlay", ["--overlay", folder / "f.mp4"])):
        command = [sys.executable, "-c", PEAK_MEMORY, "track", video, "--out", folder / "f.tsv", *options]
        peak_mb, tensorflow = subprocess.check_output(list(map(str, command)), text=True).split()[-2:]
        print(f"  arcmin track{label}: at most {peak_mb} MB resident; TensorFlow imported: {tensorflow}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real recordings")
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as folder:
        if data is None:
            print("no real recordings given: timing the simulated eye, and leaving out frame size and memory")
            run(["bench"])
        else:
            for video in VIDEOS:
                run(["bench", str(data / "eyes" / video)])
            video_path = data / "eyes" / VIDEOS[0]
            against_frame_size([image for image, _ in islice(open_source(video_path).frames(), 48, 132)])
            if sys.platform == "linux":
                memory(video_path, Path(folder))
        run(["evaluate", "--out", folder, "--no-float"])


if __name__ == "__main__":
    main()
