"""Coherent forecasts on networks and hierarchies. The names here are the public interface.

`forecast` runs the whole pipeline on a frame, `Project` drives a config file and its store, and `reconcile` makes base
forecasts coherent that you already have.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flowrec.errors import FlowRecError, InfeasibleError, InputError, SolverError

if TYPE_CHECKING:
    from flowrec.constraints import Constraint
    from flowrec.flows.interface.frames import forecast
    from flowrec.flows.interface.project import Project, Published
    from flowrec.hierarchy import Hierarchy
    from flowrec.losses import Asymmetric, Huber, Lp, Smooth, Steps
    from flowrec.network import Network
    from flowrec.nixtla import FlowRec
    from flowrec.reconciliation import Result, reconcile
    from flowrec.simulation import random_history, random_network
    from flowrec.solvers.problem import Status
    from flowrec.tasks.views.whatif import WhatIf
    from flowrec.temporal import reconcile_across_time
    from flowrec.updates.engine import Update
    from flowrec.updates.events import AddEdge, RemoveEdge, RemoveNode, RestoreEdge, RestoreNode, SetForecast
    from flowrec.updates.live import LiveForecast

# The public names of each module. A module is imported when one of its names is first used, so that `import flowrec`
# loads no heavy library and the command line answers at once.
_NAMES_BY_MODULE = {
    "flowrec.constraints": ["Constraint"],
    "flowrec.flows.interface.frames": ["forecast"],
    "flowrec.flows.interface.project": ["Project", "Published"],
    "flowrec.hierarchy": ["Hierarchy"],
    "flowrec.losses": ["Asymmetric", "Huber", "Lp", "Smooth", "Steps"],
    "flowrec.network": ["Network"],
    "flowrec.nixtla": ["FlowRec"],
    "flowrec.reconciliation": ["Result", "reconcile"],
    "flowrec.simulation": ["random_history", "random_network"],
    "flowrec.solvers.problem": ["Status"],
    "flowrec.tasks.views.whatif": ["WhatIf"],
    "flowrec.temporal": ["reconcile_across_time"],
    "flowrec.updates.engine": ["Update"],
    "flowrec.updates.events": ["AddEdge", "RemoveEdge", "RemoveNode", "RestoreEdge", "RestoreNode", "SetForecast"],
    "flowrec.updates.live": ["LiveForecast"],
}

__all__ = [
    "AddEdge",
    "Asymmetric",
    "Constraint",
    "FlowRec",
    "FlowRecError",
    "Hierarchy",
    "Huber",
    "InfeasibleError",
    "InputError",
    "LiveForecast",
    "Lp",
    "Network",
    "Project",
    "Published",
    "RemoveEdge",
    "RemoveNode",
    "RestoreEdge",
    "RestoreNode",
    "Result",
    "SetForecast",
    "Smooth",
    "SolverError",
    "Status",
    "Steps",
    "Update",
    "WhatIf",
    "forecast",
    "random_history",
    "random_network",
    "reconcile",
    "reconcile_across_time",
]


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'flowrec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
