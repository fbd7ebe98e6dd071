"""Smooth convex losses by the proximal point method, each of whose steps is a dual Newton solve.

The proximal term keeps every response single-valued where the loss is linear (Huber) or has no
weight (a missing forecast). It fades as the iterates settle, so the limit is the true optimum.
"""

from functools import partial

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import InputError
from flowrec.solvers.certificate import certify
from flowrec.solvers.newton import ascend
from flowrec.solvers.problem import Answer, Problem, Status

MOST_ROUNDS = 60


def solve(problem: Problem, start: Floats) -> Answer:
    """`start` is the ℓ2 adjustment under the same weights."""
    counted = problem.weights > 0
    inertia = np.where(counted, problem.weights, problem.weights[counted].min() / 100)
    x, multipliers = problem.clip(start), np.zeros(problem.equations.m)
    best, steps, boldness = None, 0, 3.0
    for _ in range(MOST_ROUNDS):
        step = boldness / _curvature(problem, x)
        respond = partial(_respond, problem, x, step, step / inertia)
        # Early rounds only steer, so they need not be coherent to the last digit.
        tolerance = problem.scale * 1e-2 / boldness if boldness < 1e3 else 0.0
        found = ascend(problem, respond, multipliers, step / inertia / (1 + boldness), tolerance)
        moved = np.abs(found.x - x).max()
        x, multipliers, steps = found.x, found.multipliers, steps + found.steps
        if not tolerance or not found.converged:
            answer = certify(problem, x, multipliers, steps)
            stalled = best is not None and best.status is Status.SOLVED and answer.gap > best.gap / 2
            if best is None or best.status is not Status.SOLVED or answer.status is Status.SOLVED:
                best = answer
            settled = answer.gap <= 1e-10 * answer.objective or moved <= 1e-11 * problem.scale
            if stalled or not found.converged or (answer.status is Status.SOLVED and settled):
                break
        boldness = min(boldness * 10, 1e7)
    assert best is not None
    return best


def _curvature(problem: Problem, x: Floats) -> float:
    """The loss's slope per unit of adjustment, at the size of the adjustments so far."""
    size = float(np.sqrt(np.mean(x**2))) or problem.scale
    with np.errstate(over="ignore"):
        slope = np.abs(problem.loss.slope(np.array([-size, size]))).max()
    if not np.isfinite(slope):
        raise InputError(f"the loss overflows at adjustments of {size:.3g}; use larger units, or a milder loss")
    return float(slope / size) or 1 / problem.scale


def _respond(problem: Problem, centre: Floats, step: float, softness: Floats, g: Floats) -> tuple[Floats, Floats]:
    v = centre - softness * g
    free, rate = problem.loss.prox(v, step)
    if not problem.weights.all():
        free, rate = np.where(problem.weights > 0, free, v), np.where(problem.weights > 0, rate, 1.0)
    x = problem.clip(free)
    return x, softness * rate * (x == free)
