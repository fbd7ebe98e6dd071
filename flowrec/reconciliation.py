"""`reconcile`, the library's main function: checks the arguments, solves, and answers in the form that was given."""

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
from flowrec.frames import LongFrameLayout, as_pandas, as_wide, in_library_of, is_long
from flowrec.losses import ensure_loss
from flowrec.options import validate_options
from flowrec.prices import dearest_first, price_table
from flowrec.sampling import intervals_of
from flowrec.solvers.bounds import Bounds, select_columns
from flowrec.solvers.problem import Status, worst_status
from flowrec.solvers.solution import Solution
from flowrec.solvers.solver import Solver
from flowrec.structure import Structure
from flowrec.structure_solver import StructureSolver
from flowrec.weights import FROM_RESIDUALS

Model = str | None  # a column of a long frame, or None for the one forecast that any other form holds


@dataclass(frozen=True)
class Result:
    """The reconciled forecasts, and how far they can be trusted."""

    values: Any  # in the form of `base`
    status: Status  # the worst over all steps and models
    objective: float  # Σ weight · loss, over all steps and models
    incoherence: float  # the most by which an aggregate differs from the sum of its parts
    iterations: int  # the most that one step took
    seconds: float
    gap: float  # by how much `objective` may exceed the optimum; with `integer`, the continuous one
    distance_bound: float  # with `epsilon`: at most this far from the exact answer (Euclidean, all values)
    samples: Any = None  # (series, steps, samples), each coherent and within bounds; for a long frame, by model
    intervals: Any = None  # "lo-80", "hi-80" and so on, in the form of `base`; for a long frame, they are in `values`
    # If there are upper bounds or constraints: a frame of those that bind, and what a unit more of each would save.
    shadow_prices: Any = None


