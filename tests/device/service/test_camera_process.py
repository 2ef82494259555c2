import pytest

from arcmin import ArcminError
from arcmin_device.cameras import CameraError, CameraSettings
from arcmin_device.service.camera_process import CameraProcess, deserves_a_process
from tests.support.rig import until


def test_only_a_fast_simulator_gets_a_process():
    assert deserves_a_process("sim", CameraSettings(fps=1000))
    assert deserves_a_process("sim", CameraSettings(eyes=2))
    assert not deserves_a_process("sim", CameraSettings())
    assert not deserves_a_process("pi", CameraSettings(fps=1000))


def test_frames_commands_errors_and_its_end_all_cross_the_pipe():
    with CameraProcess("sim", CameraSettings(fps=50), mode="pcr", lights=None) as camera:
        first = until(camera.read)
        assert camera.simulated and first.image.shape == (camera.height, camera.width)
        camera.show_target(5, 0)
        camera.set_exposure(camera.exposure_us / 4)
        until(lambda: until(camera.read).image.mean() < first.image.mean() / 2)
        with pytest.raises(ArcminError, match="sonar"):
            camera.set_mode("sonar")
        camera._process.kill()
        with pytest.raises(CameraError, match="has ended"):
            until(lambda: camera.read() and False)
