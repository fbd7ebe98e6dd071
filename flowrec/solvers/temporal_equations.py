"""The equations of coherence across series and time at once, as an operator that does not form their Kronecker product.

The unknowns are the cells of a table (series, times), whose times are the coarse *periods* and then the *steps*. The
matrix P, as (periods, steps), has a 1 for each step in a period. A flat vector holds all the periods' cells first,
and then all the steps' cells, each part series by series. So its last cells, those of the bottom series at the steps,
are the bottom series of these equations, and every other cell is an aggregate of them.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats
from flowrec.solvers.equations import Equations
from flowrec.solvers.nested import Inverse

# The steps share one preconditioner if one each would take more memory than this, or if they differ this little.
MAX_PRECONDITIONER_BYTES = 2**30
SIMILAR_STEPS = 0.05

RIDGE = 1e-13  # the share of its diagonal that is added to each series' block of periods, to keep it regular
MIN_REMAINING_VARIANCE = 1e-9  # the share of a step's variance that the preconditioner keeps at least

TOLERANCE = 1e-7  # conjugate gradients stop once the residual's norm has fallen to this share
MAX_ITERATIONS = 300


class TemporalEquations(Equations):
    """Crosses the equations between series with those between periods and steps."""

    can_drop_rows = False

    def __init__(self, series_equations: Equations, periods: Floats) -> None:
        """`periods` is P. The base class is not initialised, because that would need A."""
        self.series_equations = series_equations
        self.periods = periods
        self.hints = None
        self.n_series = series_equations.m + series_equations.p
        self.n_periods, self.n_steps = periods.shape
        self.m = self.n_series * self.n_periods + series_equations.m * self.n_steps
        self.p = series_equations.p * self.n_steps

    @cached_property
    def A(self) -> sparse.csr_matrix:
        """The Kronecker product after all, for the methods that need a matrix."""
        series_A = self.series_equations.A
        S = sparse.vstack([series_A, sparse.identity(self.series_equations.p)])
        period_rows = sparse.kron(S, sparse.csr_matrix(self.periods), "csr")
        step_rows = sparse.kron(series_A, sparse.identity(self.n_steps), "csr")
        return sparse.vstack([period_rows, step_rows], format="csr")

    @property
    def dense_order(self) -> int:
        return 0

    @property
    def n_entries(self) -> int:
        """The entries that a product passes over, which are fewer than those of A."""
        return self.series_equations.n_entries * self.n_steps

    def flatten(self, table: Floats) -> Floats:
        """Turns a table (series, times) into a flat vector."""
        return np.concatenate([table[:, : self.n_periods].ravel(), table[:, self.n_periods :].ravel()])

    def to_table(self, flat: Floats) -> Floats:
        """Turns a flat vector into a table (series, times)."""
        return np.hstack(self.split(flat))

    def split(self, flat: Floats) -> tuple[Floats, Floats]:
        """Returns views of a flat vector's two parts, as (series, periods) and (series, steps).

        If the vector has an entry only for each equation, the second part is (aggregates, steps).
        """
        n_period_cells = self.n_series * self.n_periods
        at_periods = flat[:n_period_cells].reshape(self.n_series, self.n_periods)
        at_steps = flat[n_period_cells:].reshape(-1, self.n_steps)
        return at_periods, at_steps

    def implied_bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        n_columns = lower.shape[1]
        # Each bottom series gets one row, which holds its steps for all columns.
        bottom_lower = lower.reshape(self.series_equations.p, -1)
        bottom_upper = upper.reshape(self.series_equations.p, -1)
        least, most = self.series_equations.implied_bounds(bottom_lower, bottom_upper)
        # This matrix is sparse so that 0 · ∞ does not give NaN.
        sum_steps = sparse.kron(sparse.csr_matrix(self.periods), sparse.identity(n_columns), "csr")

        def for_all_aggregates(aggregates: Floats, bottom: Floats) -> Floats:
            at_periods = (sum_steps @ np.vstack([aggregates, bottom]).T).T
            return np.vstack([at_periods.reshape(-1, n_columns), aggregates.reshape(-1, n_columns)])

        return for_all_aggregates(least, bottom_lower), for_all_aggregates(most, bottom_upper)

    def sums(self, bottom: Floats) -> Floats:
        if bottom.ndim > 1:
            return np.column_stack([self.sums(column) for column in bottom.T])
        P = self.periods
        bottom = bottom.reshape(-1, self.n_steps)
        aggregates = self.series_equations.sums(bottom)
        return np.concatenate([(aggregates @ P.T).ravel(), (bottom @ P.T).ravel(), aggregates.ravel()])

    def transpose_times(self, multipliers: Floats) -> Floats:
        if multipliers.ndim > 1:
            return np.column_stack([self.transpose_times(column) for column in multipliers.T])
        m = self.series_equations.m
        at_periods, at_steps = self.split(multipliers)
        from_periods = at_periods @ self.periods
        on_bottom = self.series_equations.transpose_times(from_periods[:m] + at_steps)[m:] - from_periods[m:]
        return np.concatenate([multipliers, on_bottom.ravel()])

    def factor(self, diagonal: Floats, single_precision: bool = False) -> Inverse:
        """Returns a stand-in for a factorisation, which iterates at each call. It ignores `single_precision`."""
        return _TemporalInverse(self, diagonal).solve


class _TemporalInverse:
    """Solves with the Gram matrix of `TemporalEquations`, for given variances of the cells.

    It restates the equations as two sets: each series' periods are the sums of its own steps, and the series are
    coherent at each step. The first set is eliminated exactly, with one small block for each series. Conjugate
    gradients solve the second. Their preconditioner has a factorisation for each step, and ignores only how the
    periods couple the steps. So the number of iterations depends on the calendar and the weights, and not on the
    number of series.
    """

    def __init__(self, equations: TemporalEquations, diagonal: Floats) -> None:
        self.equations = equations
        self.C = equations.series_equations
        self.P = equations.periods
        n_series = equations.n_series
        n_periods, n_steps = self.P.shape
        period_variance, self.step_variance = equations.split(diagonal)

        # A series' block is diag(period variance) + P · diag(step variance) · Pᵀ.
        shared_steps = (self.P[:, None] * self.P).reshape(n_periods**2, n_steps)  # for each pair of periods
        blocks = (self.step_variance @ shared_steps.T).reshape(n_series, n_periods, n_periods)
        period = np.arange(n_periods)
        blocks[:, period, period] = (blocks[:, period, period] + period_variance) * (1 + RIDGE)
        self.block_inverses = np.linalg.inv(blocks)

        # The variance that each step has left once the periods are eliminated, as (series, steps).
        remaining = self.step_variance - self.step_variance**2 * (
            self.block_inverses.reshape(n_series, -1) @ shared_steps
        )
        np.maximum(remaining, MIN_REMAINING_VARIANCE * self.step_variance, out=remaining)
        self.preconditioner = _step_preconditioner(self.C, remaining)

    def solve(self, rhs: Floats) -> Floats:
        return np.column_stack([self._solve_column(column) for column in rhs.T])

    def _solve_column(self, rhs: Floats) -> Floats:
        """Solves for one flat right-hand side."""
        C = self.C
        P = self.P
        # Restate the equation of an aggregate's period in terms of its own steps, instead of the bottom series'.
        period_rhs, step_rhs = self.equations.split(rhs.copy())
        period_rhs[: C.m] -= step_rhs @ P.T

        reduced_rhs = step_rhs + C.residual(self._moves_from_periods(period_rhs))
        step_multipliers = _conjugate_gradients(self._reduced_times, self.preconditioner, reduced_rhs)
        from_steps = (self.step_variance * C.transpose_times(step_multipliers)) @ P.T
        period_multipliers = self._solve_blocks(period_rhs + from_steps)

        # Return to the multipliers of the equations as they were first stated.
        step_multipliers = step_multipliers - period_multipliers[: C.m] @ P
        return np.concatenate([period_multipliers.ravel(), step_multipliers.ravel()])

    def _solve_blocks(self, period_rhs: Floats) -> Floats:
        """Solves each series' own equations in time, for a table (series, periods)."""
        return np.asarray(np.einsum("iqr,ir->iq", self.block_inverses, period_rhs))

    def _moves_from_periods(self, period_rhs: Floats) -> Floats:
        """Returns how the steps move, as (series, steps), when each series solves its own equations in time."""
        return self.step_variance * (self._solve_blocks(period_rhs) @ self.P)

    def _reduced_times(self, step_multipliers: Floats) -> Floats:
        """Multiplies a table (aggregates, steps) by the Schur complement that eliminating the periods leaves."""
        moves = self.step_variance * self.C.transpose_times(step_multipliers)
        return self.C.residual(moves - self._moves_from_periods(moves @ self.P.T))


