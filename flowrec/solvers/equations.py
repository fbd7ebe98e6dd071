"""The equations of coherence, C y = 0 with C = [I, −A], as an operator.

A is (m, p), and sums the p bottom series into the m aggregates. The values y hold the aggregates first.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import SolverError
from flowrec.solvers import gram, kernels
from flowrec.solvers.nested import Inverse

# Shares of its own diagonal that are added to a Gram matrix, in turn, until it can be factorised.
RIDGES = (0.0, 1e-13, 1e-10, 1e-7)

MIN_THREADED_ENTRIES = 20_000  # with fewer entries in A, a column is too little work for a thread


@dataclass(frozen=True)
class Hints:
    """What a network knows about its aggregates that speeds up a solve. Answers do not depend on it."""

    heads: Ints  # for an edge, the row of the node that it enters; otherwise -1
    ranks: Ints  # an order in which to try nesting: rows that only ever come early in a path tend to nest


class Equations:
    """Holds A, and what can be worked out from it once for every later solve.

    A network's node is nearly the sum of the edges into it. With hints, its row is *folded*: replaced by that sum
    less itself, which leaves only the paths that start there. The fold R is its own inverse, so A = R (R A), where
    R A has half the entries and a smaller factorisation. Without hints, R is the identity.

    Unless a method says otherwise, it takes a vector or a table with one vector in each column.
    """

    can_drop_rows = True  # whether a solve gains by leaving out the aggregates that nothing is known of

    def __init__(self, A: sparse.csr_matrix, hints: Hints | None = None) -> None:
        self.A = A
        self.hints = hints
        self.m, self.p = A.shape

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Leaves the cached work out of a copy or a pickle."""
        return Equations, (self.A, self.hints)

    @property
    def n_entries(self) -> int:
        return int(self.A.nnz)

    # The fold.

    @cached_property
    def _edges(self) -> Ints:
        """The rows that are folded into a node's row."""
        return np.flatnonzero(self.hints.heads >= 0) if self.hints else np.zeros(0, dtype=int)

    @cached_property
    def fold(self) -> sparse.csr_matrix:
        """R, as (m, m)."""
        heads = self.hints.heads[self._edges] if self.hints else np.zeros(0, dtype=int)
        diagonal = np.ones(self.m)
        diagonal[heads] = -1
        rows = np.concatenate([np.arange(self.m), heads])
        columns = np.concatenate([np.arange(self.m), self._edges])
        entries = np.append(diagonal, np.ones(len(heads)))
        return sparse.csr_matrix((entries, (rows, columns)), shape=(self.m, self.m))

    @cached_property
    def _fold_transposed(self) -> sparse.csc_matrix:
        return self.fold.T

    def _fold_times(self, values: Floats) -> Floats:
        return self.fold @ values if len(self._edges) else values

    def _fold_transpose_times(self, values: Floats) -> Floats:
        return self._fold_transposed @ values if len(self._edges) else values

    @cached_property
    def _folded_A(self) -> sparse.csr_matrix:
        return self.fold @ self.A if len(self._edges) else self.A

    @cached_property
    def _folded_columns(self) -> kernels.SparseColumns:
        return kernels.SparseColumns.of(self._folded_A)

    @cached_property
    def folded_matrix(self) -> sparse.csc_matrix:
        """R C: the same equations, in the sparser form that HiGHS and Clarabel are given."""
        return sparse.hstack([self.fold, -self._folded_A], format="csc")

    # Products.

    def sums(self, bottom: Floats) -> Floats:
        """Returns A · bottom: the aggregates of these bottom series."""
        table = np.ascontiguousarray(bottom, dtype=float).reshape(self.p, -1)
        folded_sums = kernels.product(*self._folded_columns, table, self.m)
        return self._fold_times(folded_sums.reshape(self.m, *bottom.shape[1:]))

    def residual(self, y: Floats) -> Floats:
        """Returns C y: by how much each aggregate exceeds the sum of its parts."""
        sums = self.sums(y[self.m :])
        return np.subtract(y[: self.m], sums, out=sums)

    def transpose_times(self, multipliers: Floats) -> Floats:
        """Returns Cᵀ · multipliers, which has a row for every series."""
        product = np.empty((self.m + self.p, *multipliers.shape[1:]))
        product[: self.m] = multipliers
        table = product.reshape(len(product), -1)  # a view, through which the kernel fills in the bottom series
        folded_multipliers = self._fold_transpose_times(table[: self.m])
        kernels.negative_transpose_product(*self._folded_columns, folded_multipliers, table[self.m :])
        return product

    def gram_times(self, diagonal: Floats, multipliers: Floats) -> Floats:
        """Returns C · diag(diagonal) · Cᵀ · multipliers for one vector, in one pass over the bottom series."""
        folded_multipliers = self._fold_transpose_times(multipliers)
        folded_sums = kernels.gram_product(*self._folded_columns, diagonal[self.m :], folded_multipliers)
        return diagonal[: self.m] * multipliers + self._fold_times(folded_sums)

    def columns(self, series: Ints) -> sparse.csc_matrix:
        """Returns these columns of C. `series` must be in ascending order."""
        aggregates = series[series < self.m]
        bottom = series[series >= self.m] - self.m
        count = len(aggregates)
        unit_columns = sparse.csc_matrix((np.ones(count), aggregates, np.arange(count + 1)), (self.m, count))
        if not len(bottom):
            return unit_columns
        return sparse.hstack([unit_columns, -self.A[:, bottom].tocsc()], format="csc")

    @cached_property
    def _parts_by_sign(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix | None]:
        """A's positive entries, and its negative ones if it has any."""
        if self.A.data.min(initial=0) < 0:
            return self.A.maximum(0), self.A.minimum(0)
        return self.A, None

    def implied_bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Returns the least and the most that each aggregate can be, given these bounds on the bottom series."""
        positive, negative = self._parts_by_sign
        if negative is None:
            return positive @ lower, positive @ upper
        return positive @ lower + negative @ upper, positive @ upper + negative @ lower

    # Equations with more or fewer rows.

    def with_rows(self, rows: sparse.csr_matrix) -> "Equations":
        """Returns equations that have these sums of bottom series as further aggregates, after the others."""
        A = sparse.vstack([self.A, rows], format="csr")
        if not self.hints:
            return Equations(A)
        count = rows.shape[0]
        heads = np.append(self.hints.heads, [-1] * count)
        ranks = np.append(self.hints.ranks, [self.hints.ranks.max() + 1] * count)
        return Equations(A, Hints(heads, ranks))

    def select_rows(self, kept: Mask) -> "Equations":
        """Returns the equations of the `kept` aggregates."""
        if not self.hints:
            return Equations(self.A[kept])
        # A dropped row becomes -1. The appended entry maps a head of -1 to itself.
        new_rows = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)
        return Equations(self.A[kept], Hints(new_rows[self.hints.heads[kept]], self.hints.ranks[kept]))

    # Factorising.

    @cached_property
    def _factoriser_and_order(self) -> tuple[gram.Factoriser, int]:
        if not self.hints:
            return gram.choose(self.A, None)
        # After the fold, an edge's own variance reaches two rows, as that of a further bottom series would.
        with_edges = sparse.hstack([self._folded_A, self.fold[:, self._edges]], format="csr")
        return gram.choose(with_edges, self.hints.ranks)

    @property
    def dense_order(self) -> int:
        """The size of the dense part of a factorisation, which sets what factorising costs."""
        _, order = self._factoriser_and_order
        return order

    def factor(self, diagonal: Floats, single_precision: bool = False) -> Inverse:
        """Factorises C · diag(diagonal) · Cᵀ. If roundoff makes that singular, it takes a nearby matrix instead.

        In single precision it takes half as long, and is only good as a preconditioner.
        """
        for ridge in RIDGES:
            try:
                folded_inverse = self._factor_folded(diagonal, ridge, single_precision and not ridge)
            except np.linalg.LinAlgError:
                continue
            return self._unfolded(folded_inverse)
        raise SolverError("the weights span too many orders of magnitude to factor")

    def _factor_folded(self, diagonal: Floats, ridge: float, single_precision: bool) -> Inverse:
        """Factorises R C · diag(diagonal) · (R C)ᵀ, with the aggregates' entries raised by a ridge."""
        aggregate_variance = diagonal[: self.m].copy()
        bottom_variance = diagonal[self.m :]
        if ridge:
            largest_edge = aggregate_variance[self._edges].max(initial=0)
            aggregate_variance += ridge * (self.A.power(2) @ bottom_variance + largest_edge)
        # The factoriser takes the edges as further bottom series.
        bottom_variance = np.concatenate([bottom_variance, aggregate_variance[self._edges]])
        aggregate_variance[self._edges] = 0

        factorise, dense_order = self._factoriser_and_order
        if single_precision and dense_order:
            return factorise(aggregate_variance, bottom_variance, single_precision=True)
        return factorise(aggregate_variance, bottom_variance)

    def _unfolded(self, folded_inverse: Inverse) -> Inverse:
        """Uses G⁻¹ = Rᵀ (R G Rᵀ)⁻¹ R."""
        if not len(self._edges):
            return folded_inverse
        return lambda rhs: self._fold_transposed @ folded_inverse(self.fold @ rhs)
