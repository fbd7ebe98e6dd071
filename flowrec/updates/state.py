"""Converts a `LiveState` to plain arrays and values and back, so that another process can go on from it.

The keys are a stored format. They are spelt out here, so that renaming a field cannot change them.
"""

from typing import Any

import numpy as np

from flowrec.constraints import ConstraintSet
from flowrec.structure import Structure
from flowrec.updates.displaced import Displaced
from flowrec.updates.diversion import Diversion, ObservedShares
from flowrec.updates.engine import LiveState
from flowrec.updates.joint_limits import JointLimits
from flowrec.updates.objective import Objective
from flowrec.updates.routing import Routing
from flowrec.updates.sheet import NewSeriesDefaults

Record = dict[str, Any]  # a JSON object, in which arrays may stand for lists


def dump(live: LiveState) -> tuple[dict[str, np.ndarray], Record]:
    """Returns the arrays that have a row for each slot, and a record of the rest.

    The caller must store the initial structure and the objective itself.
    """
    routing = live.routing
    topology = routing.topology
    record = {
        "paths": {topology.path_name(slot): route for slot, route in topology.added_routes.items()},
        "costs": [[*edge, cost] for edge, cost in topology.all_costs().items()],
        "newcomers": _dump_defaults(routing.new_series_defaults),
        "closed": list(routing.closed.items()),
        "displaced": [[slot, _dump_displaced(demand)] for slot, demand in routing.displaced.items()],
        "unplaced": list(routing.unplaced.items()),
        "detours": sorted(routing.detours),
        "ceilings": list(routing.original_upper.items()),
        "observed": [[pair, list(map(_dump_shares, shares))] for pair, shares in routing.observed_shares.items()],
        "diverted": [[pair, list(map(_dump_diversion, diversions))] for pair, diversions in routing.diversions.items()],
        "shared": routing.joint_limits.constraints.record(),
        "whole": routing.joint_limits.integer,
        "drift": [None if changes is None else list(changes.items()) for changes in live.drift],
    }
    return routing.sheet.take(slice(routing.sheet.size)), record


def load(origin: Structure, objective: Objective, arrays: dict[str, np.ndarray], record: Record) -> LiveState:
    """Rebuilds the state from its initial structure, its objective and what `dump` returned."""
    costs = {(source, target): float(cost) for source, target, cost in record["costs"]}
    routing = Routing(origin, arrays, costs, _load_defaults(record["newcomers"]))
    # Added in their first order, the paths and their nodes and edges get the slots that the arrays have for them.
    for name, route in record["paths"].items():
        routing.topology.add_path(name, tuple(route))
    routing.closed = {tuple(place): np.array(steps) for place, steps in record["closed"]}
    routing.displaced = {slot: _load_displaced(demand) for slot, demand in record["displaced"]}
    routing.unplaced = {slot: np.array(amount) for slot, amount in record["unplaced"]}
    routing.detours = frozenset(record["detours"])

    # A store of format 1 lacks the following keys.
    routing.joint_limits = JointLimits(ConstraintSet.of(record.get("shared")), record.get("whole", False))
    routing.original_upper = {slot: np.array(upper, float) for slot, upper in record.get("ceilings", ())}
    routing.observed_shares = {
        tuple(pair): list(map(_load_shares, shares)) for pair, shares in record.get("observed", ())
    }
    routing.diversions = {
        tuple(pair): list(map(_load_diversion, diversions)) for pair, diversions in record.get("diverted", ())
    }

    drift = [None if changes is None else dict(changes) for changes in record["drift"]]
    return LiveState(routing, objective, drift)


def _dump_defaults(defaults: NewSeriesDefaults) -> Record:
    return {
        "lower": defaults.lower,
        "upper": defaults.upper,
        "path_weight": defaults.path_weight,
        "aggregate_weight": defaults.aggregate_weight,
        "named": dict(defaults.named),
    }


def _load_defaults(record: Record) -> NewSeriesDefaults:
    named = {
        series: (np.array(lower, float), np.array(upper, float), weight)
        for series, (lower, upper, weight) in record["named"].items()
    }
    return NewSeriesDefaults(
        lower=float(record["lower"]),
        upper=float(record["upper"]),
        path_weight=float(record["path_weight"]),
        aggregate_weight=float(record["aggregate_weight"]),
        named=named,
    )


def _dump_displaced(demand: Displaced) -> Record:
    return {"host": demand.host, "base": demand.base, "placed": demand.placed, "stranded": demand.stranded}


def _load_displaced(record: Record) -> Displaced:
    return Displaced(
        host=np.array(record["host"]),
        base=np.array(record["base"]),
        placed=np.array(record["placed"]),
        stranded=np.array(record["stranded"]),
    )


def _dump_shares(observed: ObservedShares) -> Record:
    return {"paths": observed.paths, "closed": observed.closed, "shares": observed.shares}


def _load_shares(record: Record) -> ObservedShares:
    return ObservedShares(paths=record["paths"], closed=record["closed"], shares=np.array(record["shares"]))


def _dump_diversion(diversion: Diversion) -> Record:
    return {
        "slots": diversion.slots,
        "steps": diversion.steps,
        "shares": diversion.shares,
        "base": diversion.base,
        "flow": diversion.flow,
        "stranded": diversion.stranded,
    }


def _load_diversion(record: Record) -> Diversion:
    return Diversion(
        slots=record["slots"],
        steps=np.array(record["steps"]),
        shares=np.array(record["shares"]),
        base=np.array(record["base"]),
        flow=np.array(record["flow"]),
        stranded=np.array(record["stranded"]),
    )
