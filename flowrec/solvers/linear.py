"""Piecewise linear losses as a linear programme on HiGHS, in the rises and falls of each series."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from flowrec.arrays import Floats
from flowrec.solvers.certificate import certify
from flowrec.solvers.problem import Answer, Problem, Status


def programme(matrix: Any, cost: Floats, columns: tuple[Floats, Floats], rows: tuple[Floats, Floats]) -> Any:
    """A silent HiGHS model: minimise cost · v, with v and matrix · v each between two limits."""
    matrix = sparse.csc_matrix(matrix)
    model = highspy.Highs()
    model.silent()
    for option in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
        model.setOptionValue(option, 1e-10)
    shape = (matrix.shape[1], matrix.shape[0], matrix.nnz)
    continuous = np.zeros(len(cost), dtype=np.int32)
    model.passModel(*shape, 1, 1, 0.0, cost, *columns, *rows, matrix.indptr, matrix.indices, matrix.data, continuous)
    return model


def split_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """The limits of (rise, fall), in units of the problem's scale."""
    lower, upper = problem.lower / problem.scale, problem.upper / problem.scale
    return np.maximum(np.concatenate([lower, -upper]), 0), np.maximum(np.concatenate([upper, -lower]), 0)


def cheapest(problem: Problem, under: Floats, over: Floats) -> tuple[Floats, Floats, int] | None:
    """The adjustments at these costs per unit, their multipliers and the steps taken; None if infeasible."""
    C, cost = problem.equations.matrix, np.concatenate([over, under])
    unit = float(np.median(cost[cost > 0])) if cost.any() else 1.0
    target = problem.target
    model = programme(sparse.hstack([C, -C]), cost / unit, split_bounds(problem), (target, target))
    model.setOptionValue("presolve", "off")
    model.run()
    if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = model.getSolution()
    rise, fall = np.split(np.array(solution.col_value), 2)
    multipliers = -unit * (problem.equations.fold.T @ np.array(solution.row_dual))
    return (rise - fall) * problem.scale, multipliers, model.getInfo().simplex_iteration_count


def solve(problem: Problem) -> Answer:
    assert problem.loss.rates
    under, over = problem.loss.rates
    found = cheapest(problem, under * problem.weights, over * problem.weights)
    return certify(problem, *found) if found else unsolved(problem)


def unsolved(problem: Problem) -> Answer:
    return Answer(problem.settle(np.zeros(len(problem.weights))), Status.NOT_CONVERGED, 0, np.inf, np.inf)