@dataclass(frozen=True)
class _BaseForecasts:
    """The argument `base` as arrays, with what it takes to give an answer the same form."""

    structure: Structure
    original: Any
    tables: dict[Model, Floats]  # each is (series, steps)
    layout: LongFrameLayout | None  # if it is a long frame

    @classmethod
    def of(cls, structure: Structure, original: Any) -> "_BaseForecasts":
        base = as_pandas(original)
        if not is_long(base, structure):
            return cls(structure, original, {None: arguments.ensure_table(structure, base, "`base`")}, None)
        layout = LongFrameLayout.of(structure, base, "`base`")
        tables: dict[Model, Floats] = {
            model: arguments.ensure_table(structure, layout.array(model), "`base`") for model in layout.models
        }
        return cls(structure, original, tables, layout)

    @property
    def horizon(self) -> int:
        return next(iter(self.tables.values())).shape[1]

    @property
    def times(self) -> pd.Index | None:
        return self.layout.times if self.layout else None

    def step_labels(self, model: Model) -> list[str]:
        """Names each step for error messages."""
        if self.layout:
            return [f"{moment} ({model})" for moment in self.layout.times]
        return [f"step {step + 1}" for step in range(self.horizon)]

    def shadow_prices(
        self, model: Model, engine: StructureSolver, solution: Solution, upper: Floats, fixed: Mask | None
    ) -> pd.DataFrame:
        """Lays out one model's shadow prices: by time and with the model's name for a long frame, and else by step."""
        fixed_column = None if fixed is None else fixed[:, None]
        times = self.layout.times if self.layout else range(self.horizon)
        table = price_table(engine, solution.prices, upper, fixed_column, engine.limits(None), times)
        return table.assign(model=model) if self.layout else table

    def answer(
        self, solutions: dict[Model, Solution], intervals: dict[Model, dict[str, Floats]]
    ) -> tuple[Any, dict[str, Any] | None]:
        """Returns `Result.values` and `Result.intervals`."""
        if self.layout:
            columns = {str(model): solution.values for model, solution in solutions.items()}
            for model, ends in intervals.items():
                columns |= {f"{model}-{name}": end for name, end in ends.items()}
            return in_library_of(self.original, self.layout.fill(columns)), None
        values = in_form_of(self.original, self.structure, solutions[None].values)
        if not intervals:
            return values, None
        return values, {name: in_form_of(self.original, self.structure, end) for name, end in intervals[None].items()}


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
    """Finds the coherent forecasts y nearest to `base`: it minimises Σ weight · loss(y − base) within the bounds.

    >>> from flowrec import Hierarchy
    >>> tree = Hierarchy.from_matrix([[1, 1], [1, 0], [0, 1]], ["total", "a", "b"])
    >>> reconcile(tree, [13, 4, 6]).values.round(9)
    array([12.,  5.,  7.])

    Args:
        base: `(series, steps)` in `ids` order, or a long frame (`unique_id`, `ds`, one column a model), of
            pandas, polars or Arrow. Each `cutoff` is reconciled by itself. NaN or an absent row is a missing forecast.
        loss: "l2", "l1", "l0", `Lp`, `Huber`, `Asymmetric`, `Steps`, `Smooth` or a function.
        weights: one per series, or "structural", "variance" or "shrink".
        residuals: past errors for "variance" and "shrink": `(series, periods)`, or a long frame of errors, or of
            `y` and fitted values.
        lower, upper: a number, one per series, or one per series and step; ±inf for none.
        fixed: ids of the series that must keep their base forecast.
        solver: "auto", "projection" (ℓ2 only) or "flow" (Clarabel).
        epsilon: for ℓ2, stop once every aggregate is within this much of the sum of its parts.
        time_limit: seconds for the whole of a mixed-integer search ("l0", `Steps`, and at times `integer`).
        samples: sample paths of the base forecast, `(series, steps, samples)` in `ids` order (for a frame with
            several models, a mapping by model); or how many to draw from `residuals` (200).
        levels: intervals to take from the reconciled samples, such as [80, 95].
        seed: for drawing from `residuals`.
        constraints: limits on weighted sums of series.
        integer: whether to give integer flows, close to the continuous optimum at every level.

    Whatever is given per series may also be a mapping or pandas Series by id.
    """
    started = time.perf_counter()
    if not isinstance(structure, Structure):
        raise InputError(f"the first argument must be a Network or a Hierarchy, not {type(structure).__name__}")
    loss = ensure_loss(loss)
    validate_options(loss, weights, solver, epsilon, time_limit)
    forecasts = _BaseForecasts.of(structure, base)
    horizon = forecasts.horizon
    limits.require_within(horizon, limits.HORIZON, "horizon")
    lower = arguments.ensure_bound(structure, lower, -np.inf, horizon, forecasts.times)
    upper = arguments.ensure_bound(structure, upper, np.inf, horizon, forecasts.times)
    levels = arguments.ensure_levels(levels)
    constraint_set = ensure_constraints(structure, constraints, horizon, forecasts.times)
    fixed = None if fixed is None else arguments.ensure_fixed(structure, fixed)
    integer = arguments.ensure_flag(integer, "`integer`")
    has_prices = bool(constraint_set) or bool(np.isfinite(upper).any())

    def engine_for(model: Model) -> StructureSolver:
        weighting = arguments.ensure_weights(structure, weights, residuals, model, forecasts.tables[model])
        seconds_per_step = time_limit / horizon / len(forecasts.tables)
        model_solver = Solver(
            structure._equations,
            weighting.weights,
            weighting.factors,
            loss,
            use_clarabel=solver == "flow",
            epsilon=epsilon,
            seconds=seconds_per_step,
            priced=has_prices,
        )
        return StructureSolver(structure, model_solver, constraint_set, integer)

    # The models share an engine, and so a factorisation, unless each has weights of its own.
    weights_differ_by_model = isinstance(weights, str) and weights in FROM_RESIDUALS
    engine = None
    solutions: dict[Model, Solution] = {}
    reconciled_samples: dict[Model, Floats] = {}
    intervals: dict[Model, dict[str, Floats]] = {}
    prices = []
    for model, table in forecasts.tables.items():
        if engine is None or weights_differ_by_model:
            engine = engine_for(model)
        labels = forecasts.step_labels(model)
        bounds = arguments.hold_fixed(structure, fixed, table, lower, upper)
        solutions[model] = engine.solve(table, bounds, labels, fixed=fixed)
        if has_prices:
            prices.append(forecasts.shadow_prices(model, engine, solutions[model], upper, fixed))
        if levels or samples is not None:
            base_samples = arguments.ensure_samples(structure, samples, residuals, model, table, seed)
            reconciled_samples[model] = _reconcile_samples(engine, base_samples, bounds, fixed, labels)
        if levels:
            intervals[model] = intervals_of(reconciled_samples[model], solutions[model].values, levels, integer)

    values, interval_ends = forecasts.answer(solutions, intervals)
    result = replace(summarise_solutions(values, list(solutions.values()), prices, started), intervals=interval_ends)
    if not reconciled_samples:
        return result
    return replace(result, samples=reconciled_samples if forecasts.layout else reconciled_samples[None])


