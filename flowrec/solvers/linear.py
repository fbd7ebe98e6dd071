"""Losses that are linear on each side of zero, as a linear programme on HiGHS.

Each adjustment is split as x = rise − fall, where neither part is negative. The programme is to

    minimise over · rise + under · fall, subject to C (rise − fall) + offset = 0 and the bounds,

where `over` and `under` are each series' costs per unit. It has one row for each aggregate.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats
from flowrec.solvers import highs
from flowrec.solvers.bounds import Bounds
from flowrec.solvers.certificate import certify
from flowrec.solvers.problem import Answer, Problem, no_answer


class LinearOptimum(NamedTuple):
    x: Floats  # (series,)
    multipliers: Floats  # (aggregates,)
    iterations: int


def solve(problem: Problem) -> Answer:
    """Solves a problem whose loss has `rates`."""
    assert problem.loss.rates
    under, over = problem.loss.rates
    optimum = cheapest_adjustment(problem, under * problem.weights, over * problem.weights)
    if optimum is None:
        return no_answer(problem)
    return certify(problem, optimum.x, optimum.multipliers, optimum.iterations)


def cheapest_adjustment(problem: Problem, under: Floats, over: Floats) -> LinearOptimum | None:
    """Solves the programme at these costs per unit, whatever the problem's own loss. Returns None if infeasible."""
    C = problem.equations.folded_matrix
    rhs = problem.scaled_rhs
    cost = np.concatenate([over, under])
    cost_unit = float(np.median(cost[cost > 0])) if cost.any() else 1.0
    model = highs.linear_programme(sparse.hstack([C, -C]), cost / cost_unit, rise_and_fall_bounds(problem), (rhs, rhs))
    model.setOptionValue("presolve", "off")
    model.run()
    if not highs.is_optimal(model):
        return None

    solution = model.getSolution()
    rise, fall = np.split(np.array(solution.col_value), 2)
    multipliers = -cost_unit * (problem.equations.fold.T @ np.array(solution.row_dual))
    return LinearOptimum((rise - fall) * problem.scale, multipliers, model.getInfo().simplex_iteration_count)


def rise_and_fall_bounds(problem: Problem) -> Bounds:
    """Returns the bounds of all rises and then all falls, in units of the problem's scale."""
    lower = problem.lower / problem.scale
    upper = problem.upper / problem.scale
    return np.maximum(np.concatenate([lower, -upper]), 0), np.maximum(np.concatenate([upper, -lower]), 0)
