import cv2
import numpy as np
import pytest

from arcmin import Tracker
from arcmin.gui.advice import advise
from arcmin_device.simulation import Pose, Simulator

TRACKED = np.array(["ok"] * 18 + ["blink"] * 2)


@pytest.fixture(scope="module")
def eye():
    image, _ = Simulator("pcr", 0).render(Pose())
    return image, Tracker().process(image)


def complaints(image, features, scale=1.0, bounds=(0, 0, 320, 240), statuses=TRACKED):
    advice = advise(image, scale, features, bounds, statuses)
    return {topic: text for topic, (level, text) in advice.items() if level in ("fair", "poor")}


@pytest.mark.parametrize("scale", [1, 0.5])
def test_a_good_image_and_a_blink_bring_no_complaint(eye, scale):
    image = cv2.resize(eye[0], None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    assert complaints(image, eye[1], scale) == {}


@pytest.mark.parametrize(
    ("spoil", "topic", "words"),
    [
        (lambda image: cv2.GaussianBlur(image, (0, 0), 4), "Focus", "Blurred"),
        (lambda image: image // 10, "Exposure", "Too dark"),
        (lambda image: cv2.multiply(image, 4), "Exposure", "Too bright"),
        (lambda image: image // 10 + 150, "Exposure", "Washed out"),
    ],
)
def test_each_fault_gets_its_own_advice(eye, spoil, topic, words):
    found = complaints(spoil(eye[0]), eye[1])
    assert list(found) == [topic]
    assert found[topic].startswith(words)


def test_advice_on_position(eye):
    assert "left edge" in complaints(*eye, bounds=(120, 0, 200, 240))["Position"]
    assert "corneal reflection" in complaints(*eye, statuses=np.array(["no_cr", "ok"]))["Position"]
