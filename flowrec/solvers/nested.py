"""Factors G = D_a + A D_b Aᵀ by eliminating nested aggregates, then densely for the rest.

Aggregates that form a forest (any two are disjoint, or one contains the other) are eliminated
children first with no fill among themselves. A tree leaves nothing; the M5 structure leaves about
140 of 12,350 rows. Only the remaining *crossing* rows meet a dense Cholesky factorisation.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from flowrec.arrays import Floats, Ints
from flowrec.solvers import kernels
from flowrec.solvers.threads import cores, each

Solve = Callable[[Floats], Floats]


class NestedPlan:
    """The part of the factorisation that depends on A alone."""

    def __init__(self, A: sparse.csr_matrix, ranks: Ints | None) -> None:
        self.A = A
        size = np.diff(A.indptr)
        plain = np.ones(len(size), dtype=bool)
        plain[np.searchsorted(A.indptr, np.flatnonzero(A.data != 1), side="right") - 1] = False
        orders = [np.argsort(size, kind="stable")] + ([] if ranks is None else [np.lexsort((size, ranks))])
        start, index = A.indptr.astype(np.int64), A.indices.astype(np.uint32)
        forests = (kernels.nest(start, index, order[plain[order]], A.shape[1]) for order in orders)
        self.nested, self.parent = max(forests, key=lambda forest: len(forest[0]))
        self.crossing = np.setdiff1d(np.arange(len(size)), self.nested, assume_unique=True)

    @cached_property
    def _family(self) -> tuple[Ints, Ints]:
        items = np.flatnonzero(self.parent >= 0)
        shape = (len(self.nested), len(self.parent))
        family = sparse.csr_matrix((np.ones(len(items), dtype=bool), (self.parent[items], items)), shape=shape)
        return family.indptr.astype(np.int64), family.indices.astype(np.uint32)

    @cached_property
    def _items(self) -> tuple[Ints, Ints, Floats, tuple[Ints, Ints, Ints]]:
        columns = self.A[self.crossing].tocsc()
        start, index = kernels.merge_patterns(
            columns.indptr.astype(np.uint64), columns.indices.astype(np.uint32), *self._family, len(self.crossing)
        )
        return start, index, columns.data, kernels.transpose(start, index, len(self.crossing))

    def factor(self, aggregate: Floats, bottom: Floats, single: bool = False) -> Solve:
        """Factors G for these diagonals; the result solves for a matrix of right-hand sides."""
        start, index, entries, by_row = self._items
        rows, columns = len(self.crossing), len(bottom)
        value = np.empty(len(index))
        value[: len(entries)] = entries
        own = aggregate[self.nested]
        below = kernels.eliminate(start, index, value, *self._family, bottom, own, rows)
        pivot = own + below

        gram = np.zeros((rows, rows), np.float32 if single else float)
        (syrk, trsv), (potrf, potrs) = (
            blas.get_blas_funcs(("syrk", "trsv"), (gram,)),
            lapack.get_lapack_funcs(("potrf", "potrs"), (gram,)),
        )
        gram.flat[:: rows + 1] = aggregate[self.crossing]
        weight = np.concatenate([bottom, -1 / pivot])
        # BLAS adds the fullest vectors faster than a scattered loop, zeros and all.
        full = columns + np.flatnonzero(np.diff(start[columns:]) > 50 + 0.17 * rows)
        vectors = kernels.densify(start, index, value, full, rows) * np.sqrt(-weight[full])[:, None]
        weight[full] = 0
        shares = cores() if rows > 2_000 else 1
        each(
            lambda share: kernels.add_gram(gram, np.arange(share, rows, shares), *by_row, start, index, value, weight),
            range(shares),
        )
        if len(full):
            syrk(-1.0, vectors.T, 1.0, gram.T, lower=True, overwrite_c=True)
        if rows:
            gram, failed = potrf(gram.T, lower=True, overwrite_a=True, clean=False)
            if failed:
                raise np.linalg.LinAlgError("the Gram matrix is not positive definite")
        forest = (self.parent[columns:], start[columns:], index, value, below, pivot)

        def solve(rhs: Floats) -> Floats:
            nested, crossing = np.ascontiguousarray(rhs[self.nested]), np.ascontiguousarray(rhs[self.crossing])
            kernels.sweep_up(nested, crossing, *forest)
            if rows and rhs.shape[1] == 1:
                unit = 2.0 ** np.frexp(np.abs(crossing).max())[1] if single else 1.0  # whose range is narrow
                crossing[:, 0] = trsv(gram, trsv(gram, crossing[:, 0] / unit, lower=1), lower=1, trans=1)
                crossing *= unit
            elif rows:
                crossing[:] = potrs(gram, crossing, lower=True)[0]
            kernels.sweep_down(nested, crossing, *forest)
            solution = np.empty(rhs.shape)
            solution[self.nested], solution[self.crossing] = nested, crossing
            return solution

        return solve
