"""A reconciler's bounds, weights and loss at one cutoff."""

from dataclasses import replace
from typing import Any

import numpy as np

from flowrec import arguments
from flowrec.arrays import Floats, Mask
from flowrec.constraints import Constraint
from flowrec.losses import ensure_loss
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import FlowRecOptions, Reconciler
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile import baselines
from flowrec.updates.engine import LiveState, Objective, typical_weights
from flowrec.updates.routing import Routing
from flowrec.updates.sharing import Sharing
from flowrec.updates.sheet import Newcomers
from flowrec.weights import FROM_RESIDUALS

BASE = "base"  # stands for no reconciler
Pair = tuple[str, str]  # a model and a reconciler


def flowrec_arguments(prepared: PreparedData, name: str, base: ModelForecast) -> dict[str, Any]:
    """The `weights`, `residuals`, `lower`, `upper` and `fixed` of a FlowRec reconciler."""
    horizon = prepared.run.config.horizon
    rules = prepared.run.inputs.rules(name)
    given = rules.arguments(prepared.structure, prepared.cutoff, horizon, prepared.nonnegative)
    if base.off is not None and rules.allow_zero:
        given |= _held_at_zero(prepared, given, base.off)
    if isinstance(given["weights"], str) and given["weights"] in FROM_RESIDUALS:
        if ((~np.isnan(base.residuals)).sum(axis=1) > 1).any():
            return given | {"residuals": base.residuals}
        given["weights"] = "structural"  # a history too short to have errors
    return given | {"residuals": None}


def past_for(options: Reconciler, prepared: PreparedData, base: ModelForecast) -> tuple[Floats, Floats]:
    """The residuals and the history, which are read only for a baseline that learns from them."""
    nothing = np.zeros((len(base.values), 1))
    return (base.residuals, prepared.history) if baselines.needs_past(options) else (nothing, nothing)


def on_structure(constraints: list[Constraint], structure: Structure) -> list[Constraint]:
    """Without the series that only an event can create."""
    ids = list({name for one in constraints for name in one.terms})
    there = {name for name, row in zip(ids, structure.find(ids), strict=True) if row >= 0}
    found = (replace(one, terms={name: x for name, x in one.terms.items() if name in there}) for one in constraints)
    return [one for one in found if one.terms]


def _held_at_zero(prepared: PreparedData, given: dict[str, Any], off: Mask) -> dict[str, Floats]:
    """The bounds with which what is switched off takes no share of the others' adjustments."""
    parts = off & (np.arange(len(off)) >= prepared.structure.n_aggregates)[:, None]
    return {side: np.where(parts, 0.0, given[side]) for side in ("lower", "upper")}


def unrouted(prepared: PreparedData, name: str, base: ModelForecast, values: Floats) -> LiveState:
    """What this reconciler made of the base forecasts, ready to follow events under its bounds and weights."""
    structure, inputs, options = prepared.structure, prepared.run.inputs, prepared.run.config.reconcilers.get(name)
    lowest = 0.0 if getattr(options, "nonnegative", False) else -np.inf
    given: dict[str, Any] = {"weights": None, "residuals": None, "lower": lowest, "upper": np.inf, "fixed": None}
    newcomers, objective, sharing = Newcomers(lowest), Objective(), Sharing()
    if isinstance(options, FlowRecOptions):
        given, rules = flowrec_arguments(prepared, name, base), inputs.rules(name)
        named = rules.newcomers(structure, prepared.cutoff, inputs.config.horizon, prepared.nonnegative)
        newcomers = Newcomers(*rules.defaults(prepared.nonnegative), named=named)
        sharing = Sharing(prepared.shared(rules)[0], options.integer)
        structural = isinstance(given["weights"], str) and given["weights"] == "structural"
        objective = Objective(ensure_loss(options.loss), structural, time_limit=options.time_limit)
    elif options and (past := past_for(options, prepared, base))[0].size:
        objective = Objective(method=baselines.method(options, *past))
        given |= {} if base.off is None else _held_at_zero(prepared, given, base.off)
    weighting = arguments.ensure_weights(structure, given["weights"], given["residuals"], None, base.values)
    path, aggregate = typical_weights(structure, weighting.weights)
    arrays = {"base": base.values, "values": values, "weight": weighting.weights, "shut": False}
    arrays |= {
        "lower": given["lower"],
        "upper": given["upper"],
        "fixed": arguments.ensure_fixed(structure, given["fixed"]),
    }
    newcomers = replace(newcomers, path_weight=path, aggregate_weight=aggregate)
    routing = Routing(structure, arrays, inputs.costs(), newcomers)
    routing.sharing = sharing
    return LiveState(routing, replace(objective, factors=weighting.factors), [None] * inputs.config.horizon)
