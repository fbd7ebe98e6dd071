"""The bounds that whatever is published must keep, whichever reconciler made it."""

from dataclasses import dataclass, replace

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.constraints import ConstraintSet
from flowrec.structure import Structure
from flowrec.tasks.events.driver import Routed
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile.routing import route_from, routed_bounds
from flowrec.tasks.reconcile.settings import unrouted
from flowrec.updates.engine import LiveState
from flowrec.updates.joint_limits import JointLimits
from flowrec.updates.joint_solve import constraints_in_force, unused_series
from flowrec.updates.routing import Routing
from flowrec.updates.sheet import NewSeriesDefaults

# A value may pass a bound by this much, to allow for a solver's rounding.
SLACK_OF_LARGEST = 1e-9  # times the largest value of the forecast
SLACK_OF_VALUE = 1e-7  # times the value itself


@dataclass(frozen=True)
class Limits:
    """One reconciler's limits on a routed structure.

    Attributes:
        owner: the reconciler that states them.
        lower: the bounds, `(series, steps)`, and likewise `upper`.
        constraints: the constraints over several series.
        integer: whether the bottom series must be integers.
    """

    owner: str
    structure: Structure
    lower: Floats
    upper: Floats
    constraints: ConstraintSet
    integer: bool

    def broken_by(self, values: Floats) -> list[str]:
        """Lists the series and the constraints whose limits these values, `(series, steps)`, break."""
        slack = SLACK_OF_LARGEST * np.abs(values).max() + SLACK_OF_VALUE * np.abs(values)
        broken = (values < self.lower - slack) | (values > self.upper + slack)
        if self.integer:
            bottom = slice(self.structure.n_aggregates, None)
            broken[bottom] |= values[bottom] != values[bottom].round()
        names = [self.structure.ids[row] for row in np.flatnonzero(broken.any(axis=1))]
        if self.constraints:
            matrix = self.constraints.matrix(self.structure.find, len(values))
            broken_steps = self.constraints.broken(matrix, values)[0]
            names += [self.constraints.names[row] for row in np.flatnonzero(broken_steps.any(axis=1))]
        return names


def limits_of(prepared: PreparedData) -> Limits | None:
    """Returns those of `update.reconciler`, or else of the first FlowRec entry, on the routed structure."""
    owner = prepared.run.config.bounds_owner
    if not owner:
        return None
    live = routed_bounds(prepared, owner)
    sheet = live.routing.sheet
    _, slots = live.view()
    return limits_on(live, owner, sheet.lower[slots], sheet.upper[slots], live.routing.joint_limits)


def limits_on(live: LiveState, owner: str, lower: Floats, upper: Floats, sharing: JointLimits) -> Limits:
    """Returns these limits, without those of the series that no open path of this forecast uses."""
    idle = idle_series(live)
    shared = constraints_in_force(sharing.constraints, live.structure, idle)
    lower = np.where(idle, -np.inf, lower)
    upper = np.where(idle, np.inf, upper)
    return Limits(owner, live.structure, lower, upper, shared, sharing.integer)


def idle_series(live: LiveState) -> Mask:
    """Marks, as `(series, steps)`, where no open path uses a series, so that it is zero whatever its bounds."""
    structure, slots = live.view()
    return unused_series(live.routing, structure, slots)


def route_published(prepared: PreparedData, name: str, base: ModelForecast, values: Floats) -> Routed:
    """Routes the chosen pair's forecast as `route` does, but within the limits, as its updates will."""
    return route_from(prepared, name, published_start(prepared, name, base, values))


def published_start(prepared: PreparedData, name: str, base: ModelForecast, values: Floats) -> LiveState:
    """Returns the chosen pair's forecast with every route open, from which its run and its updates replay events.

    A pair that was chosen because it keeps the owner's limits must keep them in its intervals and updates too, so they
    are added to its own. A pinned reconciler is free of them.
    """
    config = prepared.run.config
    live = unrouted(prepared, name, base, values)
    if not config.bounds_owner or name in (config.publish.reconciler, config.bounds_owner):
        return live
    _tighten(live.routing, routed_bounds(prepared, config.bounds_owner, changes=False).routing)
    return LiveState(live.routing, live.objective, live.drift)  # The old state's solvers knew the looser constraints.


def _tighten(routing: Routing, other: Routing) -> None:
    """Adds the limits of another routing of the same series."""
    np.maximum(routing.sheet.lower, other.sheet.lower, out=routing.sheet.lower)
    np.minimum(routing.sheet.upper, other.sheet.upper, out=routing.sheet.upper)
    integer = routing.joint_limits.integer or other.joint_limits.integer
    routing.joint_limits = JointLimits(routing.joint_limits.constraints + other.joint_limits.constraints, integer)
    routing.new_series_defaults = _tighter_newcomers(routing.new_series_defaults, other.new_series_defaults)


def _tighter_newcomers(newcomers: NewSeriesDefaults, other: NewSeriesDefaults) -> NewSeriesDefaults:
    """Returns the tighter of the bounds that the two give to series that events create, with the first's weights."""
    named = {}
    for series in {*newcomers.named, *other.named}:
        lower, upper, weight = newcomers.named.get(series, (newcomers.lower, newcomers.upper, None))
        other_lower, other_upper, _ = other.named.get(series, (other.lower, other.upper, None))
        named[series] = np.maximum(lower, other_lower), np.minimum(upper, other_upper), weight
    return replace(
        newcomers, lower=max(newcomers.lower, other.lower), upper=min(newcomers.upper, other.upper), named=named
    )
