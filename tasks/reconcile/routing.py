"""Routes a forecast of demand over the network as it will be, and reconciles it there."""

from collections.abc import Iterator

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.structure import Structure
from flowrec.tasks.events.driver import Routed, apply_changes, rebased
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.reconcile.settings import BASE, unrouted
from flowrec.updates.engine import LiveState, Objective
from flowrec.updates.routing import Routing


def route(prepared: PreparedData, name: str, base: ModelForecast, values: Floats) -> Routed:
    """`values` are what this reconciler made of `base` with every route open."""
    live = unrouted(prepared, name, base, values)
    options = prepared.run.config.reconcilers.get(name)
    if prepared.changes and options and not baselines.follows_routes(options, prepared.structure):
        live = rebased(live, Objective())
    routed = apply_changes(live, prepared.cutoff, prepared.changes, prepared.evidence)
    sheet = live.routing.sheet
    if routed.applied and name == BASE:
        sheet.values[:] = sheet.base
    elif routed.applied:
        routed.live.solve(list(range(sheet.horizon)))
    sheet.begin()
    return routed


def open_networks(routing: Routing) -> Iterator[tuple[Structure, Ints, list[int]]]:
    """Each network of open paths, the slots of its series, and the steps at which it holds."""
    shut, groups = routing.sheet.shut[: routing.sheet.size], dict[bytes, list[int]]()
    for step in range(shut.shape[1]):
        groups.setdefault(np.flatnonzero(shut[:, step]).tobytes(), []).append(step)
    for steps in groups.values():
        if view := routing.topology.without(shut[:, steps[0]]):
            yield *view, steps


def routed_bounds(prepared: PreparedData, name: str, changes: bool = True) -> LiveState:
    """No flow, but the structure that every routed forecast has, and this reconciler's bounds on it."""
    zeros = np.zeros((len(prepared.structure), prepared.run.config.horizon))
    live = unrouted(prepared, name, ModelForecast(zeros, lambda: zeros[:, :0], {}), zeros)
    return apply_changes(live, prepared.cutoff, prepared.changes, prepared.evidence).live if changes else live
