"""`reconcile`: the library's door, where ids become row numbers and back."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from flowrec import arguments, limits
from flowrec.arrays import Floats, Mask
from flowrec.constraints import Constraint, ensure_constraints
from flowrec.errors import InputError, SolverError
from flowrec.frames import Layout, as_pandas, by_id, like
from flowrec.losses import ensure_loss
from flowrec.options import validate_options
from flowrec.prices import dearest_first, price_table
from flowrec.sampling import intervals_of
from flowrec.solvers.dispatch import Solution, Solver
from flowrec.solvers.problem import Status
from flowrec.solving import Bounds, Engine
from flowrec.structure import Structure
from flowrec.weights import FROM_RESIDUALS


@dataclass(frozen=True)
class Result:
    """The reconciled forecasts, and how far they can be trusted."""

    values: Any  # in the form of `base`
    status: Status  # the worst over all horizons and models
    objective: float  # Σ weight · loss, over all horizons and models
    incoherence: float  # the most by which an aggregate differs from the sum of its parts
    iterations: int  # the most that one horizon took
    seconds: float
    gap: float  # by how much `objective` may exceed the optimum; with `integer`, the continuous one
    distance_bound: float  # with `epsilon`: at most this far from the exact answer (Euclidean, all values)
    samples: Any = None  # series × horizon × sample, each coherent and within bounds; for a frame, by model
    intervals: Any = None  # "lo-80", "hi-80" and so on, in the form of `base`; for a frame, they are in `values`
    # If there are upper bounds or constraints: a frame of those that bind, and what a unit more of each would save.
    shadow_prices: Any = None


def reconcile(
    structure: Structure,
    base: Any,
    loss: Any = "l2",
    weights: Any = None,
    residuals: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    fixed: Any = None,
    solver: str = "auto",
    epsilon: float = 0.0,
    time_limit: float = 60.0,
    samples: Any = None,
    levels: Sequence[float] | None = None,
    seed: int = 0,
    constraints: Sequence[Constraint] | None = None,
    integer: bool = False,
) -> Result:
    """The coherent forecasts y nearest to `base`: minimises Σ weight · loss(y − base) within the bounds.

    >>> from flowrec import Hierarchy
    >>> tree = Hierarchy.from_matrix([[1, 1], [1, 0], [0, 1]], ["total", "a", "b"])
    >>> reconcile(tree, [13, 4, 6]).values.round(9)
    array([12.,  5.,  7.])

    Args:
        base: series × horizon in `ids` order, or a long frame (`unique_id`, `ds`, one column a model), of
            pandas, polars or Arrow. Each `cutoff` is reconciled by itself. NaN or an absent row is a missing forecast.
        loss: "l2", "l1", "l0", `Lp`, `Huber`, `Asymmetric`, `Steps`, `Smooth` or a function.
        weights: one per series, or "structural", "variance" or "shrink".
        residuals: past errors for "variance" and "shrink": series × time, or a long frame of errors, or of
            `y` and fitted values.
        lower, upper: a number, one per series, or one per series and horizon; ±inf for none.
        fixed: ids of the series that must keep their base forecast.
        solver: "auto", "projection" (ℓ2 only) or "flow" (Clarabel).
        epsilon: for ℓ2, stop once every aggregate is within this much of the sum of its parts.
        time_limit: seconds for the whole of a mixed-integer search ("l0", `Steps`, and at times `integer`).
        samples: sample paths of the base forecast, series × horizon × sample in `ids` order (for a frame with
            several models, a mapping by model); or how many to draw from `residuals` (200).
        levels: intervals to take from the reconciled samples, such as [80, 95].
        seed: for drawing from `residuals`.
        constraints: limits on weighted sums of series.
        integer: whole flows, close to the continuous optimum at every level.

    Whatever is given per series may also be a mapping or pandas Series by id.
    """
    started = time.perf_counter()
    if not isinstance(structure, Structure):
        raise InputError(f"the first argument must be a Network or a Hierarchy, not {type(structure).__name__}")
    loss = ensure_loss(loss)
    validate_options(loss, weights, solver, epsilon, time_limit)
    original, base = base, as_pandas(base)
    layout = (
        Layout.of(structure, base, "`base`")
        if isinstance(base, pd.DataFrame) and by_id(base, structure) is None
        else None
    )
    given = {model: layout.array(model) for model in layout.models} if layout else {None: base}
    tables = {model: arguments.ensure_table(structure, table, "`base`") for model, table in given.items()}
    horizon, times = next(iter(tables.values())).shape[1], layout.times if layout else None
    limits.require_within(horizon, limits.HORIZON, "horizon")
    low = arguments.ensure_bound(structure, lower, -np.inf, horizon, times)
    high = arguments.ensure_bound(structure, upper, np.inf, horizon, times)

    levels = arguments.ensure_levels(levels)
    shared = ensure_constraints(structure, constraints, horizon, times)
    held = None if fixed is None else arguments.ensure_fixed(structure, fixed)
    priced, integer = bool(shared) or bool(np.isfinite(high).any()), arguments.ensure_flag(integer, "`integer`")
    engine, solutions, paths, prices = None, {}, {}, []
    for model, table in tables.items():
        if engine is None or (isinstance(weights, str) and weights in FROM_RESIDUALS):
            weighting = arguments.ensure_weights(structure, weights, residuals, model, table)
            options = (loss, solver == "flow", epsilon, time_limit / horizon / len(tables), priced)
            own = Solver(structure._equations, weighting.weights, weighting.factors, *options)
            engine = Engine(structure, own, shared, integer)
        steps = [f"step {step + 1}" for step in range(horizon)] if times is None else [f"{t} ({model})" for t in times]
        bounds = arguments.pin(structure, held, table, low, high)
        solutions[model] = engine.solve(table, bounds, steps, fixed=held)
        if priced:
            when, pinned = range(horizon) if times is None else times, None if held is None else held[:, None]
            found = price_table(engine, solutions[model].prices, high, pinned, (shared.lower, shared.upper), when)
            prices.append(found.assign(model=model) if layout else found)
        if levels or samples is not None:
            drawn = arguments.ensure_samples(structure, samples, residuals, model, table, seed)
            paths[model] = _solve_samples(engine, drawn, bounds, held, steps)

    ends = {
        model: intervals_of(one, solutions[model].values, levels, integer) for model, one in paths.items() if levels
    }
    if layout:
        columns = {f"{model}-{name}": end for model, own in ends.items() for name, end in own.items()}
        values = layout.fill({str(model): solution.values for model, solution in solutions.items()} | columns)
        values, intervals = like(original, values), None
    else:
        values = in_form_of(original, structure, solutions[None].values)
        intervals = {name: in_form_of(original, structure, end) for name, end in ends[None].items()} if ends else None
    result = summary(values, list(solutions.values()), prices, started)
    return replace(result, samples=(paths or None) if layout else paths.get(None), intervals=intervals)


def summary(values: Any, parts: list[Solution], prices: list[pd.DataFrame], started: float) -> Result:
    return Result(
        values=values,
        status=max((status for part in parts for status in part.status), key=list(Status).index),
        objective=sum(float(part.objective.sum()) for part in parts),
        incoherence=max(float(part.incoherence.max()) for part in parts),
        iterations=max(int(part.iterations.max()) for part in parts),
        seconds=time.perf_counter() - started,
        gap=sum(float(part.gap.sum()) for part in parts),
        distance_bound=float(np.linalg.norm([part.distance for part in parts])),
        shadow_prices=dearest_first(prices) if prices else None,
    )


def _solve_samples(engine: Engine, drawn: Floats, bounds: Bounds, fixed: Mask | None, labels: Sequence[str]) -> Floats:
    paths, count = np.empty_like(drawn), drawn.shape[2]
    continuous = Engine(engine.structure, replace(engine.solver, priced=False), engine.shared)
    for step, label in enumerate(labels):
        low, high = (bound[:, [min(step, bound.shape[1] - 1)]] for bound in bounds)
        where = (low, high), [label] * count, [step] * count
        solution = continuous.solve(np.ascontiguousarray(drawn[:, step]), *where)
        if Status.NOT_CONVERGED in solution.status:
            raise SolverError(f"at {label}, a sample did not converge")
        paths[:, step] = engine.rounded(solution.values, *where, fixed, quick=True) if engine.whole else solution.values
    return paths


def in_form_of(base: Any, structure: Structure, values: Floats) -> Any:
    if isinstance(frame := as_pandas(base), pd.DataFrame) and (wide := by_id(frame, structure)) is not None:
        given = structure.rows(wide.index)
        rows = np.append(given, np.setdiff1d(np.arange(len(structure)), given))
        ids = pd.Index([*wide.index, *(structure.ids[row] for row in rows[len(given) :])], name=wide.index.name)
        found = pd.DataFrame(values[rows], ids, wide.columns)
        if "unique_id" in frame:
            return like(base, found.reset_index())
        return like(base, found if wide.index is frame.index else found.set_axis(frame.index))
    if isinstance(base, dict):
        return dict(zip(structure.ids, values[:, 0] if values.shape[1] == 1 else values, strict=True))
    if isinstance(base, pd.Series):
        index = base.index if isinstance(base.index, pd.RangeIndex) else structure.ids
        return pd.Series(values[:, 0], index=index, name=base.name)
    return values.reshape(np.shape(base))
