"""From a driver's buffer to an 8-bit image."""

import numpy as np


def to_grey(rows: np.ndarray, width: int, shift: int | None = None, packed: bool = False) -> np.ndarray:
    """A copy of the image in `rows`, which is uint8 of shape (height, stride), padding included.

    shift: for little-endian two-byte pixels, the low bits to drop.
    packed: four 10-bit pixels lie in five bytes, the fifth holding their low bits.

    A sensor's black level stays in: taking it out would clip the noise in a dark pupil and so bias its edge.
    """
    if packed:
        groups = rows[:, : (width + 3) // 4 * 5].reshape(len(rows), -1, 5)
        return groups[:, :, :4].reshape(len(rows), -1)[:, :width].copy()
    if shift is None:
        return rows[:, :width].copy()
    if shift == 8:
        return rows[:, 1 : 2 * width : 2].copy()
    return np.minimum(rows[:, : 2 * width].view("<u2") >> shift, 255).astype(np.uint8)
