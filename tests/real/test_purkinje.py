"""The faint dot in eyeloop-human is probably P4. There are no labels, so these only check for consistency."""

from itertools import islice

import numpy as np

from arcmin_device.video import open_source
from arcmin_device.vision.tracker import Tracker
from benchmarks.purkinje import CLEAN_RUN, REAL_VIDEO, describe_real, real_signals


def test_the_probable_p4_is_followed_and_nothing_else(data):
    signals = real_signals(data, "cnn")
    print(
        f"\ndefault: {describe_real(signals)}\nradial symmetry: {describe_real(real_signals(data, 'radial'))}"
    )
    clean = signals[CLEAN_RUN, 0]
    assert np.isfinite(clean).mean() > 0.9
    assert abs(np.nanmedian(clean) - 28) < 1
    # P4 lies across the pupil's centre from P1, give or take the lens's swing after a saccade.
    # The lashes' reflections are 19 px away or more.
    found = signals[np.isfinite(signals[:, 0])]
    pupil_seen = np.isfinite(found[:, 2])
    assert np.abs(found[pupil_seen, :2] - 1.5 * found[pupil_seen, 2:]).max() < 8
    assert np.abs(found[:, 1]).max() < 5


def test_no_glint_on_a_closed_eye_passes_for_p4_even_in_stills(data):
    tracker = Tracker("dpi", stills=True)
    first_blink = islice(open_source(data / REAL_VIDEO).frames(), 18, 41)
    assert "ok" not in {tracker.process(image).status for image, _ in first_blink}
