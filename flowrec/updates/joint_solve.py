"""Solves all steps of a routed forecast together, for forecasts and limits that span several steps.

A *span* is a run of consecutive steps, such as the days of a week. The tables of the joint problem have a column for
the sum over each span, followed by a column for each step.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from flowrec import arguments
from flowrec.arrays import Floats, Ints, Mask
from flowrec.constraints import ConstraintSet
from flowrec.errors import SolverError
from flowrec.prices import price_table
from flowrec.solvers.bounds import Bounds, has_bound, unbounded
from flowrec.solvers.problem import Status
from flowrec.solvers.solver import Solver
from flowrec.structure import Structure
from flowrec.structure_solver import StructureSolver
from flowrec.updates.routing import Routing
from flowrec.updates.sheet import SeriesSheet


@dataclass(frozen=True)
class CoarseForecasts:
    """Base forecasts of the sums over some spans.

    Attributes:
        spans: the first step of each span, and the step after its last.
        labels: each span's name, for errors and shadow prices.
        base: `(series, spans)`.
        scale: each span's weight, relative to that of a step.
    """

    spans: list[tuple[int, int]] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    base: Floats | None = None
    scale: list[float] = field(default_factory=list)


def unused_series(routing: Routing, structure: Structure, slots: Ints) -> Mask:
    """Marks the series that no active path counts in, `(series, steps)`. They are zero whatever their bounds."""
    path_slots = slots[structure.n_aggregates :]
    active_path_counts = abs(structure.S) @ (1.0 - routing.sheet.inactive[path_slots])
    return np.asarray(active_path_counts == 0)


def constraints_in_force(shared: ConstraintSet, structure: Structure, idle: Mask) -> ConstraintSet:
    """Lifts a constraint's limits at the steps at which all of its series are unused, or absent from the structure.

    `idle` marks the unused series, and must broadcast to `(series, steps)`.
    """
    if not shared:
        return shared
    unused = np.broadcast_to(idle, (len(structure), shared.lower.shape[1]))
    coefficients = shared.matrix(structure.find, len(structure))
    lapsed = abs(coefficients) @ (1.0 - unused) == 0
    return shared.without(lapsed)


def solve_jointly(
    routing: Routing,
    view: tuple[Structure, Ints],
    solver: Solver,
    base: Floats,
    coarse: CoarseForecasts | None = None,
    steps: list[str] | None = None,
    integer: bool = False,
) -> tuple[Floats, pd.DataFrame | None]:
    """Reconciles base forecasts, `(series, steps)`, within all of the routing's bounds and constraints.

    Args:
        view: the structure, and the slot of each of its rows.
        coarse: forecasts of coarser periods, which are reconciled with those of the steps.
        steps: each step's name, for errors and shadow prices.
        integer: whether the flows must be integers.

    Returns:
        The flows, `(series, steps)`; and the shadow prices, if the solver computes them.
    """
    structure, slots = view
    sheet = routing.sheet
    coarse = coarse or CoarseForecasts()
    unused = unused_series(routing, structure, slots)
    constraints = constraints_in_force(routing.joint_limits.constraints, structure, unused)

    spans, span_labels = _all_spans(coarse, constraints)
    labels = [*span_labels, *(steps or step_labels(range(sheet.horizon)))]
    step_columns = slice(len(spans), None)
    shape = (len(structure), len(labels))

    table = np.full(shape, np.nan)
    table[:, step_columns] = np.where(unused, 0, base)
    if coarse.base is not None:
        table[:, : len(coarse.spans)] = coarse.base
    fixed = np.zeros(shape, dtype=bool)
    fixed[:, step_columns] = sheet.fixed[slots, None] & ~unused
    scale = np.append(coarse.scale, np.ones(len(labels) - len(coarse.scale)))

    lower, upper = unbounded(shape)
    lower[:, step_columns], upper[:, step_columns] = _step_bounds(sheet, structure, slots, unused)
    constraints = _with_span_columns(constraints, structure, spans, (lower, upper))
    limits = (constraints.lower, constraints.upper)

    engine = StructureSolver(structure, replace(solver, epsilon=0.0), constraints, integer)
    solution = engine.solve_across_time(
        _span_matrix(spans, sheet.horizon), scale, table, (lower, upper), labels, limits, fixed
    )
    if Status.NOT_CONVERGED in solution.status:
        raise SolverError("the reconciliation across time did not converge")
    prices = price_table(engine, solution.prices, upper, fixed, limits, labels) if solver.priced else None
    return solution.values[:, step_columns], prices


def step_labels(steps: list[int] | range) -> list[str]:
    """Names steps for a user, who counts them from 1."""
    return [f"step {step + 1}" for step in steps]


def _all_spans(coarse: CoarseForecasts, constraints: ConstraintSet) -> tuple[list[tuple[int, int]], list[str]]:
    """Lists the spans that have a forecast and then those that have only a limit, and the labels of both."""
    limited_only = {
        (limit.start, limit.stop): limit.label
        for limit in constraints.spans
        if (limit.start, limit.stop) not in coarse.spans
    }
    return [*coarse.spans, *limited_only], [*coarse.labels, *limited_only.values()]


def _span_matrix(spans: list[tuple[int, int]], horizon: int) -> Floats:
    """Returns the matrix, `(spans, steps)`, that sums steps into spans."""
    matrix = np.zeros((len(spans), horizon))
    for row, (start, stop) in enumerate(spans):
        matrix[row, start:stop] = 1.0
    return matrix


def _step_bounds(sheet: SeriesSheet, structure: Structure, slots: Ints, unused: Mask) -> Bounds:
    """Returns the bounds, `(series, steps)`. An inactive path is held at zero, and an unused node or edge has none."""
    lower = np.where(unused, -np.inf, sheet.lower[slots])
    upper = np.where(unused, np.inf, sheet.upper[slots])
    lower, upper = arguments.hold_fixed(
        structure, sheet.fixed[slots], np.where(unused, 0, sheet.base[slots]), lower, upper
    )
    is_path = np.arange(len(structure)) >= structure.n_aggregates
    inactive = unused & is_path[:, None]
    return np.where(inactive, 0, lower), np.where(inactive, 0, upper)


def _with_span_columns(
    constraints: ConstraintSet, structure: Structure, spans: list[tuple[int, int]], bounds: Bounds
) -> ConstraintSet:
    """Returns the constraints that limit anything, with limits of shape `(constraints, spans + steps)`.

    A limit on one series' sum over a span needs no constraint. It tightens `bounds` instead, in place.
    """
    lower, upper = unbounded((len(constraints), bounds[0].shape[1]))
    lower[:, len(spans) :] = constraints.lower
    upper[:, len(spans) :] = constraints.upper
    matrix = constraints.matrix(structure.find, len(structure))
    for limit in constraints.spans:
        column = spans.index((limit.start, limit.stop))
        coefficients = matrix[limit.row]
        on_one_series = coefficients.data.tolist() == [1.0] and len(constraints.terms[limit.row]) == 1
        if on_one_series:
            _tighten(bounds, (coefficients.indices[0], column), limit.lower, limit.upper)
        else:
            _tighten((lower, upper), (limit.row, column), limit.lower, limit.upper)

    limited = np.flatnonzero(has_bound(lower, upper))
    names = [constraints.names[row] for row in limited]
    terms = [constraints.terms[row] for row in limited]
    return ConstraintSet(names, terms, lower[limited], upper[limited])


def _tighten(bounds: Bounds, cell: tuple[int, int], at_least: float, at_most: float) -> None:
    lower, upper = bounds
    lower[cell] = max(lower[cell], at_least)
    upper[cell] = min(upper[cell], at_most)
