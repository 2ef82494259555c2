"""`arcmin samples`."""

from pathlib import Path
from typing import Annotated

import typer

from arcmin.cli.output import stdout


def command(
    out: Annotated[Path, typer.Option(help="The PNG file to write.")] = Path("samples.png"),
    recipe: Annotated[
        str, typer.Option(help="default, paper-500hz, paper-1000hz or a TOML file.")
    ] = "default",
    kind: Annotated[
        list[str] | None, typer.Option(help="cr, pupil or finder. All three if left out.")
    ] = None,
    count: Annotated[int, typer.Option(min=1, max=500, help="Images of each kind.")] = 30,
    seed: Annotated[int, typer.Option(min=0, help="The same seed draws the same images.")] = 0,
) -> None:
    """Draw a sheet of the synthetic images that the networks train on."""
    import numpy as np

    from arcmin_training.synthetic.recipe import load_recipe
    from arcmin_training.synthetic.sheet import KINDS, sample, write_sheet

    ranges, rng = load_recipe(recipe), np.random.default_rng(seed)
    write_sheet(out, {name: [sample(rng, ranges, name) for _ in range(count)] for name in kind or KINDS})
    stdout.print(f"wrote {out}")
