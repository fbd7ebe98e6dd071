"""One optimum across series and time, by the cheapest way that the loss, the weights and the bounds allow.

Every table is series × time, where the times are the coarse periods and then the steps.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError
from flowrec.losses import L2
from flowrec.solvers.dispatch import Solution, Solver, Unsolvable
from flowrec.solvers.equations import Equations
from flowrec.solvers.problem import Status
from flowrec.solvers.rounding import Rounder
from flowrec.solvers.temporal_equations import Crossed

FEW_ROWS = 600  # up to here, forming the equations is quicker than iterating
MOST_FACTOR_CELLS = 30_000_000
TOO_LARGE = "at this size, weights 'shrink' take no limit on a coarser period"
FIGURES = ("objective", "iterations", "gap", "incoherence", "distance")


@dataclass(frozen=True)
class Across:
    """A cell weighs its series' weight in `solver`, times its entry of `scale`."""

    solver: Solver
    periods: Floats  # coarse period × step, with a 1 for each step in it
    scale: Floats  # for each time, or for each cell

    def summed(self, steps: Floats) -> Floats:
        return np.hstack([steps @ self.periods.T, steps])

    def cost(self, moves: Floats) -> float:
        if self.scale.ndim == 1:
            return float(self.solver.cost(moves) @ self.scale)
        weights = (self.solver.weights[:, None] * self.scale).ravel()
        return float(replace(self.solver, weights=weights).cost(moves.reshape(-1, 1))[0])

    def solve(self, base: Floats, lower: Floats | None, upper: Floats | None) -> Solution:
        """Bounds are both None, or both whole tables. Each figure of the solution has one entry."""
        q, found = len(self.periods), None
        missing = np.isnan(base)
        known = np.asarray(~missing.all(axis=0))
        gaps = missing.any() and not (missing == missing[:, known].all(axis=1, keepdims=True) | ~known).all()
        if self.solver.loss == L2 and not self.solver.flow and self.scale.ndim == 1 and not gaps and known[q:].all():
            found = self._separated(base, known, lower, upper)
        if found is None:
            if lower is None or upper is None:
                lower, upper = np.full(base.shape, -np.inf), np.full(base.shape, np.inf)
            found = self._by_blocks(base, lower, upper)
        worst = max(found.status, key=list(Status).index)
        figures = {name: getattr(found, name).max(keepdims=True) for name in ("iterations", "incoherence", "distance")}
        totals = {name: getattr(found, name).sum(keepdims=True) for name in ("objective", "gap")}
        return replace(found, status=[worst], **figures, **totals)

    def _separated(self, base: Floats, known: Mask, lower: Floats | None, upper: Floats | None) -> Solution | None:
        """Projecting in time and then across series is the optimum, unless that breaks a bound."""
        q, h = self.periods.shape
        S = np.vstack([self.periods, np.eye(h)])[known]
        curvature, given = S.T @ (self.scale[known, None] * S), base if known.all() else base[:, known]
        steps = given @ linalg.solve(curvature, S.T * self.scale[known], assume_a="pos").T
        found = self.solver.solve(steps, np.full((len(base), 1), -np.inf), np.full((len(base), 1), np.inf))

        def within(values: Floats) -> bool:
            slack = 1e-12 * np.abs(values).max() if lower is not None else 0.0
            return lower is None or upper is None or not ((values < lower - slack) | (values > upper + slack)).any()

        if not within(values := self.summed(found.values)):
            if self.solver.factors is None or lower is None or upper is None:
                return None
            try:
                found = self._by_gradients(steps, curvature, found.values, lower[:, q:], upper[:, q:])
            except Unsolvable as error:
                raise Unsolvable(error.infeasible, error.rows, q + error.column) from None
            if not within(values := self.summed(found.values)):
                return None
        values = values if lower is None else np.clip(values, lower, upper)
        prices = np.pad(found.prices, ((0, 0), (q, 0)))
        return replace(found, values=values, objective=np.array([self.cost(values - base)]), prices=prices)

    def _by_gradients(self, aim: Floats, curvature: Floats, steps: Floats, lower: Floats, upper: Floats) -> Solution:
        """Accelerated projections of each step, which keep correlated weights in their small form."""
        least, most = linalg.eigvalsh(curvature)[[0, -1]]
        momentum, ahead = (1 - np.sqrt(least / most)) / (1 + np.sqrt(least / most)), steps
        for count in range(1, 500):
            found = self.solver.solve(ahead - (ahead - aim) @ curvature / most, lower, upper)
            change, steps = found.values - steps, found.values
            ahead = steps + momentum * change
            if Status.NOT_CONVERGED in found.status or np.abs(change).max() <= 1e-9 * np.nanmax(np.abs(aim)):
                return replace(found, prices=found.prices * most, iterations=np.array([count]))
        return replace(found, status=[Status.NOT_CONVERGED])

    def _blocks(self, used: Mask) -> list[tuple[Ints, Ints]]:
        """The periods and the steps of each stretch of time that no period ties to another."""
        periods, own = np.flatnonzero(used), sparse.csr_matrix(self.periods[used])
        count, block = connected_components(own.T @ own, directed=False)
        owner = block[own.indices[own.indptr[:-1]]]
        return [(periods[owner == k], np.flatnonzero(block == k)) for k in range(count)]

    def _bounded(self, lower: Floats, upper: Floats) -> Mask:
        """The periods with a bound that those of their steps do not imply."""
        q, over = len(self.periods), sparse.csr_matrix(self.periods)
        return np.asarray(((over @ lower[:, q:].T < lower[:, :q].T) | (over @ upper[:, q:].T > upper[:, :q].T)).any(1))

    def _by_blocks(self, base: Floats, lower: Floats, upper: Floats) -> Solution:
        solver, q = self.solver, len(self.periods)
        scale = np.broadcast_to(self.scale, base.shape)
        blocks = self._blocks(~np.isnan(base[:, :q]).all(axis=0) | self._bounded(lower, upper))
        groups: dict[object, tuple[Floats, list[Ints]]] = {}
        for periods, steps in blocks:  # equal blocks are the columns of one solve
            times, own = np.append(periods, q + steps), self.periods[periods][:, steps]
            groups.setdefault((own.shape, own.tobytes(), scale[:, times].tobytes()), (own, []))[1].append(times)
        values, prices, parts = np.empty(base.shape), np.zeros((len(base) * solver.priced, base.shape[1])), []
        for own, alike in groups.values():
            crossed = Crossed(solver.equations, own)
            equations = Equations(crossed.A) if crossed.m <= FEW_ROWS else crossed
            joint = replace(
                solver,
                equations=equations if len(own) else solver.equations,
                weights=crossed.flat(solver.weights[:, None] * scale[:, alike[0]]),
                factors=None if solver.factors is None else _tiled(solver.factors, crossed, self.scale[alike[0]]),
                seconds=solver.seconds * own.shape[1],
            )
            given, low, high = (
                np.column_stack([crossed.flat(one[:, times]) for times in alike]) for one in (base, lower, upper)
            )
            try:
                parts.append(found := joint.solve(given, low, high))
            except Unsolvable as error:
                raise _placed(error, crossed, alike[error.column]) from None
            for k, times in enumerate(alike):
                values[:, times] = crossed.table(found.values[:, k])
                if solver.priced:
                    prices[:, times] = crossed.table(found.prices[:, k])
        joined = {name: np.hstack([vars(one)[name] for one in parts]) for name in FIGURES}
        status = [one for part in parts for one in part.status]
        values = np.clip(self.summed(values[:, q:]), lower, upper)
        return Solution(values=values, prices=prices, status=status, **joined)

    def rounded(self, values: Floats, lower: Floats, upper: Floats, counted: Mask) -> Floats:
        """Whole flows for the bottom series and steps, whose sums over the periods stay close too."""
        q, m = len(self.periods), self.solver.equations.m
        flows = np.empty((len(values) - m, values.shape[1] - q))
        for periods, steps in self._blocks(np.ones(q, dtype=bool)):
            crossed, times = (
                Crossed(self.solver.equations, self.periods[periods][:, steps]),
                np.append(periods, q + steps),
            )
            close = crossed.flat(np.broadcast_to(counted[:, None], (len(values), len(times))))[: crossed.m] > 0
            rounder = Rounder(Equations(crossed.A), close, self.solver.seconds * len(steps))
            given, low, high = (crossed.flat(one[:, times])[:, None] for one in (values, lower, upper))
            try:
                found = rounder(given, low, high)
            except Unsolvable as error:
                raise _placed(error, crossed, times) from None
            flows[:, steps] = found.reshape(len(flows), -1)
        return flows


