"""Routes a run's forecast of demand over the network as the events have changed it."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.structure import Structure
from flowrec.tasks.events.driver import Routed, apply_rules, as_start, rebased, replay
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.reconcile.settings import BASE, unrouted
from flowrec.updates.engine import LiveState
from flowrec.updates.objective import Objective
from flowrec.updates.routing import Routing


def route(prepared: PreparedData, name: str, base: ModelForecast, values: Floats) -> Routed:
    """Applies the cutoff's changes to one pair's forecast.

    `values`, `(series, steps)`, are what the reconciler `name` made of `base` with every route open.
    """
    live = unrouted(prepared, name, base, values)
    if name != BASE:
        return route_from(prepared, name, live)
    routed = apply_rules(live, prepared.cutoff, prepared.changes, prepared.evidence)
    if routed.applied:
        sheet = routed.live.routing.sheet
        sheet.values[:] = sheet.base
    return routed


def route_from(prepared: PreparedData, name: str, live: LiveState) -> Routed:
    """Replays the cutoff's changes on this reconciler's unrouted forecast, which it takes over."""
    options = prepared.run.config.reconcilers[name]
    if prepared.changes and not baselines.follows_routes(options, prepared.structure):
        live = rebased(live, Objective())
    return replay(as_start(live), prepared.cutoff, prepared.changes, prepared.evidence)


def open_networks(routing: Routing) -> Iterator[tuple[Structure, Ints, list[int]]]:
    """Yields each network of open paths, the slots of its series, and the steps at which it holds."""
    shut = routing.sheet.inactive[: routing.sheet.size]
    steps_by_shut_paths = defaultdict(list)
    for step in range(shut.shape[1]):
        steps_by_shut_paths[np.flatnonzero(shut[:, step]).tobytes()].append(step)
    for steps in steps_by_shut_paths.values():
        network_and_slots = routing.topology.structure_without(shut[:, steps[0]])
        if network_and_slots:
            network, slots = network_and_slots
            yield network, slots, steps


def routed_bounds(prepared: PreparedData, name: str, changes: bool = True) -> LiveState:
    """Returns a forecast of zeros, for the structure that every routed forecast has and this reconciler's bounds on it.

    Without `changes`, every route is open.
    """
    zeros = np.zeros((len(prepared.structure), prepared.run.config.horizon))
    live = unrouted(prepared, name, ModelForecast(zeros, lambda: zeros[:, :0], {}), zeros)
    if not changes:
        return live
    return apply_rules(live, prepared.cutoff, prepared.changes, prepared.evidence).live
