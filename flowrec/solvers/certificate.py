"""Checks an answer to a convex problem by its duality gap, whichever solver gave it."""

from dataclasses import replace

import numpy as np

from flowrec.arrays import Floats
from flowrec.solvers.problem import Answer, Problem, Status

RELATIVE_GAP = 1e-6


def duality_gap(problem: Problem, x: Floats, multipliers: Floats) -> float:
    """How much better than x any feasible point within one problem-scale of it can be.

    For every μ and feasible z, Σ w f(z) = Σ [w f(z) + g z] + constant with g = Cᵀμ, and the sum splits by
    series. The limited reach keeps the bound finite for linear losses; convexity extends it further out.
    """
    g, w, loss = problem.equations.spread(multipliers), problem.weights, problem.loss
    reach = max(problem.scale, np.abs(x).max())
    low, high = problem.clip(x - reach), problem.clip(x + reach)

    def cost(z: Floats) -> Floats:
        return np.where(w > 0, w * loss.value(np.where(w > 0, z, 0)), 0) + g * (z - x)

    with np.errstate(over="ignore"):
        if loss.rates:
            candidates = [low, high, np.clip(0, low, high)]
        else:
            width = (high - low) / 2
            for _ in range(45):
                low += width * (w * loss.slope(low + width) + g < 0)
                width /= 2
            candidates = [low]
        return float(np.maximum(cost(x) - np.min([cost(z) for z in candidates], axis=0), 0).sum())


def certify(problem: Problem, x: Floats, multipliers: Floats, iterations: int) -> Answer:
    x = problem.settle(x)
    answer = judge(problem, x, iterations, problem.objective(x), duality_gap(problem, x, multipliers))
    return replace(answer, multipliers=multipliers)


def judge(problem: Problem, x: Floats, iterations: int, objective: float, gap: float) -> Answer:
    rest = problem.objective(np.zeros_like(x))
    # Where series without weight absorb everything the optimum is zero, and a ratio says nothing.
    negligible = problem.objective(np.full_like(x, 1e-9 * problem.scale + problem.rounding)) - rest
    small = gap <= RELATIVE_GAP * (objective - rest) + negligible
    status = Status.SOLVED if small and np.isfinite(objective) and problem.coherent(x) else Status.NOT_CONVERGED
    return Answer(x, status, iterations, objective, gap)


def prices(problem: Problem, answer: Answer) -> Floats:
    """What a unit more of room would save: positive at an upper bound, and negative at a lower one."""
    if answer.multipliers is None:
        return np.zeros_like(answer.x)
    x, near = answer.x, 1e-7 * problem.scale + problem.rounding
    g, aside = problem.equations.spread(answer.multipliers) + answer.shift, near * bool(problem.loss.rates)
    up, down = (-problem.weights * problem.loss.slope(x + step) - g for step in (aside, -aside))
    found = np.maximum(up, 0) * (x >= problem.upper - near) + np.minimum(down, 0) * (x <= problem.lower + near)
    return np.where(np.abs(found) > 1e-8 * np.abs(g).max(initial=0), found, 0.0)
