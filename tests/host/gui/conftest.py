import pytest

from arcmin.gui.window import OperatorWindow
from tests.support.pilot import Pilot


@pytest.fixture
def pilot(qtbot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("arcmin.gui.window.FRAME_MS", 200)  # spares the processor
    window = OperatorWindow(tmp_path / "gui.json", options={"fps": 60, "head_motion": False})
    qtbot.addWidget(window)
    window.show()
    yield Pilot(window)
    window.close()