def _step_preconditioner(C: Equations, variance: Floats) -> Inverse:
    """Factorises each step's equations on their own, for variances as (series, steps)."""
    n_bytes = 8 * variance.shape[1] * C.dense_order**2
    if n_bytes > MAX_PRECONDITIONER_BYTES or np.allclose(variance, variance[:, :1], rtol=SIMILAR_STEPS, atol=0):
        return C.factor(variance.mean(axis=1))
    inverses = [C.factor(step_variance.copy()) for step_variance in variance.T]
    return lambda rhs: np.hstack([inverse(rhs[:, step, None]) for step, inverse in enumerate(inverses)])


def _conjugate_gradients(times: Callable[[Floats], Floats], preconditioner: Inverse, rhs: Floats) -> Floats:
    """Solves times(solution) = rhs, where the whole table `rhs` is one vector."""
    solution = np.zeros_like(rhs)
    if not rhs.size:
        return solution
    residual = rhs
    direction = np.zeros_like(rhs)
    last_squared_norm = 1.0
    for iteration in range(MAX_ITERATIONS):
        preconditioned = preconditioner(residual)
        squared_norm = float(np.vdot(residual, preconditioned))
        if iteration == 0:
            aimed_squared_norm = TOLERANCE**2 * squared_norm
        if squared_norm <= aimed_squared_norm:
            break
        direction = preconditioned + squared_norm / last_squared_norm * direction
        image = times(direction)
        curvature = float(np.vdot(direction, image))
        if not curvature > 0:
            break
        length = squared_norm / curvature
        solution = solution + length * direction
        residual = residual - length * image
        last_squared_norm = squared_norm
    return solution
