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
LOOSEST = 0.1  # the share of the residual that a direction may leave
LOOSE_STEPS = 25  # a problem that needs more is badly conditioned, and gets exact directions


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
    previous, damping, directions = np.inf, 1e-3, _Directions(C, solve)
    for step in range(MOST_STEPS + 1):
        residual = problem.residual(x)
        size = np.abs(residual).max(initial=0)
        if size <= tolerance or (directions.whole and previous / 2 < size <= acceptable) or step == MOST_STEPS:
            break
        # An aggregate held by a bound does not yield, which can make the Hessian singular.
        diagonal = yields.copy()
        floor = softness[: C.m] * np.clip(damping * size / problem.scale, 1e-12, 1)
        np.maximum(diagonal[: C.m], floor, out=diagonal[: C.m])
        # As long as series still meet or leave their bounds, a precise direction gains nothing.
        slack = LOOSEST if not step else min(LOOSEST, max(0.5 * (size / previous) ** 2, 0.3 * tolerance / size, 1e-6))
        direction = directions.next(diagonal, residual, slack if size > acceptable else min(slack, 1e-2))
        change = C.spread(direction)
        found = search(respond, g, change, x, float(direction @ residual))
        if found is None:
            break
        length, x, yields = found
        damping = np.clip(damping * (10 if length < 0.1 else 0.1 if length > 1 else 1), 1e-9, 1e3)
        multipliers, g, previous = multipliers + length * direction, g + length * change, size
    return Ascent(x, yields, multipliers, step, bool(size <= acceptable))


class _Directions:
    """Newton's, exactly while factors are cheap, and otherwise by conjugate gradients on an older or rougher factor."""

    def __init__(self, C: Equations, solve: Solve | None) -> None:
        self.C, self.solve, self.taken = C, solve, 0
        self.worth = self.left = C.dense_order // 200 + 8  # the steps that a factor may serve before the next pays
        self.whole, self.rough = True, True  # whether the last direction is as asked; and whether single precision does

    def next(self, diagonal: Floats, residual: Floats, slack: float) -> Floats:
        C, self.taken = self.C, self.taken + 1
        loose = C.dense_order > COSTLY_ORDER and self.taken <= LOOSE_STEPS
        if loose and self.solve and self.left > 0:
            direction = self._refined(self.solve, diagonal, residual, slack, self.left + 3)
            if direction.any():
                return direction
        self.solve, self.left = None, self.worth
        if loose and self.rough:
            self.solve = C.factor(diagonal, single=True)
            direction = self._refined(self.solve, diagonal, residual, min(slack, 1e-2), 10)
            if self.whole:
                return direction
            self.rough, self.left = False, self.worth
        self.solve, self.whole = C.factor(diagonal), True
        return self.solve(residual[:, None])[:, 0]

    def _refined(self, solve: Solve, diagonal: Floats, residual: Floats, slack: float, most: int) -> Floats:
        """Wherever it stops, the dual rises along it."""
        direction, heading, previous, goal = (
            np.zeros(self.C.m),
            np.zeros(self.C.m),
            1.0,
            slack * np.linalg.norm(residual),
        )
        for _ in range(most):
            scaled = solve(residual[:, None])[:, 0]
            size = float(residual @ scaled)
            heading = scaled + size / previous * heading
            image = self.C.gram(diagonal, heading)
            if not (size > 0 and 0 < (curvature := float(heading @ image)) < np.inf):  # beyond single precision
                self.left, self.whole = 0, False
                break
            length = size / curvature
            direction, residual, previous = direction + length * heading, residual - length * image, size
            self.left, self.whole = self.left - 1, bool(np.linalg.norm(residual) <= goal)
            if self.whole:
                break
        return direction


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
