"""Picks the method for one column's problem from its loss, and decides what to do if that method fails."""

from dataclasses import dataclass, replace

import numpy as np

from flowrec.arrays import Floats
from flowrec.losses import L0, L2, Smooth, Steps
from flowrec.solvers import conic, diagnosis, linear, nonconvex, smooth
from flowrec.solvers.problem import Answer, Problem, Status
from flowrec.solvers.projection import Projector
from flowrec.solvers.solution import Conflict


@dataclass(frozen=True)
class Methods:
    """The methods, with the settings that they need besides the problem."""

    projector: Projector
    use_clarabel: bool  # as the first choice, and not only as the fallback
    seconds: float  # the time limit of a mixed-integer programme
    tolerance: float  # the incoherence at which an ℓ2 solve may stop; zero for an exact one

    def solve(self, problem: Problem, start: Floats, multipliers: Floats, column: int) -> Answer:
        """Solves a problem, given the adjustments and the multipliers of its ℓ2 solution without bounds.

        Raises `Conflict`, for this `column`, if the bounds cannot all hold.
        """
        if isinstance(problem.loss, Smooth):
            problem.loss.validate(problem.scale)
        if problem.scale <= problem.roundoff:  # the base forecasts are coherent and within bounds already
            x = np.zeros_like(start)
            return Answer(x, Status.SOLVED, 0, problem.objective(x))
        if not problem.weights.any():  # any feasible point is optimal, so take a near one
            problem = replace(problem, weights=np.ones_like(problem.weights))

        answer = self._first_choice(problem, start, multipliers)
        if answer.status is not Status.NOT_CONVERGED:
            return answer
        conflicting_rows = diagnosis.conflict(problem)
        if len(conflicting_rows):
            raise Conflict(conflicting_rows, column)
        return self._fallback(problem, start, answer)

    def _first_choice(self, problem: Problem, start: Floats, multipliers: Floats) -> Answer:
        loss = problem.loss
        if self.use_clarabel:
            return conic.solve(problem, start)
        if loss == L2 and problem.weights.all():
            return self.projector.bounded(problem, multipliers, self.tolerance)
        if loss == L2:
            return self.projector.recentred(problem, multipliers)
        if loss.rates:
            return linear.solve(problem)
        if loss.convex:
            return smooth.solve(problem, start)
        if loss == L0 or isinstance(loss, Steps):
            return nonconvex.solve_mixed_integer(problem, self.seconds)
        return nonconvex.solve_concave(problem)

    def _fallback(self, problem: Problem, start: Floats, failed: Answer) -> Answer:
        """Tries a second method on a feasible problem. Returns the `failed` answer if there is none."""
        loss = problem.loss
        if not self.use_clarabel and conic.form_of(loss):
            answer = conic.solve(problem, start)
            return answer if answer.status is Status.SOLVED else failed
        if self.use_clarabel and loss != L2 and not loss.rates and failed.x.any():
            return smooth.solve(problem, failed.x)  # Clarabel's power cones stall just short of the optimum
        return failed
