"""Joins a structure, its constraints and a `Solver`, and rounds to integers if that is asked for.

Under ℓ2, constraints can go to the solver as side constraints. Otherwise each is one more aggregate, which has limits
and no forecast. An *extended* table has those rows, between the aggregates and the bottom series. Callers never see
one: their tables have a row for each series, and a solution's prices have the constraints last.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from flowrec.arrays import INTEGER_TOLERANCE, Floats, Ints, Mask
from flowrec.conflicts import explain_unsolvable
from flowrec.constraints import ConstraintSet
from flowrec.errors import InputError
from flowrec.losses import L2
from flowrec.solvers.bounds import Bounds, has_bound, unbounded
from flowrec.solvers.problem import Status, worst_status
from flowrec.solvers.rounding import Rounder
from flowrec.solvers.side_constraints import MAX_CONSTRAINTS, ConstraintMatrix, SideConstraints
from flowrec.solvers.solution import Solution, Unsolvable
from flowrec.solvers.solver import Solver
from flowrec.solvers.temporal_solver import TemporalSolver
from flowrec.structure import Structure

# Under ℓ2, forecasts whose largest size is outside this range are rescaled, so that their squares stay finite.
MIN_SAFE_PEAK = 1e-100
MAX_SAFE_PEAK = 1e100

FREE_ROUNDING = 1e-9  # rounding that adds at most this share of the objective leaves the answer optimal


class StructureSolver:
    """Reconciles tables of one structure. Keep it, and it keeps its factorisations.

    Its methods raise `InfeasibleError` or `InputError` if a column has no answer. They take `labels`, which name the
    columns in those errors.
    """

    def __init__(
        self, structure: Structure, solver: Solver, constraints: ConstraintSet | None = None, integer: bool = False
    ) -> None:
        """Takes the constraints on several series, if any, and whether the flows must be integers."""
        self.structure = structure
        self.constraints = constraints or ConstraintSet()
        self.integer = integer
        self.n_constraints = len(self.constraints)
        needs_exact_solve = self.n_constraints or integer
        self.solver = replace(solver, epsilon=0.0) if solver.epsilon and needs_exact_solve else solver

    def solve(
        self,
        base: Floats,
        bounds: Bounds,
        labels: Sequence[str],
        steps: Sequence[int] | None = None,
        fixed: Mask | None = None,
        start: Floats | None = None,
    ) -> Solution:
        """Reconciles each column of `base` by itself.

        Args:
            base: (series, columns), with NaN for a missing forecast.
            bounds: (series, columns) or (series, 1). They must hold the `fixed` series at their forecasts already.
            steps: for each column, the step whose constraint limits apply. By default the columns are all steps.
            fixed, start: only for integer flows; see `round_to_integers`.
        """
        with self._explaining_errors(labels):
            solution = self._solve_in_safe_units(base, bounds, self.limits(steps))
        if not self.integer or Status.NOT_CONVERGED in solution.status:
            return solution
        values = self.round_to_integers(solution.values, bounds, labels, steps, fixed, start)
        return _as_rounded(solution, values, self.solver.cost(values - base))

    def limits(self, steps: Sequence[int] | None) -> Bounds:
        """Returns the constraints' limits at these steps, or at all, as (constraints, steps)."""
        columns = slice(None) if steps is None or not self.n_constraints else list(steps)
        return self.constraints.lower[:, columns], self.constraints.upper[:, columns]

    def round_to_integers(
        self,
        values: Floats,
        bounds: Bounds,
        labels: Sequence[str],
        steps: Sequence[int] | None = None,
        fixed: Mask | None = None,
        start: Floats | None = None,
        quick: bool = False,
    ) -> Floats:
        """Returns coherent integer values near these coherent ones, as (series, columns).

        Args:
            fixed: (series,). These series may take the integer on either side of their value.
            start: integer values to keep where no move brings a gain.
            quick: whether to search only briefly.
        """
        if fixed is not None:
            bounds = _loosen_fixed(values, bounds, fixed[:, None])
        lower, upper = self._extend_bounds(bounds, self.limits(steps))
        if start is not None:
            start = self._extend(start, 0)
        with self._explaining_errors(labels, integer=True):
            flows = self._rounder.round(self._extend(values, 0), lower, upper, start, quick)
        return self.structure.aggregate(flows)

    def solve_across_time(
        self,
        periods: Floats,
        scale: Floats,
        base: Floats,
        bounds: Bounds | None,
        labels: Sequence[str],
        limits: Bounds | None = None,
        fixed: Mask | None = None,
    ) -> Solution:
        """Reconciles across series and time at once. The times are the coarse periods, and then the steps.

        Args:
            periods: (periods, steps), with a 1 for each step in a period.
            scale: multiplies the series' weights; (times,) or (series, times).
            base, bounds, fixed: (series, times).
            limits: those of the constraints, as (constraints, times).
        """
        limits = limits or unbounded((self.n_constraints, len(labels)))
        if bounds is None and (self.n_constraints or self.integer):
            bounds = unbounded(base.shape)
        if scale.ndim != 1:
            scale = self._extend(scale, 1)

        extended_bounds = None if bounds is None else self._extend_bounds(bounds, self._scale_limits(limits))
        solver = TemporalSolver(self._extended_solver, periods, scale)
        with self._explaining_errors(labels):
            solution = self._from_extended(solver.solve(self._extend(base, np.nan), extended_bounds))
        if not self.integer or bounds is None or Status.NOT_CONVERGED in solution.status:
            return solution

        if fixed is not None:
            bounds = _loosen_fixed(solution.values, bounds, fixed)
        solver = TemporalSolver(self._integer_solver, periods, scale)
        lower, upper = self._extend_bounds(bounds, limits)
        with self._explaining_errors(labels, integer=True):
            flows = solver.round(self._extend(solution.values, 0), lower, upper, self._is_series)
        values = solver.with_periods(self.structure.aggregate(flows))
        objective = solver.cost(self._extend(values - base, np.nan))
        return _as_rounded(solution, values, np.array([objective]))

    @contextmanager
    def _explaining_errors(self, labels: Sequence[str], integer: bool = False) -> Iterator[None]:
        """Turns `Unsolvable`, whose rows are those of an extended table, into an error for the user."""
        try:
            yield
        except Unsolvable as error:
            raise explain_unsolvable(error, self.structure, self.constraints, labels[error.column], integer) from None

    # Solving without integers.

    def _solve_in_safe_units(self, base: Floats, bounds: Bounds, limits: Bounds) -> Solution:
        """Rescales an ℓ2 problem whose values are extreme. Other losses depend on the units, and are left alone."""
        loss = self.solver.loss
        peak = float(np.nanmax(np.abs(base), initial=0.0)) or 1.0
        if loss != L2 or MIN_SAFE_PEAK < peak < MAX_SAFE_PEAK:
            try:
                return self._solve_continuous(base, bounds, limits)
            except OverflowError:
                message = f"values of up to {peak:.0e} are too large for the loss {loss}; rescale them"
                raise InputError(message) from None

        engine = StructureSolver(
            self.structure, replace(self.solver, epsilon=self.solver.epsilon / peak), self.constraints
        )
        solution = engine._solve_continuous(base / peak, _divide(bounds, peak), _divide(limits, peak))
        with np.errstate(over="ignore"):
            return replace(
                solution,
                values=solution.values * peak,
                objective=solution.objective * peak * peak,
                gap=solution.gap * peak * peak,
                incoherence=solution.incoherence * peak,
                distance=solution.distance * peak,
                prices=solution.prices * peak,
            )

    def _solve_continuous(self, base: Floats, bounds: Bounds, limits: Bounds) -> Solution:
        """Solves with side constraints where that is possible and converges, and otherwise on extended tables."""
        if not self.n_constraints:
            return self.solver.solve(base, *bounds)
        limits = self._scale_limits(limits)
        if self._can_use_side_constraints(base, limits):
            solution = self._solve_with_side_constraints(base, bounds, limits)
            if Status.NOT_CONVERGED not in solution.status:
                return solution
        solution = self._extended_solver.solve(self._extend(base, np.nan), *self._extend_bounds(bounds, limits))
        return self._from_extended(solution)

    def _can_use_side_constraints(self, base: Floats, limits: Bounds) -> bool:
        if not self.solver.is_projection or self.solver.factors is not None or np.isnan(base).any():
            return False
        # A constraint on series that are all absent sums to zero. If that breaks it, the other way reports so.
        lower, upper = limits
        others_hold = np.delete((lower <= 0) & (upper >= 0), self._active_constraints, axis=0).all()
        return bool(others_hold) and len(self._active_constraints) <= MAX_CONSTRAINTS

    def _solve_with_side_constraints(self, base: Floats, bounds: Bounds, limits: Bounds) -> Solution:
        """Solves an ℓ2 problem under the active constraints, whose `limits` are scaled."""
        active = self._active_constraints
        lower, upper = limits
        constraints = SideConstraints(self._side_matrix, lower[active], upper[active]) if len(active) else None
        try:
            solution = self.solver.solve(base, *bounds, constraints)
        except Unsolvable as error:
            raise error.relocated(rows=np.flatnonzero(self._is_series)[error.rows]) from None
        if not self.solver.priced:
            return solution

        n_series, n_columns = base.shape
        constraint_prices = np.zeros((self.n_constraints, n_columns))
        constraint_prices[active] = solution.prices[n_series:] / self._constraint_units[active]
        return replace(solution, prices=np.vstack([solution.prices[:n_series], constraint_prices]))

    # The constraints as matrices.

    @cached_property
    def _constraint_matrix(self) -> sparse.csr_matrix:
        """The coefficients, as (constraints, series)."""
        return self.constraints.matrix(self.structure.find, len(self.structure))

    @cached_property
    def _constraint_units(self) -> Floats:
        """Powers of two, as (constraints, 1), that bring each constraint's coefficients near 1 without roundoff."""
        if not self.n_constraints:
            return np.ones((0, 1))
        largest = abs(self._constraint_matrix).max(axis=1).toarray()
        return np.asarray(2.0 ** np.floor(np.log2(np.where(largest > 0, largest, 1))))

    @cached_property
    def _scaled_matrix(self) -> sparse.csr_matrix:
        return sparse.csr_matrix(self._constraint_matrix.multiply(1 / self._constraint_units))

    def _scale_limits(self, limits: Bounds) -> Bounds:
        return _divide(limits, self._constraint_units)

    @cached_property
    def _active_constraints(self) -> Ints:
        """The constraints that have a limit at some step, and a series in this structure."""
        has_series = np.diff(self._constraint_matrix.indptr) > 0
        return np.flatnonzero(has_bound(self.constraints.lower, self.constraints.upper) & has_series)

    @cached_property
    def _side_matrix(self) -> ConstraintMatrix:
        return ConstraintMatrix(self._scaled_matrix[self._active_constraints], self.solver.equations)

    # The constraints as further aggregates.

    @cached_property
    def _extended_solver(self) -> Solver:
        """The solver for extended tables, in which the constraints are scaled and have no weight."""
        solver = self.solver
        if not self.n_constraints:
            return solver
        return replace(
            solver,
            equations=solver.equations.with_rows(self._scaled_matrix @ self.structure.S),
            weights=self._extend(solver.weights, 0),
            factors=None if solver.factors is None else self._extend(solver.factors, 0),
        )

    @cached_property
    def _integer_solver(self) -> Solver:
        """The extended solver with the constraints in their own units, in which a sum of integers stays an integer."""
        if not self.n_constraints:
            return self.solver
        equations = self.solver.equations.with_rows(self._constraint_matrix @ self.structure.S)
        return replace(self._extended_solver, equations=equations)

    @cached_property
    def _rounder(self) -> Rounder:
        equations = self._integer_solver.equations
        return Rounder(equations, self._is_series[: equations.m], self.solver.seconds)

    @property
    def _is_series(self) -> Mask:
        """Marks the rows of an extended table that are not constraints."""
        return self._extend(np.ones(len(self.structure)), 0) > 0

    def _extend(self, table: Floats, constraint_rows: Floats | float) -> Floats:
        """Inserts the constraints' rows into a table or a vector. A number fills them all."""
        if not self.n_constraints:
            return table
        if np.ndim(constraint_rows) == 2 and table.shape[1] == 1:  # a bound that is the same in every column
            table = np.broadcast_to(table, (len(table), np.shape(constraint_rows)[1]))
        m = self.structure.n_aggregates
        inserted = np.broadcast_to(constraint_rows, (self.n_constraints, *table.shape[1:]))
        return np.concatenate([table[:m], inserted, table[m:]])

    def _extend_bounds(self, bounds: Bounds, limits: Bounds) -> Bounds:
        return self._extend(bounds[0], limits[0]), self._extend(bounds[1], limits[1])

    def _from_extended(self, solution: Solution) -> Solution:
        """Takes the constraints' rows out of a solution's values and its incoherence, and puts their prices last."""
        if not self.n_constraints:
            return solution
        m = self.structure.n_aggregates
        constraint_rows = slice(m, m + self.n_constraints)
        values = np.delete(solution.values, constraint_rows, axis=0)
        prices = solution.prices
        if len(prices):
            constraint_prices = prices[constraint_rows] / self._constraint_units
            prices = np.vstack([np.delete(prices, constraint_rows, axis=0), constraint_prices])
        incoherence = np.array([self.structure.incoherence(values)])  # one figure for all columns
        return replace(solution, values=values, prices=prices, incoherence=incoherence)


def _divide(bounds: Bounds, unit: Floats | float) -> Bounds:
    lower, upper = bounds
    return lower / unit, upper / unit


def _loosen_fixed(values: Floats, bounds: Bounds, fixed: Mask) -> Bounds:
    """Lets each fixed series take the integer on either side of its value."""
    lower, upper = bounds
    return (
        np.where(fixed, np.floor(values + INTEGER_TOLERANCE), lower),
        np.where(fixed, np.ceil(values - INTEGER_TOLERANCE), upper),
    )


def _as_rounded(continuous: Solution, values: Floats, objective: Floats) -> Solution:
    """Puts integer values and their objective into a solution. What rounding costs is added to the gap."""
    rounding_cost = objective - continuous.objective
    statuses = list(continuous.status)
    for column in np.flatnonzero(rounding_cost > FREE_ROUNDING * objective):
        statuses[column] = worst_status([statuses[column], Status.LOCAL_OPTIMUM])
    return replace(
        continuous,
        values=values,
        status=statuses,
        objective=objective,
        gap=np.maximum(continuous.gap + rounding_cost, 0),
        incoherence=np.zeros_like(continuous.incoherence),
    )
