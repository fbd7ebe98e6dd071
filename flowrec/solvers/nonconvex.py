"""The losses that are not convex. Both methods start from the ℓ1 solution.

For ℓ0 and `Steps`, each series buys an integer number of *units* of room to move, and a mixed-integer programme

    minimises Σ weight · units, subject to rise + fall ≤ room · units, coherence and the bounds,

where x = rise − fall. For `Steps` a unit is a truck. For ℓ0 a series buys at most one unit, which is very large.

For |x|ᵖ with 0 < p < 1, reweighted ℓ1 programmes lead to a local optimum.
"""

from dataclasses import replace

import highspy
import numpy as np
from scipy import sparse

from flowrec.arrays import Floats
from flowrec.losses import Lp, Steps
from flowrec.solvers import highs
from flowrec.solvers.linear import cheapest_adjustment, rise_and_fall_bounds
from flowrec.solvers.problem import NEGLIGIBLE_MOVE, Answer, Problem, Status, no_answer

L0_ROOM_FACTOR = 2.0  # ℓ0's unit of room is this many times the total incoherence plus the total ℓ1 adjustment
SOLVED_GAP = 1e-6  # as a share of the objective, or of a typical weight if that is more

MAX_REWEIGHTINGS = 100
MIN_IMPROVEMENT = 1e-12  # a round that saves less than this share of the objective ends the reweighting


def solve_mixed_integer(problem: Problem, seconds: float) -> Answer:
    """Solves for ℓ0 or `Steps`. After `seconds` it returns the best answer so far, with its gap."""
    weights = problem.weights
    l1_optimum = cheapest_adjustment(problem, weights, weights)
    if l1_optimum is None:
        return no_answer(problem)
    x = l1_optimum.x

    if isinstance(problem.loss, Steps):
        room = problem.loss.size
        max_units = np.inf
    else:
        room = L0_ROOM_FACTOR * float(np.abs(problem.offset).sum() + np.abs(x).sum())
        max_units = 1.0
    cost_unit = float(np.median(weights[weights > 0]))
    model = _units_programme(problem, room, max_units, cost_unit, seconds)
    _set_incumbent(model, problem, x)
    model.run()

    if highs.has_solution(model):
        # Rounding the units, and moving as little as they allow, removes what integer tolerances let through.
        units = np.round(model.getSolution().col_value[2 * len(weights) :])
        max_moves = np.where(weights > 0, room * units, np.inf)
        polished = cheapest_adjustment(_with_max_moves(problem, max_moves), weights, weights)
        if polished is not None and problem.objective(polished.x) <= problem.objective(x):
            x = polished.x

    x = problem.repair(x)
    objective = problem.objective(x)
    info = model.getInfo()
    least_possible = max(info.mip_dual_bound * cost_unit, 0.0)
    gap = max(objective - least_possible, 0.0)
    is_coherent = problem.is_coherent(x)
    if is_coherent and gap <= SOLVED_GAP * max(objective, cost_unit):
        return Answer(x, Status.SOLVED, info.mip_node_count, objective)
    status = Status.TIME_LIMIT if is_coherent and highs.timed_out(model) else Status.NOT_CONVERGED
    return Answer(x, status, info.mip_node_count, objective, gap)


def _units_programme(
    problem: Problem, room: float, max_units: float, cost_unit: float, seconds: float
) -> highspy.Highs:
    """Builds the programme. Its variables are all rises, then all falls, then all units."""
    n = len(problem.weights)
    C = problem.equations.folded_matrix
    weighted = sparse.identity(n, format="csr")[problem.weights > 0]  # the other series move for free
    matrix = sparse.bmat([[C, -C, None], [weighted, weighted, -room / problem.scale * weighted]])
    cost = np.concatenate([np.zeros(2 * n), problem.weights / cost_unit])

    move_lower, move_upper = rise_and_fall_bounds(problem)
    lower = np.concatenate([move_lower, np.zeros(n)])
    upper = np.concatenate([move_upper, np.full(n, max_units)])
    rhs = problem.scaled_rhs
    row_lower = np.concatenate([rhs, np.full(weighted.shape[0], -np.inf)])
    row_upper = np.concatenate([rhs, np.zeros(weighted.shape[0])])

    model = highs.linear_programme(matrix, cost, (lower, upper), (row_lower, row_upper))
    highs.require_integers(model, range(2 * n, 3 * n), seconds, relative_gap=0.0)
    return model


def _set_incumbent(model: highspy.Highs, problem: Problem, x: Floats) -> None:
    """Gives the search the adjustments x as its first feasible point."""
    rises_and_falls = np.maximum([x, -x], 0).ravel() / problem.scale
    units = problem.loss.value(x)
    variables = np.concatenate([rises_and_falls, units])
    model.setSolution(len(variables), np.arange(len(variables), dtype=np.int32), variables)


def solve_concave(problem: Problem) -> Answer:
    """Solves for |x|ᵖ with 0 < p < 1, by minimising the loss's tangent again and again, which can only lower the loss.

    The slope at zero is infinite, so a series that has stopped moving is held there. A point that its own tangent
    cannot improve is a local optimum. Nothing is known of the global one, so the gap is the whole objective.
    """
    assert isinstance(problem.loss, Lp)
    weights = problem.weights
    optimum = cheapest_adjustment(problem, weights, weights)
    if optimum is None:
        return no_answer(problem)

    x = optimum.x
    status = Status.NOT_CONVERGED
    rounds = 0
    while rounds < MAX_REWEIGHTINGS:
        rounds += 1
        size = np.abs(x) / problem.scale
        stopped = (size <= NEGLIGIBLE_MOVE) & (weights > 0)
        slopes = weights * np.maximum(size, NEGLIGIBLE_MOVE) ** (problem.loss.p - 1)
        slopes[stopped] = 0
        max_moves = np.where(stopped, np.abs(x), np.inf)
        optimum = cheapest_adjustment(_with_max_moves(problem, max_moves), slopes, slopes)
        if optimum is None:
            break
        if problem.objective(optimum.x) >= problem.objective(x) * (1 - MIN_IMPROVEMENT):
            status = Status.LOCAL_OPTIMUM
            break
        x = optimum.x

    x = problem.repair(x)
    if not problem.is_coherent(x):
        status = Status.NOT_CONVERGED
    objective = problem.objective(x)
    return Answer(x, status, rounds, objective, gap=objective)


def _with_max_moves(problem: Problem, max_moves: Floats) -> Problem:
    """Tightens the bounds so that |x| ≤ max_moves."""
    return replace(problem, lower=np.maximum(problem.lower, -max_moves), upper=np.minimum(problem.upper, max_moves))
