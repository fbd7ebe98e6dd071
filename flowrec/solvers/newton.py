"""Semismooth Newton ascent on the dual, which has m unknowns however many bottom series there are.

There is one multiplier in μ for each of the m equations C x + offset = 0. Given μ, each series on its own minimises
its cost plus g · x within its bounds, where g = Cᵀμ. The dual's gradient is then the incoherence of those responses,
and its Hessian is −C D Cᵀ, where the diagonal D holds how fast each response yields to g. The optimum is exactly
where the incoherence is zero.
"""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats
from flowrec.solvers.equations import Equations
from flowrec.solvers.line_search import Respond, search
from flowrec.solvers.nested import Inverse
from flowrec.solvers.problem import Problem

MAX_STEPS = 150

# Incoherence as a share of the problem's scale: what the ascent aims at, and what will do once progress stalls.
AIMED_INCOHERENCE = 1e-13
ACCEPTABLE_INCOHERENCE = 1e-9

FIRST_DAMPING = 1e-3
MIN_DAMPING = 1e-9
MAX_DAMPING = 1e3
SHORT_STEP = 0.1  # after a shorter step than this, the damping grows
DAMPING_GROWTH = 10
DAMPING_DECAY = 0.1  # after a step that was longer than Newton's own
MIN_RIDGE = 1e-12

# A direction's slack is the share of the residual that it may leave.
MAX_SLACK = 0.1
CAREFUL_SLACK = 1e-2  # near the optimum, and as the test of a factorisation in single precision
MIN_SLACK = 1e-6

COSTLY_ORDER = 500  # above this dense order, a few conjugate gradient iterations cost less than a new factorisation
MAX_INEXACT_STEPS = 25  # a problem that needs more is badly conditioned, and gets exact directions

# A factorisation costs about as much as this many iterations, plus one for so many rows of its dense part.
FACTORISATION_ITERATIONS = 8
ROWS_PER_ITERATION = 200
OVERDRAFT_ITERATIONS = 3  # an old factorisation may exceed that budget by this many, to finish a direction
SINGLE_PRECISION_ITERATIONS = 10  # if a fresh factorisation in single precision needs more, it is too rough


@dataclass(frozen=True)
class Ascent:
    """Where an ascent ended."""

    x: Floats  # (series,)
    sensitivity: Floats  # (series,): −dx/dg, which is zero where a bound holds
    multipliers: Floats  # (aggregates,)
    steps: int
    converged: bool


class Damping:
    """Keeps the Hessian regular. An aggregate that a bound holds does not yield, which can make it singular."""

    def __init__(self) -> None:
        self.level = FIRST_DAMPING

    def ridge(self, error: float, scale: float) -> float:
        """Returns the share of its usual yield that a held aggregate keeps. It fades with the error."""
        return np.clip(self.level * error / scale, MIN_RIDGE, 1)

    def multiply(self, factor: float) -> None:
        self.level = np.clip(self.level * factor, MIN_DAMPING, MAX_DAMPING)


def aimed_incoherence(problem: Problem) -> float:
    """Returns the incoherence at which an exact ascent stops at once."""
    return max(AIMED_INCOHERENCE * problem.scale, problem.roundoff / 10)


def ascend(
    problem: Problem,
    respond: Respond,
    multipliers: Floats,
    free_sensitivity: Floats,
    tolerance: float,
    inverse: Inverse | None = None,
) -> Ascent:
    """Takes Newton steps from these multipliers until the responses are coherent.

    Args:
        respond: maps the pull g to each series' adjustment and yield.
        free_sensitivity: (series,), about how fast each series yields when no bound holds it.
        tolerance: the incoherence at which to stop, or zero to go as far as roundoff allows.
        inverse: the factorisation of a similar Hessian, if there is one to reuse.
    """
    C = problem.equations
    tolerance = max(tolerance, aimed_incoherence(problem))
    acceptable = max(tolerance, ACCEPTABLE_INCOHERENCE * problem.scale, problem.roundoff)
    directions = _Directions(C, inverse)
    damping = Damping()

    g = C.transpose_times(multipliers)
    x, sensitivity = respond(g)
    last_incoherence = np.inf
    for step in range(MAX_STEPS + 1):
        residual = problem.residual(x)
        incoherence = np.abs(residual).max(initial=0)
        stalled = directions.met_slack and incoherence > last_incoherence / 2
        if incoherence <= tolerance or (stalled and incoherence <= acceptable) or step == MAX_STEPS:
            break

        diagonal = sensitivity.copy()
        least_sensitivity = free_sensitivity[: C.m] * damping.ridge(incoherence, problem.scale)
        np.maximum(diagonal[: C.m], least_sensitivity, out=diagonal[: C.m])
        slack = _slack(incoherence, last_incoherence, tolerance) if step else MAX_SLACK
        if incoherence <= acceptable:
            slack = min(slack, CAREFUL_SLACK)
        direction = directions.next(diagonal, residual, slack)

        change = C.transpose_times(direction)
        peak = search(respond, g, change, x, float(direction @ residual))
        if peak is None:
            break
        length, (x, sensitivity) = peak
        multipliers = multipliers + length * direction
        g = g + length * change
        last_incoherence = incoherence
        if length < SHORT_STEP:
            damping.multiply(DAMPING_GROWTH)
        elif length > 1:
            damping.multiply(DAMPING_DECAY)
    return Ascent(x, sensitivity, multipliers, step, converged=bool(incoherence <= acceptable))


