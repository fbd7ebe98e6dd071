"""`reconcile_across_time`: forecasts at several frequencies, made coherent across series and time in one optimum.

`temporal_forecasts` lays the forecasts out as one table, `temporal_arguments` does the same for the bounds and the
weights, and `solvers.temporal_solver` solves.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from flowrec import arguments
from flowrec.constraints import Constraint, ConstraintSet, ensure_constraints
from flowrec.errors import InputError
from flowrec.hierarchy import Hierarchy
from flowrec.losses import ensure_loss
from flowrec.options import validate_options
from flowrec.prices import price_table
from flowrec.reconciliation import Result, summarise_solutions
from flowrec.solvers.bounds import Bounds, unbounded
from flowrec.solvers.solver import Solver
from flowrec.structure import Structure, equations
from flowrec.structure_solver import StructureSolver
from flowrec.temporal_arguments import ensure_temporal_bounds, ensure_temporal_weights, rereadable
from flowrec.temporal_forecasts import TemporalForecasts


def reconcile_across_time(
    structure: Structure | None,
    base: Mapping[int, Any],
    loss: Any = "l2",
    weights: Any = None,
    residuals: Mapping[int, Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    *,
    fixed: Any = None,
    constraints: Sequence[Constraint] | None = None,
    integer: bool = False,
    solver: str = "auto",
    time_limit: float = 60.0,
) -> Result:
    """Reconciles as `reconcile` does, and also makes each coarser period the sum of its steps.

    The result's `values` are keyed as `base` is.

    >>> values = reconcile_across_time(None, {1: [4, 6], 2: [13]}).values
    >>> values[1].round(9), values[2].round(9)
    (array([5., 7.]), array([12.]))

    Args:
        structure: None for a single series.
        base: the forecasts of each frequency, in any form that `reconcile` takes. The key is the number of steps in
            one of its periods. All start at the same moment. None asks for a frequency that has no forecasts.
        weights: by default every forecast weighs the same. "structural" divides by the bottom series and the steps in
            it. "variance" and "shrink" need `residuals`, keyed as `base` is.
        lower, upper, fixed: these are for the finest frequency, unless keyed as `base` is. `weights` may be keyed too.
        constraints: they hold for each of the finest periods.
    """
    started = time.perf_counter()
    is_single_series = structure is None
    if structure is None:
        structure = Hierarchy.from_matrix([[1]], ["series"])
    if not isinstance(structure, Structure):
        raise InputError(f"the first argument must be a Network, a Hierarchy or None, not {type(structure).__name__}")
    loss = ensure_loss(loss)
    integer = arguments.ensure_flag(integer, "`integer`")
    fixed = rereadable(fixed)
    validate_options(loss, weights, solver, 0.0, time_limit)

    forecasts = TemporalForecasts.of(structure, base, is_single_series or len(structure) == 1)
    labels = forecasts.labels()
    side_constraints = ensure_constraints(structure, constraints, forecasts.n_steps, forecasts.times(forecasts.finest))
    limits = _limits_at_all_times(side_constraints, forecasts)

    solutions = {}
    price_tables = []
    for model in forecasts.models:
        table = forecasts.table(model)
        bounds, fixed_cells = ensure_temporal_bounds(forecasts, table, lower, upper, fixed)
        weighting, scale = ensure_temporal_weights(forecasts, table, weights, residuals, model)
        has_upper_bound = bounds is not None and bool(np.isfinite(bounds[1]).any())
        series_solver = Solver(
            equations(structure),
            weighting.weights,
            weighting.factors,
            loss,
            use_clarabel=solver == "flow",
            seconds=time_limit / forecasts.n_steps / len(forecasts.models),
            priced=bool(side_constraints) or has_upper_bound,
        )
        engine = StructureSolver(structure, series_solver, side_constraints, integer)
        solution = engine.solve_across_time(forecasts.periods(), scale, table, bounds, labels, limits, fixed_cells)
        solutions[model] = solution

        if series_solver.priced:
            upper_bounds = np.full((1, 1), np.inf) if bounds is None else bounds[1]
            prices = price_table(engine, solution.prices, upper_bounds, fixed_cells, limits, range(len(labels)))
            prices = _with_frequencies_and_times(prices, forecasts)
            price_tables.append(prices if model is None else prices.assign(model=model))

    tables = {model: solution.values for model, solution in solutions.items()}
    values = {frequency: forecasts.in_given_form(frequency, tables) for frequency in base}
    return summarise_solutions(values, list(solutions.values()), price_tables, started)


def _limits_at_all_times(constraints: ConstraintSet, forecasts: TemporalForecasts) -> Bounds:
    """Returns the constraints' limits as (constraints, times). The coarser periods have none."""
    lower, upper = unbounded((len(constraints), sum(forecasts.counts.values())))
    steps = forecasts.columns(forecasts.finest)
    lower[:, steps] = constraints.lower
    upper[:, steps] = constraints.upper
    return lower, upper


def _with_frequencies_and_times(prices: pd.DataFrame, forecasts: TemporalForecasts) -> pd.DataFrame:
    """Replaces the column numbers in `ds` by each period's time or number, and adds its frequency as `steps`."""
    frequencies = []
    period_names: list[object] = []
    for frequency, count in forecasts.counts.items():
        times = forecasts.times(frequency)
        frequencies += [frequency] * count
        period_names += range(count) if times is None else list(times)
    return prices.assign(
        steps=[frequencies[column] for column in prices.ds],
        ds=[period_names[column] for column in prices.ds],
    )
