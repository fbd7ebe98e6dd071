"""Applies the events that a run sees to one model × reconciler, and reconciles on the changed network."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flowrec import arguments
from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError
from flowrec.losses import ensure_loss
from flowrec.readers.events import Record, to_event
from flowrec.structure import Structure
from flowrec.updates.engine import LiveState, Objective, typical_weights
from flowrec.updates.events import AddEdge, SetForecast, Structural
from flowrec.updates.routing import Newcomers, Routing
from tasks.config.schema import FlowRecOptions
from tasks.history.stage import Stage
from tasks.models.base import Base
from tasks.reconcile import baselines
from tasks.reconcile.candidates import BASE, flowrec_arguments
from tasks.reconcile.new_paths import clear_young, reopen


@dataclass(frozen=True)
class Routed:
    live: LiveState
    applied: list[str]  # the events' ids
    notes: list[str]


def route(stage: Stage, name: str, base: Base, values: Floats, events: list[Record]) -> Routed:
    """`values` are what this reconciler made of `base` before the events."""
    routed = replay(stage, name, base, values, events)
    live, options = routed.live, stage.run.config.reconcilers.get(name)
    sheet = live.routing.sheet
    if routed.applied and name == BASE:
        sheet.values[:] = sheet.base
    elif routed.applied and isinstance(options, FlowRecOptions):
        live.solve(list(range(sheet.horizon)))
    elif routed.applied and options:
        sheet.values[:] = 0
        extra = ((0, sheet.size - len(values)), (0, 0))
        past = [np.pad(table, extra, constant_values=np.nan) for table in (base.residuals, stage.history)]
        for structure, slots, steps in open_networks(live.routing):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                run = baselines.prepare(options, structure, sheet.base[slots][:, steps], past[0][slots], past[1][slots])
                sheet.values[slots[:, None], steps] = run()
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


def replay(stage: Stage, name: str, base: Base, values: Floats, events: list[Record]) -> Routed:
    """Moves base forecasts and flows by the local rules, under this reconciler's bounds and weights."""
    routing, objective = _routing(stage, name, base, values)
    applied, notes = [], []
    clear_young(stage, routing, events)
    for record in events:
        if record["type"] == "forecast" and not 0 < record["ds"] - stage.cutoff <= routing.sheet.horizon:
            continue
        try:
            event = to_event(record, stage.cutoff)
            if isinstance(event, SetForecast):
                routing.sheet.put("base", routing.locate(event), event.value, event.step)
            elif isinstance(event, AddEdge):
                reopen(stage, routing, event, record)
            else:
                assert isinstance(event, Structural)
                routing.apply(event)
            applied.append(record["id"])
        except InputError as error:
            notes.append(f"event {record['id']!r} does not apply to this run: {error}")
        routing.sheet.begin()
    return Routed(LiveState(routing, objective, [None] * routing.sheet.horizon), applied, notes)


def _routing(stage: Stage, name: str, base: Base, values: Floats) -> tuple[Routing, Objective]:
    structure, inputs, options = stage.structure, stage.run.inputs, stage.run.config.reconcilers.get(name)
    lowest = 0.0 if getattr(options, "nonnegative", False) else -np.inf
    given: dict[str, Any] = {"weights": None, "residuals": None, "lower": lowest, "upper": np.inf, "fixed": None}
    newcomers, objective = Newcomers(lowest), Objective()
    if isinstance(options, FlowRecOptions):
        given, rules = flowrec_arguments(stage, name, base), inputs.rules(name)
        named = rules.newcomers(structure, stage.cutoff, inputs.config.horizon, stage.nonnegative)
        newcomers = Newcomers(*rules.defaults(stage.nonnegative), named=named)
        structural = isinstance(given["weights"], str) and given["weights"] == "structural"
        objective = Objective(ensure_loss(options.loss), structural, time_limit=options.time_limit)
    weighting = arguments.ensure_weights(structure, given["weights"], given["residuals"], None)
    path, aggregate = typical_weights(structure, weighting.weights)
    arrays = {"base": base.values, "values": values, "weight": weighting.weights, "shut": False}
    arrays |= {
        "lower": given["lower"],
        "upper": given["upper"],
        "fixed": arguments.ensure_fixed(structure, given["fixed"]),
    }
    routing = Routing(
        structure, arrays, inputs.costs(), replace(newcomers, path_weight=path, aggregate_weight=aggregate)
    )
    return routing, replace(objective, factors=weighting.factors)
