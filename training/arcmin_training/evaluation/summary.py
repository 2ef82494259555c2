"""The headline figures from the tables of the synthetic evaluation."""

from typing import Any

import polars as pl

from arcmin_training.evaluation.plots import STYLES


def summarise(table: pl.DataFrame) -> dict[str, Any]:
    """Mean errors at noise 2 to 10, and the RMS of each image's error over its own bound at noise 4 to 10.

    Pooling the bounds first would flatter: a few images with a steep edge between pixels have a huge one.
    """
    methods = [name for name in STYLES if name in table and name != "bound"]
    usual = table.filter(pl.col("noise").is_between(2, 10)).fill_nan(None)
    noisy = usual.filter(pl.col("noise") >= 4)
    return {
        "images": usual.height,
        "mean_error_px": {name: usual[name].mean() for name in methods},
        "failures": {name: usual[name].null_count() for name in methods},
        "int8_over_bound": noisy.select((pl.col("int8") / pl.col("bound")).pow(2).mean().sqrt()).item(),
    }