def summarise_solutions(values: Any, solutions: list[Solution], prices: list[pd.DataFrame], started: float) -> Result:
    """Sums up several models' solutions and shadow prices. `started` is the `perf_counter` at the call's start."""
    statuses = [status for solution in solutions for status in solution.status]
    return Result(
        values=values,
        status=worst_status(statuses),
        objective=sum(float(solution.objective.sum()) for solution in solutions),
        incoherence=max(float(solution.incoherence.max()) for solution in solutions),
        iterations=max(int(solution.iterations.max()) for solution in solutions),
        seconds=time.perf_counter() - started,
        gap=sum(float(solution.gap.sum()) for solution in solutions),
        distance_bound=float(np.linalg.norm([solution.distance for solution in solutions])),
        shadow_prices=dearest_first(prices) if prices else None,
    )


def _reconcile_samples(
    engine: StructureSolver, samples: Floats, bounds: Bounds, fixed: Mask | None, labels: Sequence[str]
) -> Floats:
    """Reconciles samples, `(series, steps, samples)`. One step's samples are the columns of one solve."""
    reconciled = np.empty_like(samples)
    count = samples.shape[2]
    lower, upper = bounds
    continuous_engine = StructureSolver(engine.structure, replace(engine.solver, priced=False), engine.constraints)
    for step, label in enumerate(labels):
        step_bounds = (select_columns(lower, [step]), select_columns(upper, [step]))
        column_labels = [label] * count
        column_steps = [step] * count
        step_samples = np.ascontiguousarray(samples[:, step])
        solution = continuous_engine.solve(step_samples, step_bounds, column_labels, column_steps)
        if Status.NOT_CONVERGED in solution.status:
            raise SolverError(f"at {label}, a sample did not converge")
        flows = solution.values
        if engine.integer:
            flows = engine.round_to_integers(flows, step_bounds, column_labels, column_steps, fixed, quick=True)
        reconciled[:, step] = flows
    return reconciled


def in_form_of(base: Any, structure: Structure, values: Floats) -> Any:
    """Gives values, `(series, steps)`, the form that `base` has: a wide frame, a dict, a pandas Series or an array."""
    frame = as_pandas(base)
    wide = as_wide(frame, structure) if isinstance(frame, pd.DataFrame) else None
    if wide is not None:
        answer = _as_wide_frame(wide, structure, values)
        if "unique_id" in frame:
            answer = answer.reset_index()
        elif wide.index is not frame.index:  # its rows were given by position
            answer = answer.set_axis(frame.index)
        return in_library_of(base, answer)
    if isinstance(base, dict):
        entries = values[:, 0] if values.shape[1] == 1 else values
        return dict(zip(structure.ids, entries, strict=True))
    if isinstance(base, pd.Series):
        index = base.index if isinstance(base.index, pd.RangeIndex) else structure.ids
        return pd.Series(values[:, 0], index=index, name=base.name)
    return values.reshape(np.shape(base))


def _as_wide_frame(wide: pd.DataFrame, structure: Structure, values: Floats) -> pd.DataFrame:
    """Returns the values with a wide frame's columns and rows, followed by the series that it lacked."""
    listed_rows = structure.rows(wide.index)
    absent_rows = np.setdiff1d(np.arange(len(structure)), listed_rows)
    absent_ids = [structure.ids[row] for row in absent_rows]
    index = pd.Index([*wide.index, *absent_ids], name=wide.index.name)
    return pd.DataFrame(values[np.append(listed_rows, absent_rows)], index, wide.columns)
