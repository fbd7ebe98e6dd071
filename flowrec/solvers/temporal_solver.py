"""One optimum across series and time, by the cheapest way that the loss, the weights and the bounds allow.

Every table is (series, times), where the times are the coarse *periods* and then the *steps*. The problem is to
minimise the weighted loss over all cells, so that the series are coherent at each time, each period is the sum of
its steps, and every cell is within its bounds. There are two ways:

- For ℓ2 with weights that are a series' weight times a time's, project in time and then across series.
- Otherwise cut time into *stretches* that no period ties together, and solve each as one large column.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError
from flowrec.losses import L2
from flowrec.solvers.bounds import Bounds, unbounded
from flowrec.solvers.equations import Equations
from flowrec.solvers.problem import Status, worst_status
from flowrec.solvers.rounding import Rounder
from flowrec.solvers.solution import Solution, Unsolvable
from flowrec.solvers.solver import Solver
from flowrec.solvers.temporal_equations import TemporalEquations

MAX_FORMED_ROWS = 600  # up to here, forming the equations as a matrix is quicker than iterating
BOUND_SLACK = 1e-12  # a value may pass a bound by this share of the largest value, which is roundoff

MAX_GRADIENT_STEPS = 499
GRADIENT_TOLERANCE = 1e-9  # gradient steps end once none moves a value by more than this share of the largest

MAX_FACTOR_CELLS = 30_000_000  # the size of the largest matrix of covariance factors that is laid out over time
SHRINK_TOO_LARGE = "at this size, weights 'shrink' take no limit on a coarser period"


class _Stretch(NamedTuple):
    """Some steps, and the periods that tie them together."""

    steps: Ints
    times: Ints  # its columns in a table: the periods, then the steps
    periods: Floats  # its part of `TemporalSolver.periods`


@dataclass(frozen=True)
class TemporalSolver:
    """Reconciles across series and time. A cell weighs its series' weight in `solver` times its entry of `scale`."""

    solver: Solver
    periods: Floats  # (periods, steps), with a 1 for each step in a period
    scale: Floats  # (times,), or (series, times)

    @property
    def n_periods(self) -> int:
        return len(self.periods)

    def with_periods(self, at_steps: Floats) -> Floats:
        """Makes a whole table from values as (series, steps), by summing them over each period."""
        return np.hstack([at_steps @ self.periods.T, at_steps])

    def cost(self, moves: Floats) -> float:
        """Returns the objective of a table of adjustments, in which NaN stands for a missing forecast."""
        if self.scale.ndim == 1:
            return float(self.solver.cost(moves) @ self.scale)
        cell_weights = (self.solver.weights[:, None] * self.scale).ravel()
        return float(replace(self.solver, weights=cell_weights).cost(moves.reshape(-1, 1))[0])

    def solve(self, base: Floats, bounds: Bounds | None) -> Solution:
        """Reconciles a table. Bounds are whole tables too. The solution has one status, objective and so on for all."""
        missing = np.isnan(base)
        has_forecasts = np.asarray(~missing.all(axis=0))
        if self._is_separable(missing, has_forecasts):
            solution = self._solve_separately(base, has_forecasts, bounds)
            if solution is not None:
                return _summarise([solution], solution.values, solution.prices)
        return self._solve_by_stretches(base, *(bounds or unbounded(base.shape)))

    def round(self, values: Floats, lower: Floats, upper: Floats, stay_close: Mask) -> Floats:
        """Returns integer flows as (bottom series, steps), whose sums over series and periods stay close too.

        `stay_close` marks the series that should stay near their values. The others only have limits.
        """
        n_bottom = self.solver.equations.p
        flows = np.empty((n_bottom, self.periods.shape[1]))
        for stretch in self._stretches(np.ones(self.n_periods, dtype=bool)):
            equations = TemporalEquations(self.solver.equations, stretch.periods)
            close_cells = equations.flatten(np.broadcast_to(stay_close[:, None], (len(values), len(stretch.times))))
            seconds = self.solver.seconds * len(stretch.steps)
            rounder = Rounder(Equations(equations.A), close_cells[: equations.m] > 0, seconds)
            cells, low, high = (_as_columns(table, equations, [stretch]) for table in (values, lower, upper))
            try:
                flows[:, stretch.steps] = rounder.round(cells, low, high).reshape(n_bottom, -1)
            except Unsolvable as error:
                raise _in_table_terms(error, equations, stretch) from None
        return flows

    # The first way: in time, and then across series.

    def _is_separable(self, missing: Mask, has_forecasts: Mask) -> bool:
        """Tells whether the loss is ℓ2 and each cell's weight is a series' weight times a time's.

        A missing forecast has no weight, so forecasts may be missing only for whole series and whole periods.
        """
        if self.solver.loss != L2 or self.solver.use_clarabel or self.scale.ndim != 1:
            return False
        if not has_forecasts[self.n_periods :].all():
            return False
        if not missing.any():
            return True
        never_forecast = missing[:, has_forecasts].all(axis=1, keepdims=True)
        return bool((missing == (never_forecast | ~has_forecasts)).all())

    def _solve_separately(self, base: Floats, has_forecasts: Mask, bounds: Bounds | None) -> Solution | None:
        """Projects in time and then across series, which is the optimum. Returns None if that breaks a bound."""
        n_periods, n_steps = self.periods.shape
        # Each series' steps are fitted to its forecasts at all times by weighted least squares.
        S = np.vstack([self.periods, np.eye(n_steps)])[has_forecasts]
        time_weights = self.scale[has_forecasts]
        curvature = S.T @ (time_weights[:, None] * S)
        forecasts = base if has_forecasts.all() else base[:, has_forecasts]
        fitted = forecasts @ linalg.solve(curvature, S.T * time_weights, assume_a="pos").T

        solution = self.solver.solve(fitted, *unbounded((len(base), 1)))
        values = self.with_periods(solution.values)
        if bounds is not None:
            if not _is_within(values, bounds):
                if self.solver.factors is None:
                    return None
                solution = self._descend_within_step_bounds(fitted, curvature, solution.values, bounds)
                values = self.with_periods(solution.values)
                if not _is_within(values, bounds):
                    return None
            values = np.clip(values, *bounds)

        prices = np.pad(solution.prices, ((0, 0), (n_periods, 0)))
        return replace(solution, values=values, objective=np.array([self.cost(values - base)]), prices=prices)

    def _descend_within_step_bounds(self, fitted: Floats, curvature: Floats, start: Floats, bounds: Bounds) -> Solution:
        """Meets the bounds of the steps, though not those of the periods, by accelerated projected gradients.

        It minimises the distance from `fitted` under the `curvature` in time. Each iteration reconciles every step
        by itself, which keeps correlated weights in their small form. `fitted` and `start` are (series, steps).
        """
        lower, upper = (bound[:, self.n_periods :] for bound in bounds)
        flattest, steepest = linalg.eigvalsh(curvature)[[0, -1]]
        momentum = (1 - np.sqrt(flattest / steepest)) / (1 + np.sqrt(flattest / steepest))
        tolerance = GRADIENT_TOLERANCE * np.nanmax(np.abs(fitted))
        values = start
        look_ahead = start
        for iteration in range(1, MAX_GRADIENT_STEPS + 1):
            try:
                solution = self.solver.solve(look_ahead - (look_ahead - fitted) @ curvature / steepest, lower, upper)
            except Unsolvable as error:
                raise error.relocated(column=self.n_periods + error.column) from None
            change = solution.values - values
            values = solution.values
            look_ahead = values + momentum * change
            if Status.NOT_CONVERGED in solution.status or np.abs(change).max() <= tolerance:
                return replace(solution, prices=solution.prices * steepest, iterations=np.array([iteration]))
        return replace(solution, status=[Status.NOT_CONVERGED])

    # The second way: each stretch of time as one column.

    def _solve_by_stretches(self, base: Floats, lower: Floats, upper: Floats) -> Solution:
        """Solves under any loss, weights and bounds. A period with no forecast and no bound of its own is left out."""
        has_forecasts = ~np.isnan(base[:, : self.n_periods]).all(axis=0)
        stretches = self._stretches(has_forecasts | self._bounded_periods(lower, upper))
        cell_scale = np.broadcast_to(self.scale, base.shape)

        values = np.empty(base.shape)
        prices = np.zeros((len(base) if self.solver.priced else 0, base.shape[1]))
        parts = []
        for group in _group_equal_stretches(stretches, cell_scale):
            equations = TemporalEquations(self.solver.equations, group[0].periods)
            solver = self._stretch_solver(equations, group[0], cell_scale)
            cells, low, high = (_as_columns(table, equations, group) for table in (base, lower, upper))
            try:
                part = solver.solve(cells, low, high)
            except Unsolvable as error:
                raise _in_table_terms(error, equations, group[error.column]) from None
            parts.append(part)
            for column, stretch in enumerate(group):
                values[:, stretch.times] = equations.to_table(part.values[:, column])
                if self.solver.priced:
                    prices[:, stretch.times] = equations.to_table(part.prices[:, column])

        values = np.clip(self.with_periods(values[:, self.n_periods :]), lower, upper)
        return _summarise(parts, values, prices)

    def _bounded_periods(self, lower: Floats, upper: Floats) -> Mask:
        """Marks the periods that have a bound which those of their steps do not imply."""
        n_periods = self.n_periods
        sum_steps = sparse.csr_matrix(self.periods)  # sparse, so that 0 · ∞ does not give NaN
        tighter_below = sum_steps @ lower[:, n_periods:].T < lower[:, :n_periods].T
        tighter_above = sum_steps @ upper[:, n_periods:].T > upper[:, :n_periods].T
        return np.asarray((tighter_below | tighter_above).any(axis=1))

    def _stretches(self, used_periods: Mask) -> list[_Stretch]:
        """Cuts time wherever none of the used periods ties the steps together."""
        membership = sparse.csr_matrix(self.periods[used_periods])
        n_stretches, stretch_of_step = connected_components(membership.T @ membership, directed=False)
        first_steps = membership.indices[membership.indptr[:-1]]
        stretch_of_period = stretch_of_step[first_steps]

        stretches = []
        for number in range(n_stretches):
            periods = np.flatnonzero(used_periods)[stretch_of_period == number]
            steps = np.flatnonzero(stretch_of_step == number)
            times = np.append(periods, self.n_periods + steps)
            stretches.append(_Stretch(steps, times, self.periods[periods][:, steps]))
        return stretches

    def _stretch_solver(self, equations: TemporalEquations, stretch: _Stretch, cell_scale: Floats) -> Solver:
        """Returns a solver whose series are the cells of a stretch."""
        cell_equations: Equations = equations
        if not equations.n_periods:  # the stretch is a single step
            cell_equations = self.solver.equations
        elif equations.m <= MAX_FORMED_ROWS:
            cell_equations = Equations(equations.A)

        factors = self.solver.factors
        if factors is not None:
            factors = _factors_over_time(factors, equations.n_periods, self.scale[stretch.times])
        return replace(
            self.solver,
            equations=cell_equations,
            weights=equations.flatten(self.solver.weights[:, None] * cell_scale[:, stretch.times]),
            factors=factors,
            seconds=self.solver.seconds * len(stretch.steps),
        )


