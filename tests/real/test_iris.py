import pytest

from arcmin_device.video import open_source
from benchmarks.iris import REAL_MASKS, REAL_VIDEO, mask_overlaps, moved_errors, pupil_change_motion


@pytest.fixture(scope="module")
def video(data):
    return [frame for frame, _ in open_source(data / REAL_VIDEO).frames()]


def test_moved_frames(video):
    errors = moved_errors(video, 9)
    for method, (px, deg) in errors.items():
        print(f"{method}: {px:.4f} px, {deg:.4f} deg")
    px, deg = errors["cnn"]
    assert px <= min(0.03, errors["features"][0]) and deg <= min(0.02, errors["features"][1])


def test_segmentation(data):
    overlaps = mask_overlaps(data / REAL_MASKS)
    print(f"IoU {overlaps.mean():.3f} on {len(overlaps)} images; the paper, trained on real images: 0.87")
    assert overlaps.mean() >= 0.85


def test_a_changing_pupil_moves_the_iris_less_than_its_own_centre(video):
    motion = pupil_change_motion(video, ["cnn"])
    print(motion)
    assert motion["cnn"]["tracked"] > 0.97  # there is one blink
    assert motion["cnn"]["std_px"] < 0.5 * motion["pupil"]["std_px"]
