"""Factorises G = D_a + A D_b Aᵀ by eliminating the nested aggregates, and then densely for the rest.

D_a and D_b are diagonal, and hold the variances of the aggregates and of the bottom series.

*Nested* aggregates form a forest: any two are disjoint, or one contains the other. They are eliminated children
first, with no fill among themselves. Only the remaining *crossing* rows meet a dense Cholesky factorisation. A tree
leaves none, and the M5 structure leaves about 140 of 12,350.

A *vertex* of the forest is a bottom series or a nested aggregate, and has a sparse vector v over the crossing rows.
For a bottom series, v is its column of A. For a nested aggregate, v is its coupling to those rows once its
descendants are eliminated. Its *pivot* is its own variance plus the variance *below* it, which is that of the sum
of its children after their elimination. What is left for the crossing rows is the Schur complement

    D_crossing + Σ variance · v vᵀ over the bottom series − Σ v vᵀ / pivot over the nested aggregates.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from flowrec.arrays import Floats, Ints
from flowrec.solvers import nested_kernels
from flowrec.solvers.kernels import SparseColumns
from flowrec.solvers.threads import available_cores, map_in_threads

# A factorisation in use: it maps right-hand sides, as (rows, columns), to the solutions.
Inverse = Callable[[Floats], Floats]

# BLAS adds the fullest vectors faster than a scattered loop does, zeros and all. A vector counts as full if it has
# this many entries more than this share of the crossing rows.
FULL_VECTOR_ENTRIES = 50
FULL_VECTOR_SHARE = 0.17

MIN_THREADED_ROWS = 2_000  # a Schur complement with more rows is summed by several threads


class _Patterns(NamedTuple):
    """Where the vertices' vectors have entries. `nested_kernels` describes the arrays."""

    start: Ints
    indices: Ints
    bottom_values: Floats  # the entries of the bottom series' vectors, which come first
    by_row: tuple[Ints, Ints, Ints]  # from `transpose_pattern`


class _Elimination(NamedTuple):
    """The eliminated nested aggregates, in the order in which the two sweeps take these arguments."""

    parent: Ints
    start: Ints
    indices: Ints
    value: Floats
    below: Floats
    pivot: Floats


