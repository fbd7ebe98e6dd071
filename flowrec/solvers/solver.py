"""`Solver`, the way into the solvers: it reconciles a table of base forecasts ŷ, as (series, columns).

For each column it minimises Σ weight · loss(y − ŷ), subject to C y = 0 and lower ≤ y ≤ upper. The first m series
are the aggregates. This module deals with missing forecasts, and hands complete tables to `Batch`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.losses import L2, Loss
from flowrec.solvers import diagnosis
from flowrec.solvers.batch import Batch
from flowrec.solvers.bounds import has_bound, select_columns, without_implied_bounds
from flowrec.solvers.equations import Equations
from flowrec.solvers.problem import NEGLIGIBLE_MOVE
from flowrec.solvers.projection import Projector
from flowrec.solvers.side_constraints import SideConstraints
from flowrec.solvers.solution import Solution, Undetermined, Unsolvable, join_columns
from flowrec.solvers.threads import is_small_product, serial_blas

MIN_THREADED_BLAS_ORDER = 2_500  # a smaller dense factorisation gets one BLAS thread
STAND_IN_WEIGHT_RATIO = 1e4  # in a projection, a series without weight weighs this many times less than any other


@dataclass(frozen=True)
class Solver:
    """Reconciles under one structure, loss and weighting. Keep it, and it keeps its factorisation."""

    equations: Equations
    weights: Floats  # (series,)
    factors: Floats | None = None  # U, as (series, rank), for ℓ2 under the covariance diag(1 / weights) + U Uᵀ
    loss: Loss = L2
    use_clarabel: bool = False  # whether to hand each problem to Clarabel, as `solver: flow` asks
    epsilon: float = 0.0  # the incoherence at which an ℓ2 solve may stop
    seconds: float = 60.0  # the time limit for each column of a mixed-integer problem
    priced: bool = False  # whether solutions carry shadow prices
    # At most one entry: the solver for the latest pattern of missing forecasts, with its own factorisation.
    _reduced_solvers: dict[bytes, "Solver"] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def is_projection(self) -> bool:
        """Whether the answer without bounds is one ℓ2 projection."""
        return self.loss == L2 and not self.use_clarabel and bool(self.weights.all())

    @cached_property
    def projector(self) -> Projector:
        """The ℓ2 projection under these weights, from which the solve for every loss starts."""
        weighted = self.weights > 0
        if weighted.all():
            return Projector(self.equations, 1 / self.weights, self.factors)
        # A series without weight gets a small one, and `Projector.recentred` removes its pull.
        least_weight = self.weights[weighted].min() if weighted.any() else 1.0
        variance = 1 / np.where(weighted, self.weights, least_weight / STAND_IN_WEIGHT_RATIO)
        return Projector(self.equations, variance, self.factors)

    def solve(self, base: Floats, lower: Floats, upper: Floats, constraints: SideConstraints | None = None) -> Solution:
        """Reconciles every column of `base`. Raises `Unsolvable` if one has no answer.

        Args:
            base: (series, columns), with NaN for a missing forecast.
            lower, upper: (series, columns), or (series, 1).
            constraints: only for a solver that `is_projection` and has no `factors`, with no forecast missing.
        """
        small_factors = self.factors is None or is_small_product(self.factors)
        with serial_blas(small_factors and self.equations.dense_order < MIN_THREADED_BLAS_ORDER):
            if constraints is not None:
                return Batch(self, base, lower, upper, constraints).solve()
            missing = np.isnan(base)
            if self.weights.all() and not missing.any():
                return Batch(self, base, lower, upper).solve()
            return self._solve_by_pattern(base, lower, upper, missing)

    def cost(self, moves: Floats) -> Floats:
        """Returns the objective of each column of adjustments, in which NaN stands for a missing forecast."""
        weights = self.weights[:, None] * ~np.isnan(moves)
        moves = np.nan_to_num(moves)
        if not self.loss.convex:  # these losses jump at zero, so roundoff must not count as a move
            moves = np.where(np.abs(moves) <= NEGLIGIBLE_MOVE * np.abs(moves).max(initial=1.0), 0.0, moves)
        costs = np.einsum("ij,ij->j", weights, self.loss.value(moves))

        U = self.factors
        if U is not None:
            # Woodbury, with W = diag(weights): xᵀ (W⁻¹ + U Uᵀ)⁻¹ x = xᵀ W x − qᵀ (I + Uᵀ W U)⁻¹ q, where q = Uᵀ W x.
            for columns in _group_equal_columns(weights):
                W = weights[:, columns[:1]]
                q = U.T @ (W * moves[:, columns])
                scores = np.linalg.solve(np.eye(U.shape[1]) + U.T @ (W * U), q)
                costs[columns] -= np.einsum("ij,ij->j", q, scores)
        return np.asarray(costs)

    def _solve_by_pattern(self, base: Floats, lower: Floats, upper: Floats, missing: Mask) -> Solution:
        """Solves together the columns that miss the same series, since they can share a factorisation."""
        groups = _group_equal_columns(missing)
        parts = []
        for columns in groups:
            try:
                tables = (select_columns(table, columns) for table in (base, lower, upper))
                parts.append(self._solve_incomplete(*tables))
            except Unsolvable as error:
                raise error.relocated(column=columns[error.column]) from None
        return join_columns(parts, np.argsort(np.concatenate(groups)))

    def _solve_incomplete(self, base: Floats, lower: Floats, upper: Floats) -> Solution:
        """Solves columns that all miss the same series, which then have no weight."""
        C = self.equations
        missing = np.isnan(base[:, 0])
        weights = np.where(missing, 0.0, self.weights)
        pinned = (lower == upper).all(axis=1)
        free = diagnosis.undetermined(C, (weights > 0) | pinned)
        if missing[free].any():
            raise Undetermined(free[missing[free]], 0)

        # A missing bottom series starts as near zero as its bounds allow, and a missing aggregate at its sum.
        base = np.where(missing[:, None], np.clip(0.0, lower, upper), base)
        base[: C.m] = np.where(missing[: C.m, None], C.sums(base[C.m :]), base[: C.m])

        # An aggregate with neither weight nor bound has no say, and is left out.
        kept = (weights > 0) | has_bound(*without_implied_bounds(C, lower, upper))
        kept[C.m :] = True
        if not C.can_drop_rows:
            kept[:] = True

        try:
            solver = self._reduced_solver(weights, missing, kept)
            solution = Batch(solver, base[kept], lower[kept], upper[kept]).solve()
        except Unsolvable as error:
            raise error.relocated(rows=np.flatnonzero(kept)[error.rows]) from None
        if kept.all():
            return solution
        return self._with_dropped_rows(solution, kept, lower, upper, out=base)

    def _reduced_solver(self, weights: Floats, missing: Mask, kept: Mask) -> "Solver":
        """Returns a solver for the `kept` series, in which the `missing` ones have no weight and no correlation."""
        key = missing.tobytes() + kept.tobytes()
        if key not in self._reduced_solvers:
            self._reduced_solvers.clear()
            factors = None if self.factors is None else (self.factors * ~missing[:, None])[kept]
            equations = self.equations if kept.all() else self.equations.select_rows(kept[: self.equations.m])
            self._reduced_solvers[key] = replace(self, equations=equations, weights=weights[kept], factors=factors)
        return self._reduced_solvers[key]

    def _with_dropped_rows(self, solution: Solution, kept: Mask, lower: Floats, upper: Floats, out: Floats) -> Solution:
        """Extends a solution for the `kept` series to all, by summing the other aggregates. The values go in `out`."""
        m = self.equations.m
        dropped_rows = self.equations.A[~kept[:m]]
        out[kept] = solution.values
        out[~kept] = np.clip(dropped_rows @ out[m:], lower[~kept], upper[~kept])

        prices = solution.prices
        if self.priced:
            prices = np.zeros(out.shape)
            prices[kept] = solution.prices
        # The dropped rows carry the bottom series' distance, magnified by at most ‖A‖₂ ≤ ‖A‖_F.
        distance = solution.distance * np.sqrt(1 + dropped_rows.power(2).sum())
        return replace(solution, values=out, distance=distance, prices=prices)


def _group_equal_columns(table: Floats | Mask) -> list[list[int]]:
    """Returns the column numbers of a table, in groups whose columns are equal."""
    groups: dict[bytes, list[int]] = {}
    for number, column in enumerate(table.T):
        groups.setdefault(column.tobytes(), []).append(number)
    return list(groups.values())
