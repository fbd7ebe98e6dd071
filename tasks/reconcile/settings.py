"""A reconciler's bounds, weights and loss at one cutoff."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flowrec import arguments
from flowrec.arrays import Floats, Mask
from flowrec.constraints import Constraint
from flowrec.losses import ensure_loss
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import FlowRecOptions, Reconciler, needs_past
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile import baselines
from flowrec.updates.engine import LiveState, typical_weights
from flowrec.updates.joint_limits import JointLimits
from flowrec.updates.objective import Objective
from flowrec.updates.routing import Routing
from flowrec.updates.sheet import NewSeriesDefaults
from flowrec.weights import FROM_RESIDUALS

BASE = "base"  # stands for no reconciler
Pair = tuple[str, str]  # a model and a reconciler
Arguments = dict[str, Any]  # `weights`, `residuals`, `lower`, `upper` and `fixed`, as `flowrec.reconcile` takes them


def flowrec_arguments(prepared: PreparedData, name: str, base: ModelForecast) -> Arguments:
    """Returns the arguments with which the FlowRec reconciler of this name reconciles these base forecasts."""
    rules = prepared.run.inputs.rules(name)
    stated = rules.arguments(prepared.structure, prepared.cutoff, prepared.run.config.horizon, prepared.nonnegative)
    stated["residuals"] = None
    if base.off is not None and rules.allow_zero:
        stated |= _held_at_zero(prepared.structure, stated, base.off)
    if isinstance(stated["weights"], str) and stated["weights"] in FROM_RESIDUALS:
        residual_counts = (~np.isnan(base.residuals)).sum(axis=1)
        if (residual_counts > 1).any():
            stated["residuals"] = base.residuals
        else:  # the history is too short to have errors
            stated["weights"] = "structural"
    return stated


def _held_at_zero(structure: Structure, bounds: Arguments, switched_off: Mask) -> Arguments:
    """Returns the bounds with which a bottom series that is switched off takes no share of the others' adjustments."""
    is_bottom = np.arange(len(switched_off)) >= structure.n_aggregates
    held = switched_off & is_bottom[:, None]
    return {side: np.where(held, 0.0, bounds[side]) for side in ("lower", "upper")}


def residuals_and_history(options: Reconciler, prepared: PreparedData, base: ModelForecast) -> tuple[Floats, Floats]:
    """Returns the residuals and the history, `(series, periods)`. They are read only for a baseline that needs them."""
    if needs_past(options):
        return base.residuals, prepared.history
    placeholder = np.zeros((len(base.values), 1))
    return placeholder, placeholder


def constraints_on(constraints: list[Constraint], structure: Structure) -> list[Constraint]:
    """Drops the terms of series that only an event can create, and the constraints that have no term left."""
    named = list({series for constraint in constraints for series in constraint.terms})
    present = {series for series, row in zip(named, structure.find(named), strict=True) if row >= 0}
    kept = []
    for constraint in constraints:
        terms = {series: coefficient for series, coefficient in constraint.terms.items() if series in present}
        if terms:
            kept.append(replace(constraint, terms=terms))
    return kept


@dataclass(frozen=True)
class _Settings:
    """All that the engine needs to know of a reconciler."""

    arguments: Arguments
    newcomers: NewSeriesDefaults
    objective: Objective = field(default_factory=Objective)
    sharing: JointLimits = field(default_factory=JointLimits)


def unrouted(prepared: PreparedData, name: str, base: ModelForecast, values: Floats) -> LiveState:
    """Returns a forecast that is ready to follow events under this reconciler's bounds and weights.

    `values`, `(series, steps)`, are what the reconciler made of the base forecasts with every route open.
    """
    structure = prepared.structure
    options = prepared.run.config.reconcilers.get(name)
    if isinstance(options, FlowRecOptions):
        settings = _flowrec_settings(prepared, name, options, base)
    else:
        settings = _baseline_settings(prepared, options, base)

    stated = settings.arguments
    weighting = arguments.ensure_weights(structure, stated["weights"], stated["residuals"], None, base.values)
    arrays = {
        "base": base.values,
        "values": values,
        "weight": weighting.weights,
        "lower": stated["lower"],
        "upper": stated["upper"],
        "fixed": arguments.ensure_fixed(structure, stated["fixed"]),
        "shut": False,
    }
    path_weight, aggregate_weight = typical_weights(structure, weighting.weights)
    newcomers = replace(settings.newcomers, path_weight=path_weight, aggregate_weight=aggregate_weight)
    routing = Routing(structure, arrays, prepared.run.inputs.costs(), newcomers)
    routing.joint_limits = settings.sharing
    objective = replace(settings.objective, factors=weighting.factors)
    return LiveState(routing, objective, [None] * prepared.run.config.horizon)


def _flowrec_settings(prepared: PreparedData, name: str, options: FlowRecOptions, base: ModelForecast) -> _Settings:
    rules = prepared.run.inputs.rules(name)
    stated = flowrec_arguments(prepared, name, base)
    named = rules.newcomers(prepared.structure, prepared.cutoff, prepared.run.config.horizon, prepared.nonnegative)
    structural = isinstance(stated["weights"], str) and stated["weights"] == "structural"
    return _Settings(
        stated,
        NewSeriesDefaults(*rules.default_bounds(prepared.nonnegative), named=named),
        Objective(ensure_loss(options.loss), structural, time_limit=options.time_limit),
        JointLimits(prepared.constraints_left(rules)[0], options.integer),
    )


def _baseline_settings(prepared: PreparedData, options: Reconciler | None, base: ModelForecast) -> _Settings:
    """`options` are None for `BASE`. That, and a baseline without the residuals that it needs, get plain ℓ2."""
    lower = 0.0 if getattr(options, "nonnegative", False) else -np.inf
    stated: Arguments = {"weights": None, "residuals": None, "lower": lower, "upper": np.inf, "fixed": None}
    if options is None:
        return _Settings(stated, NewSeriesDefaults(lower))
    residuals, history = residuals_and_history(options, prepared, base)
    if not residuals.size:
        return _Settings(stated, NewSeriesDefaults(lower))
    if base.off is not None:
        stated |= _held_at_zero(prepared.structure, stated, base.off)
    method = baselines.for_changed_network(options, residuals, history, prepared.run.config.horizon)
    return _Settings(stated, NewSeriesDefaults(lower), Objective(method=method))
