"""Coherent forecasts on networks and hierarchies. The names here are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flowrec.errors import FlowRecError, InfeasibleError, InputError, SolverError

if TYPE_CHECKING:
    from flowrec.constraints import Constraint
    from flowrec.hierarchy import Hierarchy
    from flowrec.losses import Asymmetric, Huber, Lp, Smooth, Steps
    from flowrec.network import Network
    from flowrec.nixtla import FlowRec
    from flowrec.reconciliation import Result, reconcile
    from flowrec.simulation import random_history, random_network
    from flowrec.solvers.problem import Status
    from flowrec.temporal import reconcile_across_time
    from flowrec.updates.engine import Update
    from flowrec.updates.events import AddEdge, RemoveEdge, RemoveNode, RestoreEdge, RestoreNode, SetForecast
    from flowrec.updates.live import LiveForecast

# Loaded on first use, so that the command line answers at once.
_HOMES = {
    "constraints": ["Constraint"],
    "hierarchy": ["Hierarchy"],
    "losses": ["Asymmetric", "Huber", "Lp", "Smooth", "Steps"],
    "network": ["Network"],
    "nixtla": ["FlowRec"],
    "reconciliation": ["Result", "reconcile"],
    "simulation": ["random_history", "random_network"],
    "solvers.problem": ["Status"],
    "temporal": ["reconcile_across_time"],
    "updates.events": ["AddEdge", "RemoveEdge", "RemoveNode", "RestoreEdge", "RestoreNode", "SetForecast"],
    "updates.engine": ["Update"],
    "updates.live": ["LiveForecast"],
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
    "random_history",
    "random_network",
    "reconcile",
    "reconcile_across_time",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"flowrec.{module}"), name)
    raise AttributeError(f"module 'flowrec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
