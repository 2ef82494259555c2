"""One module per network, each with a `TASK`. A new network is a module and a line in `MODULES`."""

from importlib import import_module
from typing import TYPE_CHECKING

from arcmin_device.errors import ArcminError

if TYPE_CHECKING:
    from arcmin_training.task import Task

MODULES = {"cr": "cr", "pupil": "pupil", "finder": "finder"}


def get_task(name: str) -> "Task":
    if name not in MODULES:
        raise ArcminError(f"there is no network {name!r}; choose from {', '.join(MODULES)}")
    task: Task = import_module(f"{__name__}.{MODULES[name]}").TASK
    return task
