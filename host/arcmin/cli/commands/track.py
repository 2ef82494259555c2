"""`arcmin track`."""

from pathlib import Path
from typing import Annotated

import typer

from arcmin.cli.output import print_json, progress_bar, stderr, stdout
from arcmin_device.errors import ArcminError

BOX = "X,Y,W,H"


def command(
    video: Annotated[Path, typer.Argument(metavar="VIDEO|FOLDER", help="A video, or a folder of images.")],
    out: Annotated[Path, typer.Option(help="The feature table to write.")],
    mode: Annotated[str, typer.Option(help="pcr, multi-cr, dpi or iris.")] = "pcr",
    method: Annotated[str, typer.Option(help="cnn, or a baseline such as threshold or radial.")] = "cnn",
    stills: Annotated[
        bool, typer.Option("--stills", help="The images are unrelated; search each afresh.")
    ] = False,
    fps: Annotated[
        float | None, typer.Option(help="The frame rate; it replaces the file's own times.")
    ] = None,
    lights: Annotated[str | None, typer.Option(help="For multi-cr: a layout's name or TOML file.")] = None,
    overlay: Annotated[
        Path | None, typer.Option(help="Also write a video with the features drawn in.")
    ] = None,
    region: Annotated[str | None, typer.Option(metavar=BOX, help="Look only in this rectangle.")] = None,
    binocular: Annotated[bool, typer.Option("--binocular", help="An eye in each half of the frame.")] = False,
    left: Annotated[str | None, typer.Option(metavar=BOX, help="The left eye's rectangle.")] = None,
    right: Annotated[str | None, typer.Option(metavar=BOX, help="The right eye's rectangle.")] = None,
    pupil_threshold: Annotated[
        float | None, typer.Option(help="A grey level in place of the automatic one.")
    ] = None,
    cr_threshold: Annotated[
        float | None, typer.Option(help="A grey level in place of the automatic one.")
    ] = None,
    models: Annotated[Path | None, typer.Option(help="A folder of networks from arcmin train.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Track the eye in a video or a folder of images, and write a row for every frame."""
    from arcmin.tracking.run import MONO, TrackSettings, track_file
    from arcmin.tracking.summary import describe
    from arcmin_device.vision.regions import Region

    if region and (binocular or left or right):
        raise ArcminError("--region is for one eye; for two, give --left and --right, or --binocular alone")
    if binocular and bool(left) != bool(right):
        raise ArcminError("--binocular needs both --left and --right, or neither")
    regions = {
        eye: Region.parse(box) for eye, box in ((MONO, region), ("left", left), ("right", right)) if box
    }
    settings = TrackSettings(
        mode, method, stills, fps, lights, pupil_threshold, cr_threshold, models, regions, binocular
    )
    with progress_bar() as bar:
        task = bar.add_task(video.name, total=None)
        summary = track_file(
            video, out, settings, overlay, lambda done, total: bar.update(task, completed=done, total=total)
        )
    for problem in summary["problems"]:
        stderr.print(f"arcmin: warning: {video}: {problem}")
    if as_json:
        print_json(summary)
    else:
        stdout.print("\n".join(describe(summary)))
