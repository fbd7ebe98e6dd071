"""Chooses how to solve with the Gram matrix G = D_a + A D_b Aᵀ, which is (aggregates, aggregates).

D_a and D_b are diagonal, and hold the variances of the aggregates and of the bottom series. There are three ways:
the dense factorisation in `nested.py`, a sparse LDLᵀ, and conjugate gradients where neither is affordable.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import psutil
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from flowrec.arrays import Floats, Ints
from flowrec.solvers.nested import Inverse, NestedPlan

# Takes the diagonals of D_a and D_b. The dense one also takes `single_precision`.
Factoriser = Callable[..., Inverse]

ALWAYS_DENSE_ROWS = 3_000  # up to this many crossing rows, the sparse way is not considered
MAX_DENSE_ROWS = 25_000
MAX_DENSE_MEMORY_SHARE = 1 / 3  # of the machine's memory
MAX_SPARSE_FLOPS = 2e11  # beyond this, conjugate gradients take over
DENSE_ADVANTAGE = 25  # dense Cholesky does about this many flops while a sparse LDLᵀ does one
CROWDED_SHARE = 0.2  # with this many couplings for each cell of the dense part, a sparse factor would fill up too
HUB_DEGREE = 10  # a row of G is a hub if it has more entries than this times √rows

ITERATIVE_TOLERANCE = 1e-10  # relative to the largest entry of a right-hand side
MAX_ITERATIONS = 5_000


def choose(A: sparse.csr_matrix, ranks: Ints | None) -> tuple[Factoriser, int]:
    """Returns the cheapest factoriser that fits in memory, and the order of its dense part, which may be 0."""
    plan = NestedPlan(A, ranks)
    dense_order = len(plan.crossing)
    if dense_order <= ALWAYS_DENSE_ROWS:
        return plan.factor, dense_order

    dense_bytes = 8 * dense_order**2
    dense_fits = dense_order <= MAX_DENSE_ROWS and dense_bytes < MAX_DENSE_MEMORY_SHARE * psutil.virtual_memory().total
    # Each bottom series couples every pair of its aggregates.
    couplings = (np.bincount(A.indices).astype(float) ** 2).sum()
    if dense_fits and couplings > CROWDED_SHARE * dense_order**2:
        return plan.factor, dense_order

    sparse_flops = _sparse_flops(A)
    dense_flops = dense_order**3 / 3
    if dense_fits and dense_flops < DENSE_ADVANTAGE * sparse_flops:
        return plan.factor, dense_order
    if sparse_flops < MAX_SPARSE_FLOPS:
        return partial(sparse_factor, A), 0
    return partial(iterative, A), 0


def _sparse_flops(A: sparse.csr_matrix) -> float:
    """Estimates a sparse factorisation's work from a banded ordering with the hubs last.

    qdldl's own ordering seldom needs more.
    """
    n_rows = A.shape[0]
    pattern = (abs(A) @ abs(A).T + sparse.identity(n_rows)).tocsr()
    ordinary = np.diff(pattern.indptr) <= HUB_DEGREE * np.sqrt(n_rows)
    n_hubs = float((~ordinary).sum())
    if not ordinary.any():
        return n_hubs**3

    pattern = pattern[ordinary][:, ordinary]
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    pattern = pattern[order][:, order]
    first_columns = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    band_widths = np.arange(len(order)) - first_columns
    return float(((band_widths + n_hubs) ** 2).sum() + n_hubs**3)


def sparse_factor(A: sparse.csr_matrix, aggregate_variance: Floats, bottom_variance: Floats) -> Inverse:
    """Forms G as a sparse matrix, and factorises it as LDLᵀ."""
    ldl = qdldl.Solver((sparse.diags(aggregate_variance) + A @ sparse.diags(bottom_variance) @ A.T).tocsc())

    def inverse(rhs: Floats) -> Floats:
        return np.column_stack([ldl.solve(np.ascontiguousarray(column)) for column in rhs.T])

    return inverse


def iterative(A: sparse.csr_matrix, aggregate_variance: Floats, bottom_variance: Floats) -> Inverse:
    """Stands in for a factorisation by running conjugate gradients at every call."""

    def inverse(rhs: Floats) -> Floats:
        tolerance = ITERATIVE_TOLERANCE * np.abs(rhs).max(axis=0)
        solution, _ = conjugate_gradients(A, aggregate_variance, bottom_variance, rhs, tolerance)
        return solution

    return inverse


def conjugate_gradients(
    A: sparse.csr_matrix,
    aggregate_variance: Floats,
    bottom_variance: Floats,
    rhs: Floats,
    tolerance: Floats | float,
    max_iterations: int = MAX_ITERATIONS,
) -> tuple[Floats, int]:
    """Solves with G for all columns of `rhs` at once, with G's diagonal as the preconditioner.

    A column is done when every entry of its residual is within `tolerance`. Returns the solution, as (aggregates,
    columns), and the number of iterations.
    """
    diagonal = (aggregate_variance + A.power(2) @ bottom_variance)[:, None]
    solution = np.zeros(rhs.shape)
    residual = rhs.copy()
    last_direction = np.zeros(rhs.shape)
    last_squared_norm = np.ones(rhs.shape[1])
    for iteration in range(max_iterations):
        active = np.flatnonzero(np.abs(residual).max(axis=0, initial=0) > tolerance)
        if not len(active):
            return solution, iteration
        preconditioned = residual[:, active] / diagonal
        squared_norm = np.einsum("ij,ij->j", residual[:, active], preconditioned)
        momentum = squared_norm / last_squared_norm[active]
        direction = np.ascontiguousarray(preconditioned + momentum * last_direction[:, active])

        # image = G · direction
        on_bottom = A.T @ direction
        on_bottom *= bottom_variance[:, None]
        image = aggregate_variance[:, None] * direction + A @ on_bottom

        length = squared_norm / np.einsum("ij,ij->j", direction, image)
        solution[:, active] += length * direction
        residual[:, active] -= length * image
        last_direction[:, active] = direction
        last_squared_norm[active] = squared_norm
    return solution, max_iterations
