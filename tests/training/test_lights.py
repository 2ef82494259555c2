from pathlib import Path

import numpy as np
import pytest

from arcmin_device.vision.multi_cr.layout import LAYOUTS, load_layout
from arcmin_training import jobs
from arcmin_training.synthetic import lights
from arcmin_training.synthetic.recipe import Recipe
from arcmin_training.tasks import get_task

CUSTOM = Path(__file__).parents[1] / "device/vision/multi_cr/layout_v1.toml"


@pytest.mark.parametrize(
    ("name", "centred", "dropout", "most_spurious", "turn_deg"),
    [("house5", False, 0.16, 5, 45), ("house5", True, 0.10, 3, 35), ("ring8", False, 0.20, 5, 12)],
)
def test_the_papers_generator_has_the_papers_rates_in_each_stage(
    name, centred, dropout, most_spurious, turn_deg
):
    rng, layout = np.random.default_rng(0), LAYOUTS[name]
    eye = lights.paper_eye(rng, layout, centred)
    eye = eye._replace(pupil=eye.pupil._replace(x=63.5, y=63.5, xx=6, xy=0, yy=6))
    scenes = [lights.paper_reflections(rng, eye, layout, centred) for _ in range(200)]
    assert np.mean([cr is None for scene in scenes for cr in scene.crs]) == pytest.approx(dropout, abs=0.03)
    assert {len(scene.spurious) for scene in scenes} == set(range(1, most_spurious + 1))
    whole = np.array([scene.crs for scene in scenes if None not in scene.crs])
    assert 0.6 * turn_deg < np.degrees(np.abs(np.angle(whole @ layout.points.conj()))).max() <= turn_deg
    assert all(s.light[round(cr.imag), round(cr.real)] > 250 for s in scenes for cr in s.crs if cr)


def test_an_eye_that_turns_aside_loses_the_lights_on_the_side_it_turns_from():
    rng, lost = np.random.default_rng(0), np.zeros(4)
    for _ in range(100):
        eye = lights.turned_eye(rng, Recipe(), True)
        eye = eye.mirrored() if eye.direction.real > 0 else eye
        for _ in range(8 * (eye.direction.real < -0.55)):
            lost += [cr is None for cr in lights.mirrored_reflections(rng, eye, LAYOUTS["square4"], True).crs]
    assert lost[[1, 2]].sum() > 1.5 * lost[[0, 3]].sum()


def test_a_layout_file_starts_from_the_maps_of_its_lights_directions():
    from arcmin_training.tasks.lights import layout_task

    task = layout_task(CUSTOM)
    assert task.name == load_layout(CUSTOM).network_name
    assert get_task("lights-ring8").name == "lights-ring8"
    batch = next(task.batches(np.random.default_rng(0), Recipe(), True))
    logits = np.asarray(task.build()(batch["input"]))[..., 3:]
    assert logits.shape == batch["lights"].shape
    images, rows, columns, names = np.nonzero(batch["lights"] == 1)
    assert np.mean(logits[images, rows, columns].argmax(axis=1) == names) > 0.5


def test_a_full_run_trains_the_shared_start_before_the_layouts(tmp_path):
    planned = jobs.plan(["lights-pair", "lights-any"], str(CUSTOM), True, Recipe(), tmp_path, 0, 1.0)
    assert [job.after for job in planned] == ["lights-any", None, "lights-any"]
    assert jobs.plan([], str(CUSTOM), True, Recipe(), tmp_path, 0, 1.0)[0].after is None
