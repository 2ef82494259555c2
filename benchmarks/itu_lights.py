"""The stills of itu-gaze-targets, with a name for each labelled reflection.

The set lists four bright spots a still, in no order, and where lights have left the cornea it lists glints on
the sclera or the lid instead. The rule in `named_labels` makes names from those labels, not from the tracker.
"""

import json
from itertools import combinations, permutations
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

SITTINGS = ("0", "1", "4")
MOVING_HEAD = "4"
CALIBRATION_STILLS = 9
_CORNERS_PX = (0j, 28 + 0j, 28 + 18j, 18j)  # cr1 to cr4, as they lie when the eye faces the lights
_SLACK_PX = 7.5


class Still(NamedTuple):
    name: str
    image: np.ndarray
    target_px: tuple[float, float]  # on the screen
    crs: dict[int, complex]  # by light, from 0


def named_labels(labels: list[complex], pupil: complex) -> dict[int, complex]:
    """Three or four labels that make the rectangle, or else the upright pair nearest to the pupil.

    That pair is the left one. It is all that remains at the targets on the screen's right, where the eye has
    turned to the image's left and the right pair shows on the sclera.
    """
    labels = [label for label in labels if abs(label - pupil) < 48]
    for count in (4, 3):
        ways = [
            dict(zip(lights, chosen, strict=True))
            for lights in combinations(range(4), count)
            for chosen in permutations(labels, count)
        ]
        if ways and _misfit_px(best := min(ways, key=_misfit_px)) < _SLACK_PX:
            return best
    pairs = [{0: upper, 3: lower} for upper, lower in permutations(labels, 2)]
    pairs = [pair for pair in pairs if _misfit_px(pair) < _SLACK_PX]
    return min(pairs, key=lambda pair: abs(pair[0] + pair[3] - 2 * pupil), default={})


def is_in_place(still: Still, light: int, at: complex) -> bool:
    """Whether a reflection may bear that name: it is at the label, or at the corner that has no label."""
    if light in still.crs:
        return abs(at - still.crs[light]) < _SLACK_PX
    return _misfit_px(still.crs | {light: at}) < _SLACK_PX


def _misfit_px(way: dict[int, complex]) -> float:
    offsets = np.array([label - _CORNERS_PX[light] for light, label in way.items()])
    return float(np.abs(offsets - offsets.mean()).max())


def read_sitting(data: Path, sitting: str) -> list[Still]:
    folder = data / "eyes" / "itu-gaze-targets" / sitting
    glints, pupils, targets = (
        json.loads((folder / f"{name}.json").read_text()) for name in ("glints", "pupils", "positions")
    )
    stills = []
    for index, (labels, pupil, (y, x)) in enumerate(zip(glints, pupils, targets, strict=False)):
        image = np.asarray(cv2.imread(str(folder / f"{index}.jpg"), cv2.IMREAD_GRAYSCALE))
        crs = named_labels([complex(*label) for label in labels], complex(pupil["cx"], pupil["cy"]))
        stills.append(Still(f"{sitting}/{index}", image, (x, y), crs))
    return stills
