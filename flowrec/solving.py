"""Puts a structure, its constraints and a solver together, and names whatever the solver complains of."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.constraints import Shared
from flowrec.errors import InfeasibleError, InputError, some
from flowrec.losses import L2
from flowrec.solvers import side_constraints as sides
from flowrec.solvers.across import Across
from flowrec.solvers.dispatch import Solution, Solver, Unsolvable
from flowrec.solvers.problem import Status
from flowrec.solvers.rounding import Rounder
from flowrec.structure import Structure

Bounds = tuple[Floats, Floats]


class Engine:
    """Keep it to keep its factorisations.

    To a general solver a constraint is one more aggregate, with limits and no forecast. Tables that have those rows
    between the aggregates and the bottom series are *wide*. A solution's prices have them last.
    """

    def __init__(self, structure: Structure, solver: Solver, shared: Shared | None = None, whole: bool = False) -> None:
        self.structure, self.shared, self.whole = structure, shared or Shared(), whole
        self.solver = replace(solver, epsilon=0.0) if solver.epsilon and (self.shared or whole) else solver
        self.m, self.k = structure.n_aggregates, len(self.shared)

    @cached_property
    def rows(self) -> sparse.csr_matrix:
        return self.shared.matrix(self.structure.find, len(self.structure))

    @cached_property
    def _units(self) -> Floats:
        """Powers of two that bring each constraint's coefficients near 1, and round nothing."""
        largest = abs(self.rows).max(axis=1).toarray() if self.k else np.ones((0, 1))
        return np.asarray(2.0 ** np.floor(np.log2(np.where(largest > 0, largest, 1))))

    @cached_property
    def _scaled(self) -> sparse.csr_matrix:
        return sparse.csr_matrix(self.rows.multiply(1 / self._units))

    @cached_property
    def _sides(self) -> tuple[Ints, sides.Rows]:
        limited = (np.isfinite(self.shared.lower) | np.isfinite(self.shared.upper)).any(axis=1)
        used = np.flatnonzero(limited & (np.diff(self.rows.indptr) > 0))
        return used, sides.Rows(self._scaled[used], self.solver.equations)

    @cached_property
    def _wide(self) -> Solver:
        solver, U = self.solver, self.solver.factors
        if not self.k:
            return solver
        equations = solver.equations.with_rows(self._scaled @ self.structure.S)
        return replace(
            solver,
            equations=equations,
            weights=self._widen(solver.weights, 0),
            factors=None if U is None else self._widen(U, 0),
        )

    @cached_property
    def _counting(self) -> Solver:
        """With the constraints in their own units, in which a sum of whole numbers is whole."""
        equations = self.solver.equations
        return replace(self._wide, equations=equations.with_rows(self.rows @ self.structure.S) if self.k else equations)

    @cached_property
    def _rounder(self) -> Rounder:
        return Rounder(self._counting.equations, np.arange(self.m + self.k) < self.m, self.solver.seconds)

    def _widen(self, table: Floats, rows: Floats | float) -> Floats:
        if not self.k:
            return table
        if np.ndim(rows) == 2 and table.shape[1] == 1:
            table = np.broadcast_to(table, (len(table), np.shape(rows)[1]))
        return np.concatenate([table[: self.m], np.broadcast_to(rows, (self.k, *table.shape[1:])), table[self.m :]])

    def _narrowed(self, found: Solution) -> Solution:
        if not self.k:
            return found
        own = np.s_[self.m : self.m + self.k]
        values, prices = np.delete(found.values, own, axis=0), found.prices
        if len(prices):
            prices = np.vstack([np.delete(prices, own, axis=0), prices[own] / self._units])
        return replace(found, values=values, prices=prices, incoherence=np.array([self.structure.incoherence(values)]))

    def solve(
        self,
        base: Floats,
        bounds: Bounds,
        labels: Sequence[str],
        steps: Sequence[int] | None = None,
        fixed: Mask | None = None,
        start: Floats | None = None,
    ) -> Solution:
        """`steps` says which of the constraints' steps each column is. `bounds` hold the `fixed` series already."""
        limits = self.limits(steps)
        with self._naming(labels):
            found = self._rescaled(base, bounds, limits)
        if not self.whole or Status.NOT_CONVERGED in found.status:
            return found
        values = self.rounded(found.values, bounds, labels, steps, fixed, start)
        return _with_gap(found, values, self.solver.cost(values - base))

    def limits(self, steps: Sequence[int] | None) -> Bounds:
        own = slice(None) if steps is None or not self.k else list(steps)
        return self.shared.lower[:, own], self.shared.upper[:, own]

    def rounded(
        self,
        values: Floats,
        bounds: Bounds,
        labels: Sequence[str],
        steps: Sequence[int] | None = None,
        fixed: Mask | None = None,
        start: Floats | None = None,
        quick: bool = False,
    ) -> Floats:
        """Whole flows near these coherent ones."""
        bounds = bounds if fixed is None else _loosened(values, bounds, fixed[:, None])
        wide = (self._widen(bound, limit) for bound, limit in zip(bounds, self.limits(steps), strict=True))
        with self._naming(labels, whole=True):
            start = None if start is None else self._widen(start, 0)
            return self.structure.aggregate(self._rounder(self._widen(values, 0), next(wide), next(wide), start, quick))

    def _rescaled(self, base: Floats, bounds: Bounds, limits: Bounds) -> Solution:
        peak = float(np.nanmax(np.abs(base), initial=0.0)) or 1.0
        if self.solver.loss != L2 or 1e-100 < peak < 1e100:
            try:
                return self._continuous(base, bounds, limits)
            except OverflowError:
                message = f"values of up to {peak:.0e} are too large for the loss {self.solver.loss}; rescale them"
                raise InputError(message) from None
        engine = Engine(self.structure, replace(self.solver, epsilon=self.solver.epsilon / peak), self.shared)
        found = engine._continuous(base / peak, *((low / peak, high / peak) for low, high in (bounds, limits)))
        with np.errstate(over="ignore"):
            linear = {name: getattr(found, name) * peak for name in ("values", "incoherence", "distance", "prices")}
            return replace(found, **linear, objective=found.objective * peak * peak, gap=found.gap * peak * peak)

    def _continuous(self, base: Floats, bounds: Bounds, limits: Bounds) -> Solution:
        solver = self.solver
        if not self.k:
            return solver.solve(base, *bounds)
        low, high = (limit / self._units for limit in limits)
        if solver.plain and solver.factors is None and not np.isnan(base).any():
            used, rows = self._sides
            zero_will_do = np.delete((low <= 0) & (high >= 0), used, axis=0).all()
            if len(used) <= sides.MOST_ROWS and zero_will_do:
                try:
                    found = solver.solve(base, *bounds, sides.Sides(rows, low[used], high[used]) if len(used) else None)
                except Unsolvable as error:
                    raise Unsolvable(True, error.rows + self.k * (error.rows >= self.m), error.column) from None
                if Status.NOT_CONVERGED not in found.status:
                    own = np.zeros((self.k * solver.priced, base.shape[1]))
                    own[used[: len(own)]] = found.prices[len(base) :] / self._units[used[: len(own)]]
                    return replace(found, prices=np.vstack([found.prices[: len(base)], own]))
        tables = self._widen(base, np.nan), self._widen(bounds[0], low), self._widen(bounds[1], high)
        return self._narrowed(self._wide.solve(*tables))

    def across(
        self,
        periods: Floats,
        scale: Floats,
        base: Floats,
        bounds: Bounds | None,
        labels: Sequence[str],
        limits: Bounds | None = None,
        fixed: Mask | None = None,
    ) -> Solution:
        """Tables are series × (periods, then steps), as are the constraints' `limits`. See `Across`."""
        limits = limits or unbounded((self.k, len(labels)))
        bounds = bounds or (unbounded(base.shape) if self.k or self.whole else None)
        scale = scale if scale.ndim == 1 else self._widen(scale, 1)
        low, high = (bounds and self._widen(bounds[k], limits[k] / self._units) for k in (0, 1))
        with self._naming(labels):
            found = self._narrowed(Across(self._wide, periods, scale).solve(self._widen(base, np.nan), low, high))
        if not self.whole or bounds is None or Status.NOT_CONVERGED in found.status:
            return found
        bounds = bounds if fixed is None else _loosened(found.values, bounds, fixed)
        joint, counted = Across(self._counting, periods, scale), self._widen(np.ones(len(base)), 0) > 0
        with self._naming(labels, whole=True):
            least, most = map(self._widen, bounds, limits)
            flows = joint.rounded(self._widen(found.values, 0), least, most, counted)
        values = joint.summed(self.structure.aggregate(flows))
        return _with_gap(found, values, np.array([joint.cost(self._widen(values - base, np.nan))]))

    @contextmanager
    def _naming(self, labels: Sequence[str], whole: bool = False) -> Iterator[None]:
        try:
            yield
        except Unsolvable as error:
            rows, when, m, k = error.rows.tolist(), labels[error.column], self.m, self.k
            own = [row - m for row in rows if m <= row < m + k]
            series = [self.structure.ids[row - k * (row >= m)] for row in rows if not m <= row < m + k]
            if not error.infeasible:
                cause = "has no base forecast and the aggregates do not determine it; give one"
                raise InputError(f"at {when}, {some(series, 12)} {cause}") from None
            names = list(dict.fromkeys(self.shared.names[row] for row in own))
            named = list(dict.fromkeys(name for row in own for name in self.shared.terms[row]))
            parties = [f"the constraint{'s' * (len(names) > 1)} {some(names, 12)} (on {some(named, 8)})"] * bool(names)
            parties += [f"the bounds and fixed values of {some(series, 12)}"] * bool(series)
            message = f"at {when}, {' and '.join(parties)} cannot all hold{' in whole numbers' * whole}; loosen one"
            raise InfeasibleError(message, list(dict.fromkeys([*series, *named])), names) from None


def unbounded(shape: tuple[int, ...]) -> Bounds:
    return np.full(shape, -np.inf), np.full(shape, np.inf)


def _loosened(values: Floats, bounds: Bounds, fixed: Mask) -> Bounds:
    """A fixed series may take the whole number on either side of its forecast."""
    return np.where(fixed, np.floor(values + 1e-9), bounds[0]), np.where(fixed, np.ceil(values - 1e-9), bounds[1])


def _with_gap(found: Solution, values: Floats, objective: Floats) -> Solution:
    extra = objective - found.objective
    status = [
        max(one, Status.LOCAL_OPTIMUM, key=list(Status).index) if worse else one
        for one, worse in zip(found.status, extra > 1e-9 * objective, strict=True)
    ]
    gap = np.maximum(found.gap + extra, 0)
    return replace(found, values=values, objective=objective, gap=gap, status=status, incoherence=0 * found.incoherence)
