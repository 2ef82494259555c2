"""Holds the iris's motion to pupil-CR position: the iris gives the quick changes, pupil-CR the slow ones.

The result is in px of pupil-CR, so a calibration does not depend on the gain between the two signals, which
is learnt from saccades as they come. Places are x + iy.
"""

import math

GAIN = 0.44  # px of pupil-CR for a px of iris in an average eye
GAIN_WEIGHT = 0.02**2  # that guess counts as one step of this many iris radii
SACCADE_RADII_S = 0.6  # about 20 degrees a second; a resting head is slower
STEP_ERROR = 0.1  # of a saccade's step
PUPIL_CR_ERROR, OUTLIER = 0.001, 0.005  # iris radii
HEAD_RADII_S = 0.02  # the false pupil-CR speed that a resting head gives the iris
# The time over which the iris is trusted alone. It is short unless the skin takes the head's motion out.
TRUST_S = {False: 0.05, True: 1.0}
COAST_S = 0.15  # the least for which it carries on without pupil-CR


class Fusion:
    def __init__(self) -> None:
        self._products, self._squares = GAIN * GAIN_WEIGHT, GAIN_WEIGHT
        self.restart()

    def restart(self) -> None:
        """The next value starts from pupil-CR."""
        self._iris: complex | None = None  # when it was last seen
        self._pupil_cr: complex | None = None  # in the last frame
        self._value = self._drift = 0j
        self._doubt = math.inf  # a variance that saccades and gaps add, in units of pupil-CR's
        self._gap_s = self._coasted_s = 0.0

    def skip(self, step_s: float) -> None:
        """For a frame without the iris."""
        self._gap_s += step_s
        self._pupil_cr, self._drift = None, 0j

    def update(
        self, iris: complex, pupil_cr: complex | None, step_s: float, radius_px: float, head_known: bool
    ) -> complex | None:
        """None once the iris has been on its own for too long."""
        trust_s = TRUST_S[head_known]
        self._predict(iris, pupil_cr, step_s, radius_px)
        if not head_known:
            self._doubt += (HEAD_RADII_S * self._gap_s / PUPIL_CR_ERROR) ** 2
        self._gap_s = 0.0
        self._coasted_s += step_s
        if self._coasted_s > max(trust_s, COAST_S) + step_s:
            self._doubt = math.inf
        # A lid on the pupil or on the CR throws pupil-CR off, while the iris shows that the eye stayed.
        limit_px = (OUTLIER + 2 * PUPIL_CR_ERROR * math.sqrt(self._doubt) + HEAD_RADII_S * step_s) * radius_px
        if pupil_cr is None or abs(pupil_cr - self._value) > limit_px:
            return None if math.isinf(self._doubt) else self._value
        self._coasted_s = 0.0
        error, kept = pupil_cr - self._value, math.exp(-step_s / trust_s)
        # After a saccade or a gap this is a running mean, until the critically damped loop is the quicker.
        share = self._doubt = 1 - 1 / (1 + self._doubt)
        if share > 1 - kept**2:
            self._value += share * error
        else:
            self._value += (1 - kept**2) * error
            self._drift += (1 - kept) ** 2 * error / step_s
        return self._value

    def _predict(self, iris: complex, pupil_cr: complex | None, step_s: float, radius_px: float) -> None:
        if self._iris is not None:
            step = iris - self._iris
            if abs(step) > (SACCADE_RADII_S * step_s + PUPIL_CR_ERROR) * radius_px:
                self._doubt += (STEP_ERROR * abs(step) / radius_px / PUPIL_CR_ERROR) ** 2
                if pupil_cr is not None and self._pupil_cr is not None:
                    self._learn(step / radius_px, (pupil_cr - self._pupil_cr) / radius_px)
            self._value += self._products / self._squares * step + self._drift * step_s
        self._iris, self._pupil_cr = iris, pupil_cr

    def _learn(self, iris_step: complex, pupil_cr_step: complex) -> None:
        ratio = pupil_cr_step / iris_step
        if abs(ratio - GAIN) < GAIN:  # else the head jumped, or the CR did
            self._products += ratio.real * abs(iris_step) ** 2
            self._squares += abs(iris_step) ** 2
