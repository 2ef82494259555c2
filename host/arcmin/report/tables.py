"""Results as rows of text, the first being the header; for the terminal and for the page alike."""

from collections.abc import Sequence
from math import isfinite
from typing import Any

Table = list[list[str]]
Result = dict[str, Any]

_METHODS = {"ttl": "TTL edges", "messages": "messages", "gaze": "one-second pieces of gaze"}
_SIGNALS = {"cr": "CR", "p4": "P4", "pupil": "pupil centre", "pupil_size": "pupil diameter"}


def figure(value: float | None, decimals: int = 3) -> str:
    return "n/a" if value is None or not isfinite(value) else f"{value:z.{decimals}f}"


def signal_name(name: str) -> str:
    return _SIGNALS.get(name) or (name.upper() if name.startswith("cr") else name)


def overview_table(results: Sequence[Result]) -> Table:
    """A row for each tracker and eye."""
    table = [
        [
            *("Tracker", "Eye", "Rate (Hz)", "Time (s)", "Accuracy (deg)", "RMS-S2S (deg)", "STD (deg)"),
            *("Loss (%)", "Effective (Hz)"),
        ]
    ]
    for result in results:
        for name, eye in result["eyes"].items():
            table.append(
                [
                    *(
                        result.get("tracker", ""),
                        name,
                        figure(eye["rate_hz"], 1),
                        figure(eye["duration_s"], 1),
                    ),
                    *(figure(eye["accuracy_deg"]), figure(eye["rms_s2s_deg"], 4), figure(eye["std_deg"], 4)),
                    *(figure(eye["data_loss_with_gaps_percent"], 1), figure(eye["effective_rate_hz"], 1)),
                ]
            )
    return _without_empty_columns(table)


def target_table(result: Result) -> Table:
    table = [
        [
            *("Eye", "Target", "Kind", "x (deg)", "y (deg)", "Accuracy (deg)", "RMS-S2S (deg)", "STD (deg)"),
            *("BCEA (deg2)", "Loss (%)"),
        ]
    ]
    table += [
        [
            *(
                row["eye"],
                str(row["target_id"]),
                row["kind"] or "",
                figure(row["x_deg"], 1),
                figure(row["y_deg"], 1),
            ),
            *(figure(row["accuracy_deg"]), figure(row["rms_s2s_deg"], 4), figure(row["std_deg"], 4)),
            *(figure(row["bcea_deg2"], 4), figure(row["data_loss_with_gaps_percent"], 1)),
        ]
        for row in result["targets"]
    ]
    return _without_empty_columns(table)


def signal_table(results: Sequence[Result]) -> Table:
    table = [["Tracker", "Eye", "Signal", "Unit", "RMS-S2S", "STD", "Missing (%)"]]
    for result in results:
        for eye, measures in result["eyes"].items():
            for name, signal in measures["signals"].items():
                unit = "px" if "std_px" in signal else "deg"
                table.append(
                    [
                        *(result.get("tracker", ""), eye, signal_name(name), unit),
                        *(figure(signal[f"rms_s2s_{unit}"], 4), figure(signal[f"std_{unit}"], 4)),
                        figure(signal["data_loss_percent"], 1),
                    ]
                )
    return _without_empty_columns(table)


def validation_table(validations: Sequence[Result]) -> Table:
    return [["Time (s)", "Eye", "Model", "Grade", "Mean error (deg)", "Worst error (deg)"]] + [
        [
            *(figure(row["time_s"], 1), row["eye"], row["model"], row["grade"]),
            *(figure(row["mean_error_deg"], 2), figure(row["max_error_deg"], 2)),
        ]
        for row in validations
    ]


def disagreement_table(result: Result) -> Table:
    columns = {
        "Median (deg)": "median_deg",
        "95% (deg)": "p95_deg",
        "Bias x (deg)": "bias_x_deg",
        "Bias y (deg)": "bias_y_deg",
        "Without bias (deg)": "median_without_bias_deg",
        "r of x": "correlation_x",
        "r of y": "correlation_y",
    }
    return [["Difference", *columns]] + [
        [
            f"{row['tracker']} {row['eye_a']} - B {row['eye_b']}",
            *(figure(row[key]) for key in columns.values()),
        ]
        for row in result["disagreement"]
    ]


def describe_window(result: Result) -> str:
    if result["window_ms"]:
        return f"RMS-S2S and STD are medians over a moving window of {result['window_ms']:g} ms."
    return "RMS-S2S and STD are taken over whole intervals, saccades included."


def describe_alignment(result: Result) -> list[str]:
    lines = [
        f"time_B = {result['offset_s']:.6f} s + time_A * (1 + {result['drift_ppm']:z.3f} ppm)",
        f"Fitted to {result['matched']} {_METHODS[result['method']]}, which scatter by "
        f"{result['residual_ms']:.2f} ms. Standard error: at most {result['uncertainty_ms']:.2f} ms in the "
        f"{result['shared_s']:.1f} s that both recorded, and {result['drift_uncertainty_ppm']:.1f} ppm.",
    ]
    if "unmatched_a" in result:
        lines.append(
            f"Markers without a partner: {result['unmatched_a']} in A, {result['unmatched_b']} in B."
        )
    if "gaze_correlation" in result:
        lines.append(f"The two gaze velocities correlate at {result['gaze_correlation']:.3f}.")
    if "gaze_delay_ms" in result:
        delay_ms = result["gaze_delay_ms"]
        lines.append(
            f"The same movement shows {abs(delay_ms):.2f} ms {'later' if delay_ms >= 0 else 'earlier'} in B."
        )
    return lines


def _without_empty_columns(table: Table) -> Table:
    kept = [index for index in range(len(table[0])) if any(row[index] for row in table[1:])]
    return [[row[index] for index in kept] for row in table]
