"""The CR refiner: four convolutions that draw a weight map."""

import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from arcmin_device.vision.cr_refiner import INPUT_RANGE, MAX_UNBINNED_RADIUS_PX, SIZE, Cutout, centroid, cut
from arcmin_device.vision.geometry import binned_crop
from arcmin_training.synthetic import papers
from arcmin_training.synthetic.paint import Rng, log_uniform
from arcmin_training.synthetic.recipe import Recipe
from arcmin_training.synthetic.reflection import cr_scenes
from arcmin_training.synthetic.scene import CrScene
from arcmin_training.task import Batch, Predict, Stage, Task, centre_loss, shuffled_batches

FULL_WEIGHT = 6.0  # where relu6 saturates


def build() -> Any:
    source = keras.Input((SIZE, SIZE, 2))
    maps = source
    for channels in (8, 16, 8, 8):
        maps = keras.layers.Conv2D(
            channels, 3, padding="same", activation="relu", kernel_initializer="he_normal"
        )(maps)
    last = keras.layers.Conv2D(1, 1, activation="relu6", bias_initializer=keras.initializers.Constant(2))
    return keras.Model(source, last(maps))


def _two_views(rng: Rng, recipe: Recipe) -> list[CrScene]:
    from_paper = rng.random() < recipe.paper_share
    radius_px = rng.uniform(1, 30) if from_paper else log_uniform(rng, *recipe.cr_radius_px)
    if from_paper and recipe.paper_share < 1 and rng.random() < 0.6:
        radius_px = log_uniform(rng, 1, 30)  # small spots are the hard ones
    size = (SIZE + 4) * math.ceil(1.15 * radius_px / MAX_UNBINNED_RADIUS_PX)
    if not from_paper:
        return cr_scenes(rng, recipe, size, radius_px)
    image = papers.draw_cr(rng, recipe.paper_rate_hz, True, size, radius_px)
    if recipe.paper_share < 1:  # the papers test on far softer tails and less noise than they mostly draw
        image = image._replace(amplitude=log_uniform(rng, 2, 20000), noise=image.noise * rng.random())
    dx, dy = rng.uniform(-0.5, 0.5, 2).tolist()
    return [image.render(rng, size), image._replace(x=image.x + dx, y=image.y + dy).render(rng, size)]


def _cutout(rng: Rng, scene: CrScene, centred: bool) -> Cutout:
    """Cut as the device would after thresholding, which is off by a little, or in the wide stage by a lot."""
    doubt = rng.random() * (1 if centred else 2)
    dx, dy = (rng.normal(0, 0.3 + 0.1 * scene.radius_px, 2) * doubt).tolist()
    radius_px = scene.radius_px * math.exp(rng.normal(-0.03, 0.08 + 0.08 * doubt))
    return cut(scene.sensor.capture(rng, scene.light), scene.x + dx, scene.y + dy, radius_px)


def _sample(rng: Rng, scene: CrScene, centred: bool) -> dict[str, Any]:
    values, left, top, binning = _cutout(rng, scene, centred)
    sample = {
        "input": np.clip(values, *INPUT_RANGE),
        "centre": ((scene.x - left) / binning, (scene.y - top) / binning),
        "binning": binning,
    }
    if not centred:
        corner = round(left - (binning - 1) / 2), round(top - (binning - 1) / 2)
        sample["spot"] = binned_crop(scene.spot, *corner, SIZE, binning)
    return sample


def batches(rng: Rng, recipe: Recipe, centred: bool) -> Iterator[Batch]:
    pairs = []
    for _ in range(800):
        views = _two_views(rng, recipe)
        pairs += [[_sample(rng, view, centred) for view in views] for _ in range(3)]
    return shuffled_batches(rng, pairs, 16)


def loss(output: Any, batch: dict[str, Any], centred: bool) -> Any:
    weights = output[..., 0]
    steps = tf.range(SIZE, dtype=tf.float32)
    total = tf.reduce_sum(weights, (1, 2))
    sums = tf.stack([tf.linalg.matvec(tf.reduce_sum(weights, axis), steps) for axis in (1, 2)], axis=-1)
    error_px = (sums - total[:, None] * batch["centre"]) / (total[:, None] + 1e-3) * batch["binning"][:, None]
    # A faint map would be coarse in int8.
    faint = tf.reduce_mean(tf.nn.relu(1 - tf.reduce_max(weights, (1, 2)) / 3))
    cost = centre_loss(error_px, tf.ones_like(total), centred) + 3 * faint
    if centred:
        return cost
    spot = batch["spot"]
    misfit = tf.reduce_sum((weights / FULL_WEIGHT - 0.8 * spot) ** 2, (1, 2)) / (
        tf.reduce_sum(spot, (1, 2)) + 2
    )
    return cost + 2 * tf.reduce_mean(misfit)


def errors(predict: Predict, rng: Rng, recipe: Recipe) -> dict[str, float]:
    distances = []
    for _ in range(1500):
        scene = _two_views(rng, recipe)[0]
        cutout = _cutout(rng, scene, True)
        centre = centroid(predict(cutout.values), cutout)
        distances.append(math.dist(centre, (scene.x, scene.y)) if centre else scene.radius_px)
    return {"mean_error_px": float(np.mean(distances)), "median_error_px": float(np.median(distances))}


TASK = Task(
    "cr",
    build,
    (SIZE, SIZE, 2),
    INPUT_RANGE,
    (Stage(False, 15, 4e-3), Stage(True, 135, 2.5e-3)),
    batches,
    loss,
    errors,
)