class NestedPlan:
    """The part of the factorisation that depends on A alone.

    Attributes:
        nested, crossing: the rows of A of each kind. The nested ones are in the order of their elimination.
        parent: each vertex's parent, as a position in `nested`, or -1.
    """

    def __init__(self, A: sparse.csr_matrix, ranks: Ints | None) -> None:
        """Looks for a forest with the smallest rows first, and also in the order of `ranks`. Keeps the larger one."""
        self.A = A
        n_aggregates, n_bottom = A.shape
        row_sizes = np.diff(A.indptr)
        orders = [np.argsort(row_sizes, kind="stable")]
        if ranks is not None:
            orders.append(np.lexsort((row_sizes, ranks)))

        # Only plain sums can nest, in which every coefficient is 1.
        is_plain_sum = np.ones(n_aggregates, dtype=bool)
        is_plain_sum[np.searchsorted(A.indptr, np.flatnonzero(A.data != 1), side="right") - 1] = False

        row_start = A.indptr.astype(np.int64)
        row_series = A.indices.astype(np.uint32)
        forests = (
            nested_kernels.find_forest(row_start, row_series, order[is_plain_sum[order]], n_bottom) for order in orders
        )
        self.nested, self.parent = max(forests, key=lambda forest: len(forest[0]))
        self.crossing = np.setdiff1d(np.arange(n_aggregates), self.nested, assume_unique=True)

    @cached_property
    def _children(self) -> tuple[Ints, Ints]:
        """The children of each nested aggregate, as the kernels' `child_start` and `children`."""
        children = np.flatnonzero(self.parent >= 0)
        is_child_of = sparse.csr_matrix(
            (np.ones(len(children), dtype=bool), (self.parent[children], children)),
            shape=(len(self.nested), len(self.parent)),
        )
        return is_child_of.indptr.astype(np.int64), is_child_of.indices.astype(np.uint32)

    @cached_property
    def _patterns(self) -> _Patterns:
        n_crossing = len(self.crossing)
        bottom = SparseColumns.of(self.A[self.crossing])
        start, indices = nested_kernels.merge_patterns(bottom.start, bottom.indices, *self._children, n_crossing)
        return _Patterns(start, indices, bottom.value, nested_kernels.transpose_pattern(start, indices, n_crossing))

    def factor(self, aggregate_variance: Floats, bottom_variance: Floats, single_precision: bool = False) -> Inverse:
        """Factorises G for these diagonals. Raises `LinAlgError` if it is not positive definite."""
        patterns = self._patterns
        n_bottom = len(bottom_variance)
        value = np.empty(len(patterns.indices))
        value[: len(patterns.bottom_values)] = patterns.bottom_values
        vectors = SparseColumns(patterns.start, patterns.indices, value)

        nested_variance = aggregate_variance[self.nested]
        n_crossing = len(self.crossing)
        below = nested_kernels.eliminate(*vectors, *self._children, bottom_variance, nested_variance, n_crossing)
        pivot = nested_variance + below
        elimination = _Elimination(
            self.parent[n_bottom:], vectors.start[n_bottom:], vectors.indices, value, below, pivot
        )

        complement = np.zeros((n_crossing, n_crossing), np.float32 if single_precision else float)
        complement.flat[:: n_crossing + 1] = aggregate_variance[self.crossing]
        self._add_outer_products(complement, vectors, np.concatenate([bottom_variance, -1 / pivot]))
        return _NestedFactorisation(self, elimination, complement).solve

    def _add_outer_products(self, matrix: Floats, vectors: SparseColumns, weight: Floats) -> None:
        """Adds Σ weight · v vᵀ over all vertices to the matrix's upper triangle. Overwrites `weight`."""
        n_crossing = len(matrix)
        n_bottom = self.A.shape[1]
        nested_sizes = np.diff(vectors.start[n_bottom:])
        full = n_bottom + np.flatnonzero(nested_sizes > FULL_VECTOR_ENTRIES + FULL_VECTOR_SHARE * n_crossing)
        # A nested aggregate's weight is negative, so its vector is scaled by √−weight and the product subtracted.
        full_vectors = nested_kernels.densify(*vectors, full, n_crossing) * np.sqrt(-weight[full])[:, None]
        weight[full] = 0

        by_row = self._patterns.by_row
        thread_count = available_cores() if n_crossing > MIN_THREADED_ROWS else 1

        def add_sparse_vectors(thread: int) -> None:
            rows = np.arange(thread, n_crossing, thread_count)
            nested_kernels.add_outer_products(matrix, rows, *by_row, *vectors, weight)

        map_in_threads(add_sparse_vectors, range(thread_count))
        if len(full):
            syrk = blas.get_blas_funcs("syrk", (matrix,))
            syrk(-1.0, full_vectors.T, 1.0, matrix.T, lower=True, overwrite_c=True)


class _NestedFactorisation:
    """G's factorisation for one pair of diagonals."""

    def __init__(self, plan: NestedPlan, elimination: _Elimination, complement: Floats) -> None:
        """Overwrites `complement`, the upper triangle of the Schur complement, with its Cholesky factor."""
        self.plan = plan
        self.elimination = elimination
        self.single_precision = complement.dtype == np.float32
        self.trsv = blas.get_blas_funcs("trsv", (complement,))
        potrf, self.potrs = lapack.get_lapack_funcs(("potrf", "potrs"), (complement,))
        self.cholesky = complement
        if len(complement):
            # The transpose is a lower triangle in Fortran order, which LAPACK takes without a copy.
            self.cholesky, failed = potrf(complement.T, lower=True, overwrite_a=True, clean=False)
            if failed:
                raise np.linalg.LinAlgError("the Gram matrix is not positive definite")

    def solve(self, rhs: Floats) -> Floats:
        """Returns G⁻¹ · rhs, as (aggregates, columns)."""
        nested = np.ascontiguousarray(rhs[self.plan.nested])
        crossing = np.ascontiguousarray(rhs[self.plan.crossing])
        nested_kernels.sweep_up(nested, crossing, *self.elimination)
        if len(crossing):
            self._solve_crossing(crossing)
        nested_kernels.sweep_down(nested, crossing, *self.elimination)

        solution = np.empty(rhs.shape)
        solution[self.plan.nested] = nested
        solution[self.plan.crossing] = crossing
        return solution

    def _solve_crossing(self, rhs: Floats) -> None:
        """Solves with the Schur complement, in place."""
        if rhs.shape[1] != 1:
            rhs[:] = self.potrs(self.cholesky, rhs, lower=True)[0]
            return
        # Single precision has a narrow range, so a power of two brings the values near 1.
        unit = 2.0 ** np.frexp(np.abs(rhs).max())[1] if self.single_precision else 1.0
        forward = self.trsv(self.cholesky, rhs[:, 0] / unit, lower=1)
        rhs[:, 0] = self.trsv(self.cholesky, forward, lower=1, trans=1)
        rhs *= unit
