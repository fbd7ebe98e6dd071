"""Routes a forecast of demand over the network as it will be, and reconciles it there."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, some
from flowrec.structure import Structure
from flowrec.updates.diversion import Shares
from flowrec.updates.engine import LiveState, Objective
from flowrec.updates.events import SetForecast
from flowrec.updates.routing import Routing
from tasks.events.changes import Change, Opening, Override, Switch
from tasks.history.panel import Evidence
from tasks.history.stage import Stage
from tasks.models.base import Base
from tasks.reconcile import baselines
from tasks.reconcile.new_paths import open_paths, opened_flow
from tasks.reconcile.settings import BASE, unrouted


@dataclass(frozen=True)
class Routed:
    live: LiveState
    applied: list[str]  # the events' ids
    notes: list[str]


def route(stage: Stage, name: str, base: Base, values: Floats) -> Routed:
    """`values` are what this reconciler made of `base` with every route open."""
    live = unrouted(stage, name, base, values)
    options = stage.run.config.reconcilers.get(name)
    if stage.changes and options and not baselines.follows_routes(options, stage.structure):
        live = rebased(live, Objective())
    routed = apply_changes(live, stage.cutoff, stage.changes, stage.evidence)
    sheet = live.routing.sheet
    if routed.applied and name == BASE:
        sheet.values[:] = sheet.base
    elif routed.applied:
        routed.live.solve(list(range(sheet.horizon)))
    sheet.begin()
    return routed


def rebased(live: LiveState, objective: Objective) -> LiveState:
    """With the flows as the base forecasts, so that only later changes are solved."""
    live.routing.rebase()
    return LiveState(live.routing, objective, [{} for _ in live.drift])


def apply_changes(live: LiveState, cutoff: int, changes: list[Change], evidence: Evidence) -> Routed:
    """Moves base forecasts and flows by the local rules. It takes over `live`, and solves nothing."""
    routing, applied, notes = live.routing, list[str](), []
    periods = cutoff + 1 + np.arange(routing.sheet.horizon)
    for seen in evidence.observed:  # unless it only shows that there was no route
        slots = [slot for slot in map(routing.topology.slot, seen.paths) if slot is not None]
        nodes = routing.topology.route(slots[0])
        if np.any(seen.shares) or routing.topology.shortest(nodes[0], nodes[-1], set(map(tuple, seen.places))):
            routing.observed.setdefault((nodes[0], nodes[-1]), []).append(
                Shares(slots, seen.closed, np.array(seen.shares))
            )
    renamed = {name: series for own in evidence.paths.values() for name, series in own.items()}
    for k, change in enumerate(changes):
        later = [one for one in changes[k + 1 :] if isinstance(one, Opening)] if evidence.paths else []
        ids = change.ids if isinstance(change, Switch) else [change.id]
        try:
            if isinstance(change, Override):
                series = renamed.get(change.series.removeprefix("path:"), change.series)
                slot = routing.locate(event := SetForecast(series, change.period - cutoff - 1, change.value))
                value = event.value + opened_flow(routing, later, evidence, slot)[event.step]
                routing.sheet.put("base", slot, value, event.step)
            elif isinstance(change, Switch):
                for step in change.events(routing.closed.get(tuple(change.place))):
                    routing.apply(step)
            elif not open_paths(routing, change, later, evidence, periods):
                continue
            applied += ids
        except InputError as error:
            notes.append(f"event {some(ids)} does not apply to this run: {error}")
        routing.sheet.begin()
    return Routed(LiveState(routing, live.objective, live.drift), list(dict.fromkeys(applied)), notes)


def open_networks(routing: Routing) -> Iterator[tuple[Structure, Ints, list[int]]]:
    """Each network of open paths, the slots of its series, and the steps at which it holds."""
    shut, groups = routing.sheet.shut[: routing.sheet.size], dict[bytes, list[int]]()
    for step in range(shut.shape[1]):
        groups.setdefault(np.flatnonzero(shut[:, step]).tobytes(), []).append(step)
    for steps in groups.values():
        if view := routing.topology.without(shut[:, steps[0]]):
            yield *view, steps


def routed_bounds(stage: Stage, name: str, changes: bool = True) -> LiveState:
    """No flow, but the structure that every routed forecast has, and this reconciler's bounds on it."""
    zeros = np.zeros((len(stage.structure), stage.run.config.horizon))
    live = unrouted(stage, name, Base(zeros, lambda: zeros[:, :0], {}), zeros)
    return apply_changes(live, stage.cutoff, stage.changes, stage.evidence).live if changes else live
