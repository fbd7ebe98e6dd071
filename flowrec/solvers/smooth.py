"""Smooth convex losses, by the proximal point method.

The problem is to minimise Σ weight · loss(x) over the coherent x within bounds. Each round instead minimises

    Σ weight · loss(x) + Σ inertia · (x − centre)² / (2 · step),

where the centre is the last round's answer, by Newton ascent on the dual. The second term keeps every response
single-valued where the loss is linear (Huber) or has no weight (a missing forecast). It fades as the rounds settle,
so their limit is the true optimum.
"""

from functools import partial

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import InputError
from flowrec.solvers.certificate import certify
from flowrec.solvers.line_search import Response
from flowrec.solvers.newton import ascend
from flowrec.solvers.problem import Answer, Problem, Status

MAX_ROUNDS = 60
WEIGHTLESS_INERTIA_RATIO = 100  # a series without weight has this many times less inertia than any other

# Boldness is the step times the loss's curvature: by how much the loss outweighs the proximal term.
FIRST_BOLDNESS = 3.0
BOLDNESS_GROWTH = 10  # from one round to the next
MAX_BOLDNESS = 1e7

# Rounds below this boldness only steer, so they need not be coherent to the last digit.
EXACT_BOLDNESS = 1e3
STEERING_INCOHERENCE = 1e-2  # times the problem's scale, over the boldness

# A solved answer is final once its gap is this share of the objective, or it moved by this share of the scale.
FINAL_GAP = 1e-10
FINAL_MOVE = 1e-11


def solve(problem: Problem, start: Floats) -> Answer:
    """Solves from the adjustments `start`, which are usually the ℓ2 answer under the same weights."""
    weighted = problem.weights > 0
    inertia = np.where(weighted, problem.weights, problem.weights[weighted].min() / WEIGHTLESS_INERTIA_RATIO)
    x = problem.clip(start)
    multipliers = np.zeros(problem.equations.m)
    boldness = FIRST_BOLDNESS
    newton_steps = 0
    best: Answer | None = None
    for _ in range(MAX_ROUNDS):
        step = boldness / _curvature(problem, x)
        softness = step / inertia
        is_steering = boldness < EXACT_BOLDNESS
        tolerance = problem.scale * STEERING_INCOHERENCE / boldness if is_steering else 0.0
        respond = partial(_respond, problem, x, step, softness)
        ascent = ascend(problem, respond, multipliers, softness / (1 + boldness), tolerance)

        largest_move = np.abs(ascent.x - x).max()
        x = ascent.x
        multipliers = ascent.multipliers
        newton_steps += ascent.steps
        boldness = min(boldness * BOLDNESS_GROWTH, MAX_BOLDNESS)
        if is_steering and ascent.converged:
            continue

        answer = certify(problem, x, multipliers, newton_steps)
        is_solved = answer.status is Status.SOLVED
        solved_gap = best.gap if best is not None and best.status is Status.SOLVED else None
        if is_solved or solved_gap is None:  # an unsolved answer never replaces a solved one
            best = answer
        stalled = solved_gap is not None and answer.gap > solved_gap / 2
        settled = answer.gap <= FINAL_GAP * answer.objective or largest_move <= FINAL_MOVE * problem.scale
        if stalled or not ascent.converged or (is_solved and settled):
            break
    assert best is not None
    return best


def _curvature(problem: Problem, x: Floats) -> float:
    """Estimates the loss's curvature as its slope per unit of adjustment, at the typical size of x."""
    size = float(np.sqrt(np.mean(x**2))) or problem.scale
    with np.errstate(over="ignore"):
        slope = np.abs(problem.loss.slope(np.array([-size, size]))).max()
    if not np.isfinite(slope):
        raise InputError(f"the loss overflows at adjustments of {size:.3g}; use larger units, or a milder loss")
    return float(slope / size) or 1 / problem.scale


def _respond(problem: Problem, centre: Floats, step: float, softness: Floats, g: Floats) -> Response:
    """Minimises weight · loss(x) + (x − centre)² / (2 · softness) + g · x for each series, within its bounds."""
    v = centre - softness * g
    free_x, dx_dv = problem.loss.prox(v, step)
    if not problem.weights.all():
        weighted = problem.weights > 0
        free_x = np.where(weighted, free_x, v)
        dx_dv = np.where(weighted, dx_dv, 1.0)
    x = problem.clip(free_x)
    return Response(x, softness * dx_dv * (x == free_x))
