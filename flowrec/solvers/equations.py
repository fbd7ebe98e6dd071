"""The equations of coherence, C y = 0, with C = [I, −A], as an operator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import SolverError
from flowrec.solvers import gram, kernels
from flowrec.solvers.nested import Solve


@dataclass(frozen=True)
class Hints:
    """What a network knows about its rows that speeds up a solve. Answers do not depend on it."""

    heads: Ints  # for an edge, the row of the node that it enters; otherwise -1
    ranks: Ints  # rows that only ever come early in a path tend to nest


class Equations:
    """Holds A, and what can be worked out from it once for every later solve.

    A node is nearly the sum of the edges into it. With hints, its row is *folded*: replaced by that
    sum less itself, which leaves only the paths that start there. The fold R is its own inverse, so
    A = R (R A), where R A has half the entries and a smaller Gram factor.
    """

    droppable = True  # whether a solve gains by leaving out the aggregates that nothing is known of

    def __init__(self, A: sparse.csr_matrix, hints: Hints | None = None) -> None:
        self.A, self.hints = A, hints
        self.m, self.p = A.shape

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Equations, (self.A, self.hints)

    @cached_property
    def _edges(self) -> Ints:
        return np.flatnonzero(self.hints.heads >= 0) if self.hints else np.zeros(0, dtype=int)

    @cached_property
    def fold(self) -> sparse.csr_matrix:
        nodes = self.hints.heads[self._edges] if self.hints else self._edges
        rows, sign = np.arange(self.m), np.ones(self.m)
        sign[nodes] = -1
        entries = np.concatenate([rows, nodes]), np.concatenate([rows, self._edges])
        return sparse.csr_matrix((np.append(sign, np.ones(len(nodes))), entries), shape=(self.m, self.m))

    @cached_property
    def _unfold(self) -> sparse.csc_matrix:
        return self.fold.T

    @cached_property
    def _folded(self) -> sparse.csr_matrix:
        return self.fold @ self.A if len(self._edges) else self.A

    @cached_property
    def _columns(self) -> tuple[Ints, Ints, Floats]:
        columns = self._folded.tocsc()
        return columns.indptr.astype(np.uint64), columns.indices.astype(np.uint32), columns.data

    @cached_property
    def matrix(self) -> sparse.csc_matrix:
        """R C: the same equations, in the sparse form that general solvers are given."""
        return sparse.hstack([self.fold, -self._folded], format="csc")

    @cached_property
    def _plan(self) -> tuple[gram.Factoriser, int]:
        if not self.hints:
            return gram.choose(self.A, None)
        # An edge's own variance now reaches two rows, as a further bottom series would.
        return gram.choose(sparse.hstack([self._folded, self.fold[:, self._edges]], format="csr"), self.hints.ranks)

    @property
    def dense_order(self) -> int:
        """The size of the dense part of a factor, which sets what factoring costs."""
        return self._plan[1]

    @property
    def entries(self) -> int:
        return int(self.A.nnz)

    def columns(self, series: Ints) -> sparse.csc_matrix:
        """These columns of C, which come in order."""
        own, bottom = series[series < self.m], series[series >= self.m] - self.m
        unit = sparse.csc_matrix((np.ones(len(own)), own, np.arange(len(own) + 1)), (self.m, len(own)))
        return sparse.hstack([unit, -self.A[:, bottom].tocsc()], format="csc") if len(bottom) else unit

    @cached_property
    def _signs(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix | None]:
        return (self.A.maximum(0), self.A.minimum(0)) if self.A.data.min(initial=0) < 0 else (self.A, None)

    def extremes(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each aggregate can be, from the bounds of the bottom series."""
        plus, minus = self._signs
        if minus is None:
            return plus @ lower, plus @ upper
        return plus @ lower + minus @ upper, plus @ upper + minus @ lower

    def with_rows(self, rows: sparse.csr_matrix) -> "Equations":
        """With these sums of bottom series as further aggregates, after the others."""
        A, count = sparse.vstack([self.A, rows], format="csr"), rows.shape[0]
        if not self.hints:
            return Equations(A)
        heads, ranks = self.hints.heads, self.hints.ranks
        return Equations(A, Hints(np.append(heads, [-1] * count), np.append(ranks, [ranks.max() + 1] * count)))

    def only(self, rows: Mask) -> "Equations":
        if not self.hints:
            return Equations(self.A[rows])
        renumbered = np.append(np.where(rows, rows.cumsum() - 1, -1), -1)
        return Equations(self.A[rows], Hints(renumbered[self.hints.heads[rows]], self.hints.ranks[rows]))

    def sums(self, bottom: Floats) -> Floats:
        """A b."""
        wide = np.ascontiguousarray(bottom, dtype=float).reshape(self.p, -1)
        sums = kernels.product(*self._columns, wide, self.m).reshape(self.m, *bottom.shape[1:])
        return self.fold @ sums if len(self._edges) else sums

    def residual(self, y: Floats) -> Floats:
        """C y."""
        sums = self.sums(y[self.m :])
        return np.subtract(y[: self.m], sums, out=sums)

    def spread(self, multipliers: Floats) -> Floats:
        """Cᵀ μ."""
        spread = np.empty((self.m + self.p, *multipliers.shape[1:]))
        wide = spread.reshape(len(spread), -1)
        spread[: self.m] = multipliers
        unfolded = self._unfold @ wide[: self.m] if len(self._edges) else wide[: self.m]
        kernels.negative_transposed(*self._columns, unfolded, wide[self.m :])
        return spread

    def gram(self, diagonal: Floats, multipliers: Floats) -> Floats:
        """C diag(d) Cᵀ μ, in one pass over the bottom series."""
        unfolded = self._unfold @ multipliers if len(self._edges) else multipliers
        sums = kernels.gram_product(*self._columns, diagonal[self.m :], unfolded)
        return diagonal[: self.m] * multipliers + (self.fold @ sums if len(self._edges) else sums)

    def factor(self, diagonal: Floats, single: bool = False) -> Solve:
        """Factors C diag(d) Cᵀ. Where rounding makes it singular, a nearby matrix is factored instead.

        With `single` precision it takes half as long, and is only good as a preconditioner.
        """
        for ridge in (0.0, 1e-13, 1e-10, 1e-7):
            own, bottom = diagonal[: self.m].copy(), diagonal[self.m :]
            if ridge:
                own += ridge * (self.A.power(2) @ bottom + own[self._edges].max(initial=0))
            bottom = np.concatenate([bottom, own[self._edges]])
            own[self._edges] = 0
            try:
                plan: Any = self._plan[0]
                solve = plan(own, bottom, True) if single and not ridge and self.dense_order else plan(own, bottom)
            except np.linalg.LinAlgError:
                continue
            return (lambda rhs: self._unfold @ solve(self.fold @ rhs)) if len(self._edges) else solve  # noqa: B023
        raise SolverError("the weights span too many orders of magnitude to factor")