def _placed(error: Unsolvable, crossed: Crossed, times: Ints) -> Unsolvable:
    """With the rows as series, and the first of their times as the column."""
    series, time = (crossed.flat(one)[error.rows] for one in np.indices((crossed.n, len(times))))
    return Unsolvable(error.infeasible, np.array(list(dict.fromkeys(series.tolist()))), int(times[time[0]]))


def tiles(series: int, rank: int, times: int) -> bool:
    """Whether factors of this rank can be laid out for each of these times."""
    return series * min(series, rank) * times**2 <= MOST_FACTOR_CELLS


def _tiled(factors: Floats, crossed: Crossed, scale: Floats) -> Floats:
    """Each time has the series' factors, and is independent of the other times."""
    if not tiles(len(factors), factors.shape[1], len(scale)):
        raise InputError(f"{TOO_LARGE}, nor forecasts that are missing at some times; use weights 'variance'")
    factors = np.transpose(np.linalg.qr(factors.T, mode="r")) if factors.shape[1] > len(factors) else factors
    count, rank = len(scale), factors.shape[1]
    tiled = np.zeros((len(factors), count, count, rank))
    for time in range(count):
        tiled[:, time, time] = factors / np.sqrt(scale[time])
    return np.vstack([part.reshape(-1, count * rank) for part in (tiled[:, : crossed.q], tiled[:, crossed.q :])])
