"""Semismooth Newton ascent on the dual: m unknowns, however many bottom series there are.

Given multipliers μ, each series on its own minimises its cost plus g·x, with g = Cᵀμ, within its
bounds. The dual's gradient is then the incoherence of those responses, and its Hessian is −C D Cᵀ,
where D holds how fast each response yields to g. Optimality is exactly zero incoherence.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats
from flowrec.solvers.equations import Equations
from flowrec.solvers.nested import Solve
from flowrec.solvers.problem import Problem

Respond = Callable[[Floats], tuple[Floats, Floats]]

MOST_STEPS = 150
COSTLY_ORDER = 500  # from here on, a few conjugate gradient steps cost less than a new factor


@dataclass(frozen=True)
class Ascent:
    x: Floats
    yields: Floats
    multipliers: Floats
    steps: int
    converged: bool


def ascend(
    problem: Problem,
    respond: Respond,
    multipliers: Floats,
    softness: Floats,
    tolerance: float,
    solve: Solve | None = None,
) -> Ascent:
    """`respond` maps g to x and −dx/dg; `softness` is that rate for a series that no bound holds.

    `solve` is the factor of any similar Hessian, if there is one to reuse.
    """
    C = problem.equations
    tolerance = max(tolerance, 1e-13 * problem.scale, problem.rounding / 10)
    acceptable = max(tolerance, 1e-9 * problem.scale, problem.rounding)
    g = C.spread(multipliers)
    x, yields = respond(g)
    previous, damping = np.inf, 1e-3
    for step in range(MOST_STEPS + 1):
        residual = problem.residual(x)
        size = np.abs(residual).max(initial=0)
        if size <= tolerance or previous / 2 < size <= acceptable or step == MOST_STEPS:
            break
        # An aggregate held by a bound does not yield, which can make the Hessian singular.
        diagonal = yields.copy()
        floor = softness[: C.m] * np.clip(damping * size / problem.scale, 1e-12, 1)
        np.maximum(diagonal[: C.m], floor, out=diagonal[: C.m])
        direction = _reuse(C, solve, diagonal, residual) if solve and C.dense_order > COSTLY_ORDER else None
        if direction is None:
            solve = C.factor(diagonal)
            direction = solve(residual[:, None])[:, 0]
        change = C.spread(direction)
        found = search(respond, g, change, x, float(direction @ residual))
        if found is None:
            break
        length, x, yields = found
        damping = np.clip(damping * (10 if length < 0.1 else 0.1 if length > 1 else 1), 1e-9, 1e3)
        multipliers, g, previous = multipliers + length * direction, g + length * change, size
    return Ascent(x, yields, multipliers, step, bool(size <= acceptable))


def _reuse(C: Equations, solve: Solve, diagonal: Floats, residual: Floats) -> Floats | None:
    """The Newton direction by conjugate gradients on an older factor; None if that is too far off."""
    direction, heading, previous, first = np.zeros(C.m), np.zeros(C.m), 1.0, 0.0
    for step in range(C.dense_order // 150 + 10):
        scaled = solve(residual[:, None])[:, 0]
        size = float(residual @ scaled)
        first = first if step else size
        if size <= 1e-6 * first:
            return direction
        heading = scaled + size / previous * heading
        image = C.residual(diagonal * C.spread(heading))
        length = size / float(heading @ image)
        direction, residual, previous = direction + length * heading, residual - length * image, size
    return None


def search(
    respond: Respond, g: Floats, change: Floats, x: Floats, rise: float, longest: float = np.inf
) -> tuple[float, Floats, Floats] | None:
    """A step length near where the dual stops rising; None if it never does, as when bounds conflict."""
    if not rise > 0:
        return None
    length, low, high = 1.0, (0.0, rise), None
    for attempt in range(60):
        moved, yields = respond(g + length * change)
        slope = rise + float(change @ (moved - x))
        if -1e-6 * rise <= slope <= 0.5 * rise or (slope > 0 and length >= longest):
            return length, moved, yields
        if slope > 0:
            low = (length, slope)
        else:
            high = (length, slope)
        if high is None:
            length *= 4
            if length > 1e12:
                return None
        else:
            # Aim a little short of the root, where the dual has surely risen; bisect if that stalls.
            share = (low[1] - 0.02 * rise) / (low[1] - high[1]) if attempt < 2 or attempt % 2 else 0.5
            length = low[0] + (high[0] - low[0]) * (share if share > 0 else 0.5)
    return (low[0], *respond(g + low[0] * change)) if low[0] else None
