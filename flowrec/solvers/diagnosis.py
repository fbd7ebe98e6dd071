"""Finds the series that keep a problem from having an answer, or from having only one."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from flowrec.arrays import Ints, Mask
from flowrec.solvers import highs
from flowrec.solvers.equations import Equations
from flowrec.solvers.problem import COHERENCE_TOLERANCE, Problem

NONZERO = 1e-7  # both findings are vectors with entries of about 1, in which anything smaller is roundoff

# For the least-squares solve that finds undetermined series.
LSMR_TOLERANCE = 1e-14
LSMR_ITERATIONS_PER_UNKNOWN = 20
LSMR_EXTRA_ITERATIONS = 100


def conflict(problem: Problem) -> Ints:
    """Returns the rows of series whose bounds cannot all hold, or none if the bounds can be met.

    A linear programme lets the equations break at a cost. If some must, their multipliers are a proof of
    infeasibility (Farkas' lemma), and the series in that proof are the conflict.
    """
    C = problem.equations
    # The variables are the adjustments, and then each equation's shortfall and its excess.
    n_slacks = 2 * C.m
    matrix = sparse.hstack([C.folded_matrix, C.fold, -C.fold])
    cost = np.concatenate([np.zeros(C.m + C.p), np.ones(n_slacks)])
    lower = np.concatenate([problem.lower / problem.scale, np.zeros(n_slacks)])
    upper = np.concatenate([problem.upper / problem.scale, np.full(n_slacks, np.inf)])
    rhs = problem.scaled_rhs
    model = highs.linear_programme(matrix, cost, (lower, upper), (rhs, rhs))
    model.run()

    least_incoherence = model.getInfo().objective_function_value * problem.scale
    if not highs.is_optimal(model) or least_incoherence <= COHERENCE_TOLERANCE * problem.scale:
        return np.zeros(0, dtype=int)
    proof = C.folded_matrix.T @ np.array(model.getSolution().row_dual)
    return np.flatnonzero(np.abs(proof) > NONZERO)


def undetermined(equations: Equations, known: Mask) -> Ints:
    """Returns the rows of the unknown bottom series that the known aggregates leave free. `known` is (series,).

    It sums a random vector into the known aggregates, and recovers it from those sums by least squares. The vector
    comes back only in the entries that the sums determine.
    """
    m = equations.m
    unknown = np.flatnonzero(~known[m:])
    if not len(unknown):
        return unknown

    known_rows = equations.A[:, unknown][known[:m]]
    probe = np.random.default_rng(0).standard_normal(len(unknown))
    recovered = np.zeros(len(unknown))
    if known_rows.nnz:
        max_iterations = LSMR_ITERATIONS_PER_UNKNOWN * len(unknown) + LSMR_EXTRA_ITERATIONS
        recovered, *_ = lsmr(
            known_rows, known_rows @ probe, atol=LSMR_TOLERANCE, btol=LSMR_TOLERANCE, conlim=0, maxiter=max_iterations
        )
    return m + unknown[np.abs(probe - recovered) > NONZERO]
