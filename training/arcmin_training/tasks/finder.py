"""The finder: a U-Net that marks the pupil and the iris in a reduced frame, or in a close look at a candidate."""

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np
import tensorflow as tf

from arcmin_device.vision.levels import INPUT_RANGE, finder_input
from arcmin_training.synthetic import papers
from arcmin_training.synthetic.eye import eye_scene
from arcmin_training.synthetic.paint import Rng, log_uniform
from arcmin_training.synthetic.recipe import Recipe
from arcmin_training.synthetic.scene import EyeScene
from arcmin_training.task import Batch, Predict, Stage, Task, shuffled_batches
from arcmin_training.unet import segmentation_loss, unet

SCENE_SIZE = 96
SIZE = 80


def _scene(rng: Rng, recipe: Recipe, centred: bool) -> EyeScene:
    if rng.random() < recipe.paper_share**2:  # they are easy, so a mixed recipe needs few of them
        return _paper_scene(rng, recipe)
    close_look = rng.random() < (0.35 if centred else 0.2)
    radius_px = rng.uniform(5, 11) if close_look else log_uniform(rng, 1.3, 9 if rng.random() < 0.6 else 32)
    reach = 6 if close_look else SCENE_SIZE * 0.4
    x, y = (SCENE_SIZE / 2 + rng.uniform(-reach, reach, 2)).tolist()
    return eye_scene(rng, recipe, SCENE_SIZE, (x, y), radius_px, closed=rng.random() < 0.15, reduced=True)


def _paper_scene(rng: Rng, recipe: Recipe) -> EyeScene:
    if recipe.paper_share == 1 or rng.random() < 0.4:
        scene = papers.segmentation_scene(rng, int(log_uniform(rng, 96, 256)))
    else:  # a bare pupil on grey, as in pictures of an artificial eye
        scene = papers.draw_pupil(rng, recipe.paper_rate_hz, False).render(rng)
        margin = int(log_uniform(rng, 1, 300))
        for name in ("light", "pupil_mask", "iris_mask"):
            layer = getattr(scene, name)
            setattr(scene, name, np.pad(layer, margin, constant_values=np.median(layer[::179])))
    scene.sensor.noise *= SCENE_SIZE / len(scene.light)
    for name in ("light", "pupil_mask", "iris_mask"):
        setattr(
            scene, name, cv2.resize(getattr(scene, name), (SCENE_SIZE,) * 2, interpolation=cv2.INTER_AREA)
        )
    return scene


def _sample(rng: Rng, scene: EyeScene) -> dict[str, Any]:
    left, top = rng.integers(0, SCENE_SIZE - SIZE + 1, 2)
    window = np.s_[top : top + SIZE, left : left + SIZE]
    light = np.maximum(scene.light[window], 0)
    if rng.random() < 0.5:
        light = 255 * cv2.pow(light / 255, rng.uniform(0.7, 1.2))
    layers = np.dstack(
        [finder_input(scene.sensor.capture(rng, light)), scene.pupil_mask[window], scene.iris_mask[window]]
    )
    layers = layers[:, :: rng.choice((1, -1))]
    if rng.random() < 0.15:
        layers = np.rot90(layers, int(rng.integers(1, 4)))
    return {"input": layers[..., :1], "masks": layers[..., 1:]}


def batches(rng: Rng, recipe: Recipe, centred: bool) -> Iterator[Batch]:
    scenes = [_scene(rng, recipe, centred) for _ in range(400)]
    for _ in range(3):
        yield from shuffled_batches(rng, [[_sample(rng, scene)] for scene in scenes], 16)


def loss(output: Any, batch: dict[str, Any], centred: bool) -> Any:
    pupil, iris = tf.unstack(output, axis=-1)
    return segmentation_loss(pupil, batch["masks"][..., 0]) + 0.3 * segmentation_loss(
        iris, batch["masks"][..., 1]
    )


def errors(predict: Predict, rng: Rng, recipe: Recipe) -> dict[str, float]:
    overlaps = []
    for _ in range(500):
        sample = _sample(rng, _scene(rng, recipe, False))
        found, truth = predict(np.ascontiguousarray(sample["input"])) > 0, sample["masks"] > 0.5
        overlaps.append(((found & truth).sum((0, 1)) + 1) / ((found | truth).sum((0, 1)) + 1))
    pupil, iris = 1 - np.mean(overlaps, axis=0)
    return {"pupil_one_minus_iou": float(pupil), "iris_one_minus_iou": float(iris)}


STAGES = (Stage(False, 60, 5e-3), Stage(True, 120, 3.3e-3))
TASK = Task("finder", lambda: unet(2), (SIZE, SIZE, 1), INPUT_RANGE, STAGES, batches, loss, errors)
