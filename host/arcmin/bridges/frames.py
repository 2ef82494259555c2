"""The samples of a stream, grouped by frame."""

from collections.abc import Iterator
from itertools import groupby

from arcmin.client import Sample


def by_frame(samples: list[Sample]) -> Iterator[list[Sample]]:
    """Each frame's samples, one for each eye."""
    for _, frame in groupby(samples, key=lambda sample: sample.frame):
        yield list(frame)