def _slack(incoherence: float, last_incoherence: float, tolerance: float) -> float:
    """Returns the share of the residual that the next direction may leave.

    While series still meet or leave their bounds, progress is slow and a precise direction gains nothing. Nor does
    one that would end far below the tolerance.
    """
    by_progress = 0.5 * (incoherence / last_incoherence) ** 2
    by_tolerance = 0.3 * tolerance / incoherence
    return min(MAX_SLACK, max(by_progress, by_tolerance, MIN_SLACK))


class _Directions:
    """Solves C D Cᵀ · direction = residual at each Newton step.

    Where factorising is cheap, it does so exactly. Otherwise it runs conjugate gradients, preconditioned by an older
    factorisation. Once that has served as many iterations as it cost, it is renewed in single precision.
    """

    def __init__(self, equations: Equations, inverse: Inverse | None) -> None:
        self.equations = equations
        self.inverse = inverse
        self.steps_taken = 0
        self.iteration_budget = equations.dense_order // ROWS_PER_ITERATION + FACTORISATION_ITERATIONS
        self.iterations_left = self.iteration_budget
        self.met_slack = True  # whether the last direction was as precise as was asked
        self.single_precision_works = True

    def next(self, diagonal: Floats, residual: Floats, slack: float) -> Floats:
        """Returns the direction for D = diag(diagonal). It aims to leave at most `slack` of the residual."""
        self.steps_taken += 1
        may_be_inexact = self.equations.dense_order > COSTLY_ORDER and self.steps_taken <= MAX_INEXACT_STEPS
        if may_be_inexact and self.inverse is not None and self.iterations_left > 0:
            direction = self._iterate(diagonal, residual, slack, self.iterations_left + OVERDRAFT_ITERATIONS)
            if direction.any():
                return direction

        self.inverse = None  # frees the old factorisation before the next is made
        self.iterations_left = self.iteration_budget
        if may_be_inexact and self.single_precision_works:
            self.inverse = self.equations.factor(diagonal, single_precision=True)
            direction = self._iterate(diagonal, residual, min(slack, CAREFUL_SLACK), SINGLE_PRECISION_ITERATIONS)
            if self.met_slack:
                return direction
            self.single_precision_works = False
            self.iterations_left = self.iteration_budget

        self.inverse = self.equations.factor(diagonal)
        self.met_slack = True
        return self.inverse(residual[:, None])[:, 0]

    def _iterate(self, diagonal: Floats, residual: Floats, slack: float, max_iterations: int) -> Floats:
        """Runs preconditioned conjugate gradients. Wherever they stop, the dual rises along their solution."""
        assert self.inverse is not None
        solution = np.zeros(self.equations.m)
        heading = np.zeros(self.equations.m)
        last_squared_norm = 1.0
        aimed_norm = slack * np.linalg.norm(residual)
        for _ in range(max_iterations):
            preconditioned = self.inverse(residual[:, None])[:, 0]
            squared_norm = float(residual @ preconditioned)
            heading = preconditioned + squared_norm / last_squared_norm * heading
            image = self.equations.gram_times(diagonal, heading)
            curvature = float(heading @ image) if squared_norm > 0 else 0.0
            if not 0 < curvature < np.inf:  # the problem is beyond single precision
                self.iterations_left = 0
                self.met_slack = False
                break

            length = squared_norm / curvature
            solution = solution + length * heading
            residual = residual - length * image
            last_squared_norm = squared_norm
            self.iterations_left -= 1
            self.met_slack = bool(np.linalg.norm(residual) <= aimed_norm)
            if self.met_slack:
                break
        return solution
