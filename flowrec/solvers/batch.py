"""Solves a table of base forecasts in which none is missing.

One ℓ2 projection without bounds serves all columns at once. For most ℓ2 columns that is already the answer. Every
other column becomes a `Problem`, which a method solves with the projection as its start.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.losses import Smooth
from flowrec.solvers import certificate
from flowrec.solvers.bounds import has_bound, select_columns, without_implied_bounds
from flowrec.solvers.equations import MIN_THREADED_ENTRIES
from flowrec.solvers.kernels import column_peaks
from flowrec.solvers.methods import Methods
from flowrec.solvers.problem import COHERENCE_TOLERANCE, Answer, Problem, Status
from flowrec.solvers.projection import Projection
from flowrec.solvers.side_constraints import SideConstraints
from flowrec.solvers.solution import Solution
from flowrec.solvers.threads import map_in_threads

if TYPE_CHECKING:
    from flowrec.solvers.solver import Solver

EPSILON_AIM = 0.99  # an ε-relaxed solve aims at this share of ε, so that it ends within ε
ACCEPTED_INCOHERENCE = 10 * COHERENCE_TOLERANCE  # a projection that misses its aim by up to this still stands
MAX_THREADED_ORDER = 8_000  # from this dense order on, a factorisation is too large for each thread to have one


class Batch:
    """One call's table, with its bounds and any side constraints. `Solver.solve` describes the arguments."""

    def __init__(
        self, solver: "Solver", base: Floats, lower: Floats, upper: Floats, constraints: SideConstraints | None = None
    ) -> None:
        self.solver = solver
        self.equations = solver.equations
        self.base = base
        self.lower = lower
        self.upper = upper
        self.constraints = constraints

        # Methods see only the bounds that can matter. The values are clipped to all of them at the end.
        self.needed_lower, self.needed_upper = without_implied_bounds(self.equations, lower, upper)
        bounded = has_bound(self.needed_lower, self.needed_upper)
        self.is_bounded = bool(bounded.any())

        self.offset = self.equations.residual(base)
        self.magnitude = np.maximum(column_peaks(base), column_peaks(self.offset))

        limits_sums = constraints is not None or bounded[: self.equations.m].any()
        can_relax = solver.is_projection and solver.factors is None and not limits_sums
        self.epsilon = solver.epsilon if can_relax else 0.0

    def solve(self) -> Solution:
        """Projects all columns, solves those for which that is not enough, and turns adjustments into values."""
        n_columns = self.base.shape[1]
        projection = self._project()
        settled = self._settled_columns(projection)

        x = projection.x
        objective = np.einsum("ij,ij->j", projection.multipliers, self.offset)
        status = [Status.SOLVED] * n_columns
        iterations = np.full(n_columns, projection.iterations)
        gap = np.zeros(n_columns)
        prices = np.zeros((self._count_price_rows(), n_columns))

        unsettled = np.flatnonzero(~settled).tolist()
        answers = map_in_threads(
            lambda column: self._solve_column(column, projection, prices), unsettled, self._is_threaded()
        )
        for column, answer in zip(unsettled, answers, strict=True):
            x[:, column] = answer.x
            objective[column] = answer.objective
            status[column] = answer.status
            iterations[column] = answer.iterations
            gap[column] = answer.gap
        del answers

        values = np.add(x, self.base, out=x)
        residual = self._make_exact(values)
        distance = np.zeros(n_columns)
        solution = Solution(values, status, objective, iterations, gap, column_peaks(residual), distance, prices)
        if self.epsilon:
            return self._as_relaxed(solution, residual, settled)
        return solution

    def _project(self) -> Projection:
        """Returns the ℓ2 solution without bounds. To come within ε, it first tries without a factorisation."""
        projector = self.solver.projector
        if self.epsilon and not self.is_bounded:
            projection = projector.project_iteratively(self.offset, EPSILON_AIM * self.epsilon)
            if (column_peaks(projection.residual) <= self.epsilon).all():
                return projection
        return projector.project(self.offset, COHERENCE_TOLERANCE * self.magnitude)

    def _settled_columns(self, projection: Projection) -> Mask:
        """Marks the columns for which the projection is the answer."""
        if not self.solver.is_projection:
            return np.zeros(self.base.shape[1], dtype=bool)
        settled = column_peaks(projection.residual) <= np.maximum(ACCEPTED_INCOHERENCE * self.magnitude, self.epsilon)
        if self.is_bounded:
            values = self.base + projection.x
            settled &= ~((values < self.needed_lower) | (values > self.needed_upper)).any(axis=0)
        if self.constraints is not None:
            settled &= ~self.constraints.broken_columns(self.base + projection.x)
        return np.asarray(settled)

    def _count_price_rows(self) -> int:
        if not self.solver.priced:
            return 0
        n_constraints = 0 if self.constraints is None else len(self.constraints.lower)
        return len(self.base) + n_constraints

    def _is_threaded(self) -> bool:
        """Tells whether to solve several columns at a time."""
        if isinstance(self.solver.loss, Smooth):  # a user's function may not be safe in threads
            return False
        return self.equations.n_entries > MIN_THREADED_ENTRIES and self.equations.dense_order < MAX_THREADED_ORDER

    def _solve_column(self, column: int, projection: Projection, prices: Floats) -> Answer:
        """Solves one column, and writes its shadow prices into `prices` if they are wanted."""
        solver = self.solver
        base = self.base[:, column]
        problem = Problem(
            equations=self.equations,
            loss=solver.loss,
            weights=solver.weights,
            offset=self.offset[:, column].copy(),
            lower=select_columns(self.needed_lower, [column])[:, 0] - base,
            upper=select_columns(self.needed_upper, [column])[:, 0] - base,
            magnitude=self.magnitude[column],
            factors=solver.factors,
        )
        multipliers = projection.multipliers[:, column].copy()
        if self.constraints is not None:
            problem, answer = self.constraints.solve(problem, solver.projector, multipliers, base, column)
        else:
            methods = Methods(solver.projector, solver.use_clarabel, solver.seconds, EPSILON_AIM * self.epsilon)
            answer = methods.solve(problem, projection.x[:, column].copy(), multipliers, column)

        if solver.priced:
            prices[: len(base), column] = certificate.bound_prices(problem, answer)
            if answer.constraint_prices is not None:
                prices[len(base) :, column] = answer.constraint_prices
        # Answers are held until all columns are done, so they give up the arrays that only the prices needed.
        return replace(answer, multipliers=None, shift=0.0)

    def _make_exact(self, values: Floats) -> Floats:
        """Clips the bottom series to their bounds and, unless relaxed, sums the aggregates afresh, in place.

        Returns the incoherence that is left, as (aggregates, columns).
        """
        m = self.equations.m
        if self.is_bounded:
            np.clip(values[m:], self.lower[m:], self.upper[m:], out=values[m:])
        sums = self.equations.sums(values[m:])
        if not self.epsilon:
            values[:m] = np.clip(sums, self.lower[:m], self.upper[:m]) if self.is_bounded else sums
        return np.subtract(values[:m], sums, out=sums)

    def _as_relaxed(self, solution: Solution, residual: Floats, settled: Mask) -> Solution:
        """Finishes an ε-relaxed solution: bounds its distance from the exact one, and clips its aggregates in place."""
        m = self.equations.m
        weights = self.solver.weights
        values = solution.values
        # The duality gap is at most Σ weight · residual², and bounds the squared weighted distance.
        distance = np.sqrt(weights[:m] @ residual**2 / weights.min())
        values[:m] = np.clip(values[:m], self.lower[:m], self.upper[:m])
        return replace(
            solution,
            status=[Status.RELAXED if status is Status.SOLVED else status for status in solution.status],
            # A settled column's objective came from its multipliers, so it is measured again on the final values.
            objective=weights @ (values - self.base) ** 2 if settled.any() else solution.objective,
            incoherence=column_peaks(self.equations.residual(values)),
            distance=distance,
        )