def _is_within(values: Floats, bounds: Bounds) -> bool:
    lower, upper = bounds
    slack = BOUND_SLACK * np.abs(values).max()
    return not ((values < lower - slack) | (values > upper + slack)).any()


def _group_equal_stretches(stretches: list[_Stretch], cell_scale: Floats) -> list[list[_Stretch]]:
    """Groups the stretches that have the same periods and weights, and so can be the columns of one solve."""
    groups: dict[object, list[_Stretch]] = {}
    for stretch in stretches:
        key = (stretch.periods.shape, stretch.periods.tobytes(), cell_scale[:, stretch.times].tobytes())
        groups.setdefault(key, []).append(stretch)
    return list(groups.values())


def _as_columns(table: Floats, equations: TemporalEquations, stretches: list[_Stretch]) -> Floats:
    """Flattens each stretch of a table into one column. Returns (cells, stretches)."""
    return np.column_stack([equations.flatten(table[:, stretch.times]) for stretch in stretches])


def _summarise(parts: list[Solution], values: Floats, prices: Floats) -> Solution:
    """Returns one solution for a whole table, with the worst or the total of the figures of all the parts' columns."""
    return Solution(
        values=values,
        status=[worst_status(status for part in parts for status in part.status)],
        objective=np.hstack([part.objective for part in parts]).sum(keepdims=True),
        iterations=np.hstack([part.iterations for part in parts]).max(keepdims=True),
        gap=np.hstack([part.gap for part in parts]).sum(keepdims=True),
        incoherence=np.hstack([part.incoherence for part in parts]).max(keepdims=True),
        distance=np.hstack([part.distance for part in parts]).max(keepdims=True),
        prices=prices,
    )


