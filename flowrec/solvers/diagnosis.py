"""Why a problem has no answer, or no single one. Both findings are row numbers."""

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from flowrec.arrays import Ints, Mask
from flowrec.solvers.equations import Equations
from flowrec.solvers.linear import programme
from flowrec.solvers.problem import COHERENT, Problem


def conflict(problem: Problem) -> Ints:
    """Series whose bounds cannot all hold, aggregates first; empty if the bounds can be met.

    The equations are allowed to break at a cost. If some must, their multipliers are a proof of
    infeasibility (Farkas), and the series in that proof are the conflict.
    """
    C = problem.equations
    slack, target = C.fold, problem.target
    low = np.concatenate([problem.lower / problem.scale, np.zeros(2 * C.m)])
    high = np.concatenate([problem.upper / problem.scale, np.full(2 * C.m, np.inf)])
    cost = np.concatenate([np.zeros(C.m + C.p), np.ones(2 * C.m)])
    model = programme(sparse.hstack([C.matrix, slack, -slack]), cost, (low, high), (target, target))
    model.run()
    broken = model.getInfo().objective_function_value * problem.scale
    if model.getModelStatus() != highspy.HighsModelStatus.kOptimal or broken <= COHERENT * problem.scale:
        return np.zeros(0, dtype=int)
    return np.flatnonzero(np.abs(C.matrix.T @ np.array(model.getSolution().row_dual)) > 1e-7)


def undetermined(C: Equations, known: Mask) -> Ints:
    """The unknown bottom series that the known aggregates leave free.

    A generic vector comes back from its known sums only in the entries that those sums determine.
    """
    m = C.m
    unknown = np.flatnonzero(~known[m:])
    if not len(unknown):
        return unknown
    sums = C.A[:, unknown][known[:m]]
    probe = np.random.default_rng(0).standard_normal(len(unknown))
    if sums.nnz:
        probe -= lsmr(sums, sums @ probe, atol=1e-14, btol=1e-14, conlim=0, maxiter=20 * len(unknown) + 100)[0]
    return m + unknown[np.abs(probe) > 1e-7]
