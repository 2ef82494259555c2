"""Grey levels as the finder network sees them. Training uses the same mapping."""

import cv2
import numpy as np

INPUT_RANGE = (-2.31, 1.14)
_GREYS = np.arange(256, dtype=np.float32)


def finder_input(image: np.ndarray) -> np.ndarray:
    """A logarithm from the darkest pixel up: a pupil a few levels below its iris stays distinct."""
    counts = cv2.calcHist([image], [0], None, [256], [0, 256]).ravel().cumsum()
    darkest, bright = np.searchsorted(counts, (0.5, 0.85 * image.size))
    table = np.log(np.clip((_GREYS - int(darkest)) / max(int(bright - darkest), 12), 0, 3) + 0.1)
    return cv2.LUT(image, table)[..., None]
