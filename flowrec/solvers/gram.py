"""Chooses how to solve with G = D_a + A D_b Aᵀ: dense, sparse or without a factor."""

from collections.abc import Callable
from functools import partial

import numpy as np
import psutil
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from flowrec.arrays import Floats, Ints
from flowrec.solvers.nested import NestedPlan, Solve

Factoriser = Callable[[Floats, Floats], Solve]

ALWAYS_DENSE_ROWS = 3_000
MOST_DENSE_ROWS = 25_000
MOST_SPARSE_FLOPS = 2e11
DENSE_ADVANTAGE = 25  # dense Cholesky does about this many flops while a sparse LDLᵀ does one


def choose(A: sparse.csr_matrix, ranks: Ints | None) -> tuple[Factoriser, int]:
    """The cheapest factoriser that fits in memory, and the order of its dense part."""
    plan = NestedPlan(A, ranks)
    rows = len(plan.crossing)
    fits = rows <= MOST_DENSE_ROWS and 8 * rows**2 < psutil.virtual_memory().total / 3
    # Each bottom series couples all its aggregates, so many of them per row fill any factor.
    crowded = (np.bincount(A.indices).astype(float) ** 2).sum() > 0.2 * rows**2
    if rows <= ALWAYS_DENSE_ROWS or (fits and crowded):
        return plan.factor, rows
    flops = _sparse_flops(A)
    if fits and rows**3 / 3 < DENSE_ADVANTAGE * flops:
        return plan.factor, rows
    return partial(sparse_factor if flops < MOST_SPARSE_FLOPS else iterative, A), 0


def _sparse_flops(A: sparse.csr_matrix) -> float:
    """The work of a banded ordering with hubs last, which qdldl's own ordering seldom exceeds."""
    pattern = (abs(A) @ abs(A).T + sparse.identity(A.shape[0])).tocsr()
    ordinary = np.diff(pattern.indptr) <= 10 * np.sqrt(A.shape[0])
    hubs = float((~ordinary).sum())
    if not ordinary.any():
        return hubs**3
    pattern = pattern[ordinary][:, ordinary]
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    pattern = pattern[order][:, order]
    widths = np.arange(len(order)) - np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    return float(((widths + hubs) ** 2).sum() + hubs**3)


def sparse_factor(A: sparse.csr_matrix, aggregate: Floats, bottom: Floats) -> Solve:
    factor = qdldl.Solver((sparse.diags(aggregate) + A @ sparse.diags(bottom) @ A.T).tocsc())
    return lambda rhs: np.column_stack([factor.solve(np.ascontiguousarray(column)) for column in rhs.T])


def iterative(A: sparse.csr_matrix, aggregate: Floats, bottom: Floats) -> Solve:
    return lambda rhs: conjugate_gradients(A, aggregate, bottom, rhs, 1e-10 * np.abs(rhs).max(axis=0))[0]


def conjugate_gradients(
    A: sparse.csr_matrix, aggregate: Floats, bottom: Floats, rhs: Floats, tolerance: Floats | float, most: int = 5000
) -> tuple[Floats, int]:
    """Jacobi-preconditioned steps on all columns at once, until each residual entry is within tolerance."""
    diagonal = (aggregate + A.power(2) @ bottom)[:, None]
    solution, residual, direction = np.zeros(rhs.shape), rhs.copy(), np.zeros(rhs.shape)
    previous = np.ones(rhs.shape[1])
    for step in range(most):
        live = np.flatnonzero(np.abs(residual).max(axis=0, initial=0) > tolerance)
        if not len(live):
            return solution, step
        scaled = residual[:, live] / diagonal
        size = np.einsum("ij,ij->j", residual[:, live], scaled)
        heading = np.ascontiguousarray(scaled + size / previous[live] * direction[:, live])
        spread = A.T @ heading
        spread *= bottom[:, None]
        image = aggregate[:, None] * heading + A @ spread
        length = size / np.einsum("ij,ij->j", heading, image)
        solution[:, live] += length * heading
        residual[:, live] -= length * image
        direction[:, live], previous[live] = heading, size
    return solution, most
