"""Each refiner's int8 time beside that of the papers' network, whose untrained weights cost the same."""

import dataclasses
from itertools import islice

import numpy as np

from arcmin.tracking.timing import timed_ms
from arcmin_device.quiet import quiet
from arcmin_device.vision.network import Network
from arcmin_training.synthetic.recipe import Recipe
from arcmin_training.tasks import get_task


def median_ms(network: Network, shape: tuple[int, ...], runs: int) -> float:
    values = np.random.default_rng(0).random(shape, np.float32)
    return float(np.median([timed_ms(network, values)[0] for _ in range(runs)]))


def main() -> None:
    with quiet():
        paper = get_task("paper-cr")
        from arcmin_training.quantize import to_int8

        model = paper.build()
    one_batch = dataclasses.replace(paper, batches=lambda *arguments: islice(paper.batches(*arguments), 1))
    paper_ms = median_ms(Network(to_int8(one_batch, model, Recipe(), 0)), paper.input_shape, 20)
    print(f"the papers' network, {model.count_params():,} parameters: {paper_ms:.1f} ms")
    for name in ("cr", "pupil"):
        ms = median_ms(Network.load(name), get_task(name).input_shape, 2000)
        print(f"{name}: {ms:.3f} ms, {paper_ms / ms:.0f} times faster")


if __name__ == "__main__":
    main()
