"""The equations of coherence across series and time at once, as an operator that never forms their Kronecker product.

Unknowns come as a table of series × (coarse periods, then steps), flattened with all the periods' cells first.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats
from flowrec.solvers.equations import Equations
from flowrec.solvers.nested import Solve

MOST_FACTOR_BYTES = 2**30
TOLERANCE, MOST_STEPS = 1e-7, 300


class Crossed(Equations):
    droppable = False

    def __init__(self, series: Equations, periods: Floats) -> None:
        """`periods` is coarse period × step, with a 1 for each step in it."""
        self.series, self.periods, self.hints = series, periods, None
        self.n, (self.q, self.h) = series.m + series.p, periods.shape
        self.m, self.p = self.n * self.q + series.m * self.h, series.p * self.h

    @cached_property
    def A(self) -> sparse.csr_matrix:
        """For the solvers that need a matrix."""
        own = self.series.A
        S = sparse.vstack([own, sparse.identity(self.series.p)])
        parts = sparse.kron(S, sparse.csr_matrix(self.periods), "csr"), sparse.kron(own, sparse.identity(self.h), "csr")
        return sparse.vstack(parts, format="csr")

    @property
    def dense_order(self) -> int:
        return 0

    @property
    def entries(self) -> int:
        return self.series.entries * self.h

    def flat(self, table: Floats) -> Floats:
        return np.concatenate([table[:, : self.q].ravel(), table[:, self.q :].ravel()])

    def table(self, flat: Floats) -> Floats:
        return np.hstack(self._split(flat))

    def _split(self, flat: Floats) -> tuple[Floats, Floats]:
        return flat[: self.n * self.q].reshape(self.n, self.q), flat[self.n * self.q :].reshape(-1, self.h)

    def extremes(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        width, found = lower.shape[1], []
        bottoms = [bound.reshape(self.series.p, -1) for bound in (lower, upper)]
        over = sparse.kron(sparse.csr_matrix(self.periods), sparse.identity(width), "csr")  # 0 · ∞ must not be NaN
        for own, bottom in zip(self.series.extremes(*bottoms), bottoms, strict=True):
            coarse = (over @ np.vstack([own, bottom]).T).T
            found.append(np.vstack([coarse.reshape(-1, width), own.reshape(-1, width)]))
        return found[0], found[1]

    def sums(self, bottom: Floats) -> Floats:
        if bottom.ndim > 1:
            return np.column_stack([self.sums(column) for column in bottom.T])
        own = self.series.sums(steps := bottom.reshape(-1, self.h))
        return np.concatenate([(own @ self.periods.T).ravel(), (steps @ self.periods.T).ravel(), own.ravel()])

    def spread(self, multipliers: Floats) -> Floats:
        if multipliers.ndim > 1:
            return np.column_stack([self.spread(column) for column in multipliers.T])
        (coarse, fine), m = self._split(multipliers), self.series.m
        pull = coarse @ self.periods
        return np.concatenate([multipliers, (self.series.spread(pull[:m] + fine)[m:] - pull[m:]).ravel()])

    def factor(self, diagonal: Floats, single: bool = False) -> Solve:
        """Each series' own equations in time are eliminated exactly, and conjugate gradients solve the rest.

        Their preconditioner has a factor for each step, and ignores only how the periods couple the steps. So the
        number of iterations depends on the calendar and the weights, and not on the number of series.
        """
        C, At, (coarse, fine) = self.series, self.periods, self._split(diagonal)
        pairs = (At[:, None] * At).reshape(self.q**2, self.h)
        blocks = (fine @ pairs.T).reshape(self.n, self.q, self.q)
        own = np.arange(self.q)
        blocks[:, own, own] = (blocks[:, own, own] + coarse) * (1 + 1e-13)
        inverse = np.linalg.inv(blocks)
        alone = np.maximum(fine - fine**2 * (inverse.reshape(self.n, -1) @ pairs), 1e-9 * fine)
        shared = 8 * self.h * C.dense_order**2 > MOST_FACTOR_BYTES or np.allclose(alone, alone[:, :1], 0.05, 0)
        solves = [C.factor(alone.mean(axis=1))] if shared else [C.factor(step.copy()) for step in alone.T]

        def in_time(rhs: Floats) -> Floats:
            return np.asarray(np.einsum("iqr,ir->iq", inverse, rhs))

        def image(v: Floats) -> Floats:
            moved = fine * C.spread(v)
            return C.residual(moved - fine * (in_time(moved @ At.T) @ At))

        def nearly(rhs: Floats) -> Floats:
            return solves[0](rhs) if shared else np.hstack([one(rhs[:, k, None]) for k, one in enumerate(solves)])

        def solve(rhs: Floats) -> Floats:
            temporal, across = self._split(rhs.copy())
            temporal[: C.m] -= across @ At.T
            across = _conjugate_gradients(image, nearly, across + C.residual(fine * (in_time(temporal) @ At)))
            temporal = in_time(temporal + (fine * C.spread(across)) @ At.T)
            return np.concatenate([temporal.ravel(), (across - temporal[: C.m] @ At).ravel()])

        return lambda rhs: np.column_stack([solve(column) for column in rhs.T])


def _conjugate_gradients(image: Solve, nearly: Solve, residual: Floats) -> Floats:
    found, heading, previous, first = np.zeros_like(residual), np.zeros_like(residual), 1.0, 0.0
    for step in range(MOST_STEPS if residual.size else 0):
        scaled = nearly(residual)
        size = float(np.vdot(residual, scaled))
        first = first if step else size
        if size <= TOLERANCE**2 * first:
            break
        heading = scaled + size / previous * heading
        moved = image(heading)
        if not (curvature := float(np.vdot(heading, moved))) > 0:
            break
        found, residual, previous = found + size / curvature * heading, residual - size / curvature * moved, size
    return found
