"""Dual-Purkinje mode on the simulated eye, beside the methods of Wu et al. (2023).

python -m benchmarks.purkinje [--data DIR]
"""

import argparse
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from arcmin_device.simulation import VIEWS, Pose, Simulator, View
from arcmin_device.video import open_source
from arcmin_device.vision.tracker import Tracker

METHODS = ("cnn", "radial", "gaussian", "threshold")
PAPERS_OPTICS = VIEWS["dpi-2mp"]
_CLOSER = 513 / PAPERS_OPTICS.px_per_mm
ONE_ARCMIN_A_PIXEL = replace(
    PAPERS_OPTICS,
    width=1440,
    height=1440,
    px_per_mm=513.0,
    cr_sigma_mm=PAPERS_OPTICS.cr_sigma_mm / _CLOSER,
    p4_sigma_mm=PAPERS_OPTICS.p4_sigma_mm / _CLOSER,
)
REST = Pose(pupil_mm=6.5, head_mm=(0.16, -0.16, 0.0))  # centres the two reflections
REAL_VIDEO = "eyes/eyeloop-human/short_human_3blink.mp4"
CLEAN_RUN = slice(48, 133)


class Bench:
    """An artificial eye before a camera. Every method sees the same frames."""

    def __init__(self, view: View, methods: Iterable[str] = METHODS) -> None:
        self.simulator = Simulator(view)
        self.methods = tuple(methods)
        turned = self.true_signal(replace(REST, x_deg=1 / 60)) - self.true_signal(REST)
        self.px_per_arcmin = float(turned[0])  # with its sign

    def true_signal(self, pose: Pose) -> np.ndarray:
        eye = self.simulator.truth(pose).eye
        return np.array([eye.p4_x - eye.cr_x, eye.p4_y - eye.cr_y])

    def signals(self, poses: Iterable[Pose]) -> np.ndarray:
        """P4 - P1 in px, of shape (method, pose, 2). A flagged frame gives NaN, and so spoils any figure."""
        trackers = [Tracker("dpi", method) for method in self.methods]
        rows = []
        for pose in poses:
            image, _ = self.simulator.render(pose)
            found = [tracker.process(image) for tracker in trackers]
            rows.append([(f.p4_x - f.cr_x, f.p4_y - f.cr_y) for f in found])
        return np.array(rows).transpose(1, 0, 2)

    def rms_error_px(self, count: int) -> np.ndarray:
        """In two dimensions, at random sub-pixel places."""
        steps = np.random.default_rng(0).uniform(-0.04, 0.04, (count, 2))
        poses = [replace(REST, x_deg=x, y_deg=y) for x, y in steps.tolist()]
        errors = self.signals(poses) - [self.true_signal(pose) for pose in poses]
        return np.sqrt((errors**2).sum(axis=2).mean(axis=1))

    def still_noise_arcmin(self, count: int) -> np.ndarray:
        """The SD on the worse axis."""
        return self.signals([REST] * count).std(axis=1, ddof=1).max(axis=1) / abs(self.px_per_arcmin)

    def square_wave(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For steps of 1 arcmin: the measured step, and the gap between the two levels' nearest samples."""
        high = np.arange(count) // 10 % 2 == 1
        arcmin = self.signals(replace(REST, x_deg=up / 60) for up in high)[..., 0] / self.px_per_arcmin
        upper, lower = arcmin[:, high], arcmin[:, ~high]
        return upper.mean(axis=1) - lower.mean(axis=1), upper.min(axis=1) - lower.max(axis=1)

    def nonlinearity(self) -> np.ndarray:
        """The largest departure from a straight line over 20 degrees in steps of 4, over the range."""
        angles = np.arange(-10.0, 11, 4)
        signals = self.signals(replace(REST, x_deg=angle) for angle in angles)[..., 0]
        slopes, offsets = np.polyfit(angles, signals.T, 1)[..., None]
        return np.abs((signals - offsets) / slopes - angles).max(axis=1) / 20

    def translation_arcmin_per_mm(self, count: int) -> np.ndarray:
        shifts_mm = np.linspace(-1, 1, count)
        signals = self.signals(replace(REST, head_mm=(x, *REST.head_mm[1:])) for x in shifts_mm.tolist())
        slopes = [np.polyfit(shifts_mm, signal, 1)[0] for signal in signals]
        return np.linalg.norm(slopes, axis=1) / abs(self.px_per_arcmin)


def frame_times_ms() -> dict[str, np.ndarray]:
    """CPU time for 2-megapixel frames of a drifting eye: the median, mean and 99th percentile."""
    simulator = Simulator(PAPERS_OPTICS)
    frames = [simulator.render(replace(REST, x_deg=0.3 * np.sin(k * np.pi / 20)))[0] for k in range(40)]
    trackers = {method: Tracker("dpi", method) for method in METHODS} | {
        "stills": Tracker("dpi", stills=True)
    }
    times: dict[str, list[float]] = {name: [] for name in trackers}
    for _ in range(15):
        for name, tracker in trackers.items():
            for frame in frames[:4] if name == "stills" else frames:
                start = time.thread_time()
                assert tracker.process(frame).status == "ok"
                times[name].append(1e3 * (time.thread_time() - start))
    return {name: np.array([np.median(t), np.mean(t), np.percentile(t, 99)]) for name, t in times.items()}


def real_signals(data: Path, method: str) -> np.ndarray:
    """Rows of P4 - P1 and pupil - P1, x and y, in px."""
    tracker = Tracker("dpi", method)
    source = open_source(data / REAL_VIDEO)
    found = [tracker.process(image) for image, _ in source.frames()]
    return np.array(
        [(f.p4_x - f.cr_x, f.p4_y - f.cr_y, f.pupil_x - f.cr_x, f.pupil_y - f.cr_y) for f in found]
    )


def describe_real(signals: np.ndarray) -> str:
    clean = signals[CLEAN_RUN]
    both = signals[np.isfinite(signals).all(axis=1)]
    steps = np.hypot(*np.diff(clean[:, :2], axis=0).T)
    return (
        f"P4 in {np.isfinite(clean[:, 0]).sum()} of {len(clean)} frames of the clean run "
        f"({np.isfinite(signals[:, 0]).sum()} of all {len(signals)}), "
        f"{np.nanmedian(clean[:, 0]):.1f} px right of P1, "
        f"median step {np.nanmedian(steps):.2f} px; against pupil - CR in x, r = "
        f"{np.corrcoef(both[:, 0], both[:, 2])[0, 1]:.2f}"
    )


def _row(label: str, values: Iterable[float]) -> None:
    print(f"{label:44}" + "".join(f"{value:10.3f}" for value in values))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    data = parser.parse_args().data
    cv2.setNumThreads(1)
    header = "".join(f"{name:>10}" for name in ("default", *METHODS[1:]))
    for view in (ONE_ARCMIN_A_PIXEL, PAPERS_OPTICS):
        bench = Bench(view)
        scale = abs(bench.px_per_arcmin)
        print(f"\n{f'{1 / scale:.2f} arcmin/px, {1e3 * scale / view.px_per_mm:.2f} um/arcmin':44}{header}")
        errors = bench.rms_error_px(200)
        _row("RMS error of P4 - P1, px", errors)
        _row("RMS error of P4 - P1, arcmin", errors / scale)
        _row("still eye, SD in arcmin", bench.still_noise_arcmin(150))
        step, gap = bench.square_wave(100)
        _row("1 arcmin square wave, measured step", step)
        _row("  gap between its levels", gap)
        wide = Bench(replace(view, width=round(7.5 * view.px_per_mm)))
        _row("departure from linearity over 20 deg, %", 100 * wide.nonlinearity())
        _row("head translation, arcmin per mm", wide.translation_arcmin_per_mm(21))

    print(f"\n{'ms for a frame of 1600x1280':44}{header}{'stills':>10}")
    times = frame_times_ms()
    for label, values in zip(
        ("median", "mean", "99th percentile"), np.transpose(list(times.values())), strict=True
    ):
        _row(label, values)
    print(f"default / radial symmetry, by the mean: {times['cnn'][1] / times['radial'][1]:.2f}\n")

    if data is None:
        print("eyeloop-human: skipped; give --data")
        return
    for method in METHODS[:2]:
        print(f"eyeloop-human, {method}: {describe_real(real_signals(data, method))}")


if __name__ == "__main__":
    main()
