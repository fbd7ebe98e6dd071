"""A `LiveState` as plain arrays and values, so that another process can go on from it."""

from dataclasses import asdict
from typing import Any

import numpy as np

from flowrec.constraints import Shared
from flowrec.structure import Structure
from flowrec.updates.diversion import Diverted, Shares
from flowrec.updates.engine import LiveState, Objective
from flowrec.updates.routing import Routing
from flowrec.updates.sharing import Sharing
from flowrec.updates.sheet import Displaced, Newcomers


def dump(live: LiveState) -> tuple[dict[str, Any], dict[str, Any]]:
    """Arrays with a row for each slot, and the rest. The first structure and the objective are the caller's to keep."""
    routing, topology = live.routing, live.routing.topology
    record = {
        "paths": {topology.id(slot).removeprefix("path:"): route for slot, route in topology.routes.items()},
        "costs": [[*edge, cost] for edge, cost in topology.all_costs().items()],
        "newcomers": asdict(routing.newcomers),
        "closed": list(routing.closed.items()),
        "displaced": [[slot, asdict(demand)] for slot, demand in routing.displaced.items()],
        "unplaced": list(routing.unplaced.items()),
        "detours": sorted(routing.detours),
        "ceilings": list(routing.ceilings.items()),
        "observed": [[ends, list(map(asdict, ones))] for ends, ones in routing.observed.items()],
        "diverted": [[ends, list(map(asdict, ones))] for ends, ones in routing.diverted.items()],
        "shared": routing.sharing.shared.record(),
        "whole": routing.sharing.whole,
        "drift": [None if drift is None else list(drift.items()) for drift in live.drift],
    }
    return routing.sheet.take(slice(routing.sheet.size)), record


def load(origin: Structure, objective: Objective, arrays: dict[str, Any], record: dict[str, Any]) -> LiveState:
    usual = {key: float(value) for key, value in record["newcomers"].items() if key != "named"}
    named = {
        series: (np.array(lower, float), np.array(upper, float), weight)
        for series, (lower, upper, weight) in record["newcomers"]["named"].items()
    }
    costs = {(source, target): float(cost) for source, target, cost in record["costs"]}
    routing = Routing(origin, arrays, costs, Newcomers(**usual, named=named))
    for name, route in record["paths"].items():
        routing.topology.add_path(name, tuple(route))
    routing.closed = {tuple(place): np.array(steps) for place, steps in record["closed"]}
    for slot, demand in record["displaced"]:
        routing.displaced[slot] = Displaced(**{key: np.array(part) for key, part in demand.items()})
    routing.unplaced = {slot: np.array(amount) for slot, amount in record["unplaced"]}
    routing.detours = frozenset(record["detours"])
    # States of format 1 lack the rest.
    routing.sharing = Sharing(Shared.of(record.get("shared")), record.get("whole", False))
    routing.ceilings = {slot: np.array(upper, float) for slot, upper in record.get("ceilings", ())}
    for (origin_node, destination), ones in record.get("observed", ()):
        routing.observed[origin_node, destination] = [
            Shares(**one | {"shares": np.array(one["shares"])}) for one in ones
        ]
    for (origin_node, destination), ones in record.get("diverted", ()):
        routing.diverted[origin_node, destination] = [
            Diverted(one["slots"], **{key: np.array(part) for key, part in one.items() if key != "slots"})
            for one in ones
        ]
    return LiveState(routing, objective, [None if drift is None else dict(drift) for drift in record["drift"]])
