import numpy as np

from arcmin_device.vision.network import Network
from arcmin_training.synthetic.recipe import PRESETS
from arcmin_training.tasks import get_task


def test_the_shipped_network_fits_the_tasks_batches_and_an_untrained_one_does_not():
    task, network = get_task("iris"), Network.load("iris")
    batch = next(task.batches(np.random.default_rng(5), PRESETS["default"], True))
    assert batch["input"].shape[1:] == task.input_shape
    assert task.input_range[0] <= batch["input"].min() and batch["input"].max() <= task.input_range[1]
    shipped = np.array([network(image) for image in batch["input"]])
    assert task.loss(shipped, batch, True) < 0.4 * task.loss(task.build()(batch["input"]), batch, True)
