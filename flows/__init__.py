"""The ways to run the pipeline: as Prefect flows, from the command line, and from Python.

This package installs as `flowrec.flows`. This file and `__main__.py` are also installed as a top-level package `flows`,
which is where earlier releases had the names below. They are the same objects as `flowrec`'s.

Nothing in FlowRec imports the top-level name, because a user's own `flows` may hide it.
"""

from typing import TYPE_CHECKING, Any

import flowrec

if TYPE_CHECKING:
    from flowrec import Project, Published, WhatIf, forecast

__all__ = ["Project", "Published", "WhatIf", "forecast"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(flowrec, name)
