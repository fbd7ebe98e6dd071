"""The hard losses: ℓ0 and steps as a mixed-integer programme, and 0 < p < 1 by reweighting."""

from dataclasses import replace

import highspy
import numpy as np
from scipy import sparse

from flowrec.arrays import Floats
from flowrec.losses import Lp, Steps
from flowrec.solvers.linear import cheapest, programme, split_bounds, unsolved
from flowrec.solvers.problem import Answer, Problem, Status

# ℓ0 needs a cap on each move: this many times the total incoherence plus the total ℓ1 adjustment.
REACH = 2.0


def solve_integer(problem: Problem, seconds: float) -> Answer:
    """Each series buys whole units of room to move. The ℓ1 solution is the first incumbent."""
    w, n, C = problem.weights, len(problem.weights), problem.equations.matrix
    first = cheapest(problem, w, w)
    if first is None:
        return unsolved(problem)
    x = first[0]
    if isinstance(problem.loss, Steps):
        room, most = problem.loss.size, np.inf
    else:
        room, most = REACH * float(np.abs(problem.offset).sum() + np.abs(x).sum()), 1.0

    unit, identity = float(np.median(w[w > 0])), sparse.identity(n, format="csr")[w > 0]
    matrix = sparse.bmat([[C, -C, None], [identity, identity, -room / problem.scale * identity]])
    (low, high), target, k = split_bounds(problem), problem.target, identity.shape[0]
    model = programme(
        matrix,
        np.concatenate([np.zeros(2 * n), w / unit]),
        (np.concatenate([low, np.zeros(n)]), np.concatenate([high, np.full(n, most)])),
        (np.concatenate([target, np.full(k, -np.inf)]), np.concatenate([target, np.zeros(k)])),
    )
    model.changeColsIntegrality(n, np.arange(2 * n, 3 * n, dtype=np.int32), np.ones(n, dtype=np.uint8))
    for option, value in {"time_limit": seconds, "mip_rel_gap": 0.0, "mip_feasibility_tolerance": 1e-9}.items():
        model.setOptionValue(option, value)
    incumbent = np.concatenate([np.maximum([x, -x], 0).ravel() / problem.scale, problem.loss.value(x)])
    model.setSolution(3 * n, np.arange(3 * n, dtype=np.int32), incumbent)
    model.run()

    info = model.getInfo()
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        # Rounding the units and moving as little as they allow removes what integer tolerances let through.
        allowed = np.where(w > 0, room * np.round(model.getSolution().col_value[2 * n :]), np.inf)
        exact = cheapest(_within(problem, allowed), w, w)
        if exact and problem.objective(exact[0]) <= problem.objective(x):
            x = exact[0]
    x = problem.settle(x)
    objective = problem.objective(x)
    gap = max(objective - max(info.mip_dual_bound * unit, 0.0), 0.0)
    if problem.coherent(x) and gap <= 1e-6 * max(objective, unit):
        return Answer(x, Status.SOLVED, info.mip_node_count, objective)
    timed_out = problem.coherent(x) and model.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
    return Answer(x, Status.TIME_LIMIT if timed_out else Status.NOT_CONVERGED, info.mip_node_count, objective, gap)


def solve_concave(problem: Problem) -> Answer:
    """Minimises the loss's tangent again and again from the ℓ1 solution, which can only lower the loss.

    The slope at zero is infinite, so a series that has stopped moving is held there, and a point that
    its own tangent cannot improve is a local optimum.
    """
    assert isinstance(problem.loss, Lp)
    w, p = problem.weights, problem.loss.p
    found = cheapest(problem, w, w)
    if found is None:
        return unsolved(problem)
    x, status = found[0], Status.NOT_CONVERGED
    for rounds in range(1, 101):  # noqa: B007
        size = np.abs(x) / problem.scale
        still = (size <= 1e-9) & (w > 0)
        cost = w * np.maximum(size, 1e-9) ** (p - 1) * ~still
        found = cheapest(_within(problem, np.where(still, np.abs(x), np.inf)), cost, cost)
        if found is None:
            break
        if problem.objective(found[0]) >= problem.objective(x) * (1 - 1e-12):
            status = Status.LOCAL_OPTIMUM
            break
        x = found[0]
    x = problem.settle(x)
    objective = problem.objective(x)
    return Answer(x, status if problem.coherent(x) else Status.NOT_CONVERGED, rounds, objective, objective)


def _within(problem: Problem, reach: Floats) -> Problem:
    return replace(problem, lower=np.maximum(problem.lower, -reach), upper=np.minimum(problem.upper, reach))
