from pathlib import Path
from typing import Annotated

import typer

from arcmin.cli.output import print_json, stderr, stdout
from arcmin_device.errors import ArcminError


def command(
    source: Annotated[Path, typer.Argument(help="A gaze table, an EyeLink log or a recording.")],
    out: Annotated[Path, typer.Option(help="The event table to write.")],
    method: Annotated[str, typer.Option(help="adaptive, engbert, mixture or mixture-sliding.")] = "adaptive",
    screen: Annotated[
        str | None, typer.Option(help="For gaze in pixels, as in 528x297mm,1920x1080px,650mm.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the counts as JSON.")] = False,
) -> None:
    """Find saccades, microsaccades, fixations and blinks."""
    import polars as pl

    from arcmin.events import event_table
    from arcmin.events.summary import KINDS, summarize
    from arcmin.formats.read import read_gaze
    from arcmin.formats.tsv import write_table
    from arcmin_device.gaze import MONO, Screen

    if out.exists() and source.exists() and out.samefile(source):
        raise ArcminError(f"--out would replace {source}; give another name")
    gaze = read_gaze(source, Screen.parse(screen) if screen else None)
    table = event_table(gaze, method)
    eyes = summarize(gaze, table)
    if len(gaze.eyes) == 1:
        table = table.drop("binocular", *(["eye"] if MONO in gaze.eyes else []))
    write_table(out, table.with_columns(simulated=pl.lit(1)) if gaze.simulated else table)

    if as_json:
        print_json({"method": method, "simulated": gaze.simulated, "eyes": eyes, "notes": gaze.notes})
        return
    for note in gaze.notes:
        stderr.print(note)
    for eye, figures in eyes.items():
        counts = ", ".join(f"{kind}s {figures[f'{kind}s']}" for kind in KINDS)
        label = "" if eye == MONO else f"{eye}: "
        simulated = " (simulated)" if gaze.simulated else ""
        stdout.print(f"{label}{counts} in {figures['tracked_s']:.1f} s of tracked gaze{simulated}")