def _in_table_terms(error: Unsolvable, equations: TemporalEquations, stretch: _Stretch) -> Unsolvable:
    """Restates an error about a stretch's cells: its rows become their series, and its column the first one's time."""
    series_of_cell, time_of_cell = np.indices((equations.n_series, len(stretch.times)))
    series = equations.flatten(series_of_cell)[error.rows]
    first_time = equations.flatten(time_of_cell)[error.rows[0]]
    distinct_series = np.array(list(dict.fromkeys(series.tolist())))
    return error.relocated(rows=distinct_series, column=int(stretch.times[first_time]))


def factors_fit_over_time(series: int, rank: int, times: int) -> bool:
    """Tells whether covariance factors of this rank, for so many series, can be laid out for so many times."""
    return series * min(series, rank) * times**2 <= MAX_FACTOR_CELLS


def _factors_over_time(factors: Floats, n_periods: int, scale: Floats) -> Floats:
    """Gives each time its own copy of the series' factors, so that it is independent of the other times.

    `scale` is (times,). Returns (cells, times · rank), with the cells in the order of a flat vector.
    """
    n_series = len(factors)
    n_times = len(scale)
    if not factors_fit_over_time(n_series, factors.shape[1], n_times):
        raise InputError(f"{SHRINK_TOO_LARGE}, nor forecasts that are missing at some times; use weights 'variance'")
    if factors.shape[1] > n_series:  # a square matrix gives the same covariance
        factors = np.transpose(np.linalg.qr(factors.T, mode="r"))

    rank = factors.shape[1]
    by_time = np.zeros((n_series, n_times, n_times, rank))
    for time in range(n_times):
        by_time[:, time, time] = factors / np.sqrt(scale[time])
    period_cells = by_time[:, :n_periods].reshape(-1, n_times * rank)
    step_cells = by_time[:, n_periods:].reshape(-1, n_times * rank)
    return np.vstack([period_cells, step_cells])
