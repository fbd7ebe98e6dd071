"""Finds the limits that bind in a version, and what each costs."""

from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.errors import FlowRecError
from flowrec.prices import price_table
from flowrec.structure_solver import StructureSolver
from flowrec.tasks.store.forecasts import Forecasts
from flowrec.tasks.store.versions import Manifest
from flowrec.updates.engine import LiveState

AT_LIMIT_TOLERANCE = 1e-7  # A value within this share of its limit has reached it.
ROUNDING_SHARE = 1e-9  # So has one that is nearer than this share of the largest forecast, as a limit may be zero.


class BindingLimit(NamedTuple):
    """A series' upper bound, or a constraint, that binds. The fields' names are keys in the page's JSON."""

    name: str
    limit: float  # at its dearest time
    periods: int  # the number of times at which it binds
    price: float  # the sum of its shadow prices at those times
    dearest: str  # the time with the highest price


class _Binding(TypedDict):
    """One limit that binds at one time, as in a row of `price_table`."""

    name: str
    ds: str
    limit: float
    price: float


def upper_bounds(live: LiveState) -> Floats:
    """Returns the upper bounds of the published series, of shape (series, steps)."""
    _, slots = live.view()
    return live.routing.sheet.upper[slots]


def binding_limits(live: LiveState, published: Forecasts, run_manifest: Manifest) -> list[BindingLimit]:
    """Lists the limits that the forecast reaches or that have a shadow price, the dearest first."""
    values = published.tables["forecast"]
    times = [published.time_text(step) for step in range(live.routing.sheet.horizon)]
    constraint_sums = live.routing.joint_limits.constraints.matrix(live.structure.find, len(values)) @ values
    bindings = _reached_limits(live, published, constraint_sums, times)
    if "prices" in run_manifest:  # the run reconciled across time, and stored its prices
        bindings += _still_binding(run_manifest["prices"], bindings, live, constraint_sums)
    elif bindings or live.routing.joint_limits.integer:  # an integer forecast may stop short of a limit that binds
        bindings += _solve_for_prices(live, times)
    return _summarise(bindings) if bindings else []


def _reached_limits(live: LiveState, published: Forecasts, constraint_sums: Floats, times: list[str]) -> list[_Binding]:
    """Lists where a series is at its upper bound, or a constraint at either limit. Their prices are left at zero."""
    values = published.tables["forecast"]
    constraints = live.routing.joint_limits.constraints
    rounding = ROUNDING_SHARE * np.abs(values).max()

    def reached(names: list[str], amounts: Floats, limits: Floats) -> list[_Binding]:
        cells = np.argwhere(np.isclose(amounts, limits, rtol=AT_LIMIT_TOLERANCE, atol=rounding))
        return [_Binding(name=names[row], ds=times[step], limit=limits[row, step], price=0.0) for row, step in cells]

    return [
        *reached(published.ids, values, upper_bounds(live)),
        *reached(list(constraints.names), constraint_sums, constraints.upper),
        *reached(list(constraints.names), constraint_sums, constraints.lower),
    ]


def _still_binding(
    run_prices: list[_Binding], reached: list[_Binding], live: LiveState, constraint_sums: Floats
) -> list[_Binding]:
    """Keeps those of a run's prices, which are from before any event, whose limits the forecast still reaches.

    An integer forecast may stop short of a limit that binds, so all its prices are kept unless something is closed.
    """
    integer = live.routing.joint_limits.integer
    if integer and not live.routing.closed:
        return run_prices
    constraints = live.routing.joint_limits.constraints
    slack = 1 if integer else 0
    names_at_span_limit = set()
    for span in constraints.spans:
        total = constraint_sums[span.row, span.start : span.stop].sum()
        if np.isclose(total, [span.lower, span.upper], rtol=AT_LIMIT_TOLERANCE, atol=slack).any():
            names_at_span_limit.add(constraints.names[span.row])
    reached_cells = {(binding["name"], binding["ds"]) for binding in reached}
    return [
        binding
        for binding in run_prices
        if binding["name"] in names_at_span_limit or (binding["name"], binding["ds"]) in reached_cells
    ]


def _solve_for_prices(live: LiveState, times: list[str]) -> list[_Binding]:
    """Solves every step again to get its shadow prices, which only a convex loss has."""
    if not live.objective.loss.convex:
        return []
    bindings: list[_Binding] = []
    for problem in live.problems(list(range(len(times)))):
        pricing_solver = replace(problem.engine.solver, priced=True)
        engine = StructureSolver(problem.engine.structure, pricing_solver, problem.engine.constraints)
        try:
            prices = engine.solve(problem.base, problem.bounds, problem.labels, problem.steps).prices
        except FlowRecError:  # a page without these prices is better than none
            continue
        _, upper = problem.bounds
        fixed = None if problem.fixed is None else problem.fixed[:, None]
        step_times = [times[step] for step in problem.steps]
        table = price_table(engine, prices, upper, fixed, engine.limits(problem.steps), step_times)
        bindings += table.to_dict("records")
    return bindings


def _summarise(bindings: list[_Binding]) -> list[BindingLimit]:
    """Sums up each limit over its times. Of two entries for one time, the one with the higher price counts."""
    dearest_first = pd.DataFrame(bindings).sort_values("price", ascending=False, kind="stable")
    by_name = dearest_first.drop_duplicates(["name", "ds"]).groupby("name", sort=False)
    limits = by_name.agg(
        limit=("limit", "first"), periods=("ds", "size"), price=("price", "sum"), dearest=("ds", "first")
    )
    limits = limits.sort_values(["price", "periods"], ascending=False, kind="stable")
    return [BindingLimit(*row) for row in limits.itertuples(name=None)]
