"""Checks an answer to a convex problem by its duality gap, whichever method gave it, and reads its shadow prices.

Take any multipliers μ, and their pull g = Cᵀμ. All coherent adjustments z have the same g · z, so among them

    Σ weight · loss(z) = Σ [weight · loss(z) + g · z] + constant.

The right-hand side splits by series. So what each series could save on its own, within its bounds, adds up to a bound
on what any coherent z saves over the answer x. That bound is the duality gap.
"""

from dataclasses import replace

import numpy as np

from flowrec.arrays import Floats
from flowrec.solvers.problem import Answer, Problem, Status

SOLVED_GAP = 1e-6  # as a share of what the adjustments cost
BISECTIONS = 45  # to find a series' best adjustment under a smooth loss
AT_BOUND = 1e-7  # a series is at a bound if it is within this share of the problem's scale
NEGLIGIBLE_PRICE = 1e-8  # as a share of the largest pull


def certify(problem: Problem, x: Floats, multipliers: Floats, iterations: int) -> Answer:
    """Repairs x, and returns it as an answer whose status follows from its duality gap."""
    x = problem.repair(x)
    answer = judge(problem, x, iterations, problem.objective(x), duality_gap(problem, x, multipliers))
    return replace(answer, multipliers=multipliers)


def judge(problem: Problem, x: Floats, iterations: int, objective: float, gap: float) -> Answer:
    """Returns x as an answer, which is solved if it is coherent and its gap is small."""
    cost_at_zero = problem.objective(np.zeros_like(x))
    # Where series without weight absorb everything the optimum is zero, and a ratio says nothing.
    negligible_cost = problem.objective(np.full_like(x, problem.negligible_move)) - cost_at_zero
    gap_is_small = gap <= SOLVED_GAP * (objective - cost_at_zero) + negligible_cost
    is_solved = gap_is_small and np.isfinite(objective) and problem.is_coherent(x)
    return Answer(x, Status.SOLVED if is_solved else Status.NOT_CONVERGED, iterations, objective, gap)


def duality_gap(problem: Problem, x: Floats, multipliers: Floats) -> float:
    """Bounds how much better than x a feasible point near it can be.

    Near means within the problem's scale, or x's largest entry if that is more. The limited radius keeps the bound
    finite for linear losses, and convexity extends it further out.
    """
    g = problem.equations.transpose_times(multipliers)
    weights = problem.weights
    weighted = weights > 0
    radius = max(problem.scale, np.abs(x).max())
    low = problem.clip(x - radius)
    high = problem.clip(x + radius)

    def cost(z: Floats) -> Floats:
        # A series without weight may be far out, where its loss could overflow.
        losses = problem.loss.value(np.where(weighted, z, 0))
        return np.where(weighted, weights * losses, 0) + g * (z - x)

    with np.errstate(over="ignore"):
        if problem.loss.rates:  # the cost is least at an end or at the kink
            least_cost = np.min([cost(low), cost(high), cost(np.clip(0, low, high))], axis=0)
        else:
            least_cost = cost(_best_responses(problem, g, low, high))
        return float(np.maximum(cost(x) - least_cost, 0).sum())


def _best_responses(problem: Problem, g: Floats, low: Floats, high: Floats) -> Floats:
    """Finds by bisection the z between `low` and `high` at which weight · loss(z) + g · z is least, for each series."""
    z = low.copy()
    width = (high - low) / 2
    for _ in range(BISECTIONS):
        still_falling = problem.weights * problem.loss.slope(z + width) + g < 0
        z += width * still_falling
        width /= 2
    return z


def bound_prices(problem: Problem, answer: Answer) -> Floats:
    """Returns what a unit more of room would save each series: positive at an upper bound, negative at a lower one."""
    if answer.multipliers is None:
        return np.zeros_like(answer.x)
    x = answer.x
    g = problem.equations.transpose_times(answer.multipliers) + answer.shift
    tolerance = AT_BOUND * problem.scale + problem.roundoff

    # A loss with a kink has two slopes there, so each is taken just beyond x, on the side of its bound.
    nudge = tolerance if problem.loss.rates else 0.0
    upper_prices = np.maximum(-problem.weights * problem.loss.slope(x + nudge) - g, 0)
    lower_prices = np.minimum(-problem.weights * problem.loss.slope(x - nudge) - g, 0)
    at_upper = x >= problem.upper - tolerance
    at_lower = x <= problem.lower + tolerance
    prices = upper_prices * at_upper + lower_prices * at_lower
    return np.where(np.abs(prices) > NEGLIGIBLE_PRICE * np.abs(g).max(initial=0), prices, 0.0)
