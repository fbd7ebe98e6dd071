"""The pipeline from Python, as Prefect flows, and on the command line. The names here are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowrec.flows.interface.frames import forecast
    from flowrec.flows.interface.project import Project, Published
    from flowrec.tasks.views.whatif import WhatIf

# Loaded on first use, so that the command line answers at once.
_HOMES = {
    "forecast": "flowrec.flows.interface.frames",
    "Project": "flowrec.flows.interface.project",
    "Published": "flowrec.flows.interface.project",
    "WhatIf": "flowrec.tasks.views.whatif",
}

__all__ = ["Project", "Published", "WhatIf", "forecast"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flows' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
