"""Agreement between the eyes. Real saccades move both, and most errors of tracking only one."""

import numpy as np

from arcmin.events.measures import MICROSACCADE_BELOW_DEG, shift_deg
from arcmin.events.trace import Trace, count, norm

_LEAST_SHARE = 0.5
_NOISE_PROBES = 500


def overlapping(trace: Trace, spans: np.ndarray, others_s: np.ndarray) -> np.ndarray:
    """Which spans share time with one of the ordered intervals `others_s`, (k, 2)."""
    start_s, end_s = trace.time_s[spans].T
    return np.searchsorted(others_s[:, 0], end_s, "right") > np.searchsorted(others_s[:, 1], start_s)


def agreement(
    trace: Trace, spans: np.ndarray, partner: Trace, partner_saccades_s: np.ndarray, by_shift: bool
) -> np.ndarray:
    """For each saccade: 1 if the other eye made it too, 0 if it did not, NaN if that cannot be told.

    An overlapping saccade agrees. With `by_shift`, so does a shift of half the size in the same direction,
    and an eye too noisy to show the movement does not speak against it.
    """
    result = np.where(count(~partner.valid, spans) > 0, np.nan, 0.0)
    if by_shift and len(spans):
        own = shift_deg(trace, spans)
        size = np.maximum(norm(own), 1e-9)
        followed = (shift_deg(partner, spans) * own).sum(axis=1) / size
        noise = _shift_noise_deg(partner, int(np.median(spans[:, 1] - spans[:, 0])))
        result[(result == 0) & (followed > _LEAST_SHARE * size)] = 1
        result[(size < 3 * noise) & (followed > size - 3 * noise)] = np.nan
    result[overlapping(trace, spans, partner_saccades_s)] = 1
    return result


def credible(trace: Trace, spans: np.ndarray, agreed: np.ndarray) -> np.ndarray:
    """All but the microsaccades that the other eye is known not to have made."""
    return (agreed != 0) | (norm(shift_deg(trace, spans)) >= MICROSACCADE_BELOW_DEG)


def _shift_noise_deg(trace: Trace, steps: int) -> float:
    """The deviation, along one axis, of the shift over `steps` at arbitrary moments."""
    first = np.linspace(0, len(trace) - 1 - steps, _NOISE_PROBES).astype(int)
    shifts = shift_deg(trace, np.column_stack([first, first + steps]))
    shifts = shifts[np.isfinite(shifts)]
    return 1.4826 * float(np.median(np.abs(shifts))) if len(shifts) else np.inf
