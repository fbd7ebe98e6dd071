"""Applies the timeline's changes to a reconciled forecast."""

from dataclasses import dataclass

import numpy as np

from flowrec.errors import InputError, some
from flowrec.tasks.events.changes import Change, Opening, Override, Switch
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.events.openings import open_paths, opened_flow
from flowrec.updates.diversion import Shares
from flowrec.updates.engine import LiveState, Objective
from flowrec.updates.events import SetForecast


@dataclass(frozen=True)
class Routed:
    live: LiveState
    applied: list[str]  # the events' ids
    notes: list[str]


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
