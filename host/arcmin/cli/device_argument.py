"""The DEVICE argument that several commands share."""

from typing import Annotated

import typer

DEVICE_HELP = (
    "serial:PORT[@BAUD], tcp://HOST:PORT, sim or sim:STATE_FOLDER. Left out, the USB device is found."
)
DeviceArgument = Annotated[str | None, typer.Argument(help=DEVICE_HELP, show_default=False)]
