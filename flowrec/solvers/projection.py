"""The ℓ2 loss: minimise xᵀ W⁻¹ x, subject to C x + offset = 0 and lower ≤ x ≤ upper.

The covariance is W = diag(variance) + U Uᵀ, and the factors U are optional. Without bounds the answer is a projection,

    x = −W Cᵀμ, where (C W Cᵀ) μ = offset,

and one factorisation serves all columns. Where bounds bind, Newton steps on μ go on from there, column by column.
These μ belong to half the objective, so an `Answer` reports 2 μ.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from flowrec.arrays import Floats, Ints
from flowrec.solvers.equations import Equations
from flowrec.solvers.gram import conjugate_gradients
from flowrec.solvers.kernels import column_peaks
from flowrec.solvers.line_search import Response
from flowrec.solvers.nested import Inverse
from flowrec.solvers.newton import Ascent, ascend
from flowrec.solvers.problem import Answer, Problem, Status

MAX_REFINEMENTS = 5  # only a badly conditioned factorisation needs any
MAX_RELAXED_ITERATIONS = 1_000

MAX_RECENTRINGS = 50
AT_REST = 1e-10  # a series without weight rests once it moves by at most this share of the problem's scale

# For the Newton steps on the factor scores.
MAX_SCORE_STEPS = 60
MAX_HALVINGS = 25
HELD_YIELD = 1e-9  # the share of its variance that a held aggregate keeps, so that the Gram matrix stays regular
SUFFICIENT_DECREASE = 1e-4  # Armijo's rule: a step must bring this share of the decrease that its slope promises
VALUE_ROUNDOFF = 1e-12
# The promised decrease, as a share of the objective, at which to stop before a step, and after one.
NO_STEP_DECREMENT = 1e-20
LAST_STEP_DECREMENT = 1e-14


class Projection(NamedTuple):
    """The solution without bounds, for all columns."""

    x: Floats  # (series, columns)
    multipliers: Floats  # (aggregates, columns)
    residual: Floats  # (aggregates, columns): the incoherence that x leaves
    iterations: int


def respond_l2(problem: Problem, variance: Floats, centre: Floats | float, g: Floats) -> Response:
    """Minimises (x − centre)² / (2 · variance) + g · x for each series, within its bounds."""
    free_x = centre - variance * g
    x = problem.clip(free_x)
    return Response(x, variance * (x == free_x))


@dataclass(frozen=True)
class Projector:
    """Solves ℓ2 problems under one covariance, and keeps its factorisation."""

    equations: Equations
    variance: Floats  # (series,)
    factors: Floats | None = None  # U, as (series, rank)

    @cached_property
    def diagonal_inverse(self) -> Inverse:
        """Solves with G = C · diag(variance) · Cᵀ, which leaves the factors out."""
        return self.equations.factor(self.variance)

    @cached_property
    def loadings(self) -> Floats:
        """B = C U, as (aggregates, rank)."""
        assert self.factors is not None
        return self.equations.residual(self.factors)

    @cached_property
    def _inverse(self) -> Inverse:
        """Solves with C W Cᵀ = G + B Bᵀ."""
        diagonal_inverse = self.diagonal_inverse
        if self.factors is None:
            return diagonal_inverse
        # Woodbury: (G + B Bᵀ)⁻¹ = G⁻¹ − G⁻¹B (I + Bᵀ G⁻¹ B)⁻¹ Bᵀ G⁻¹.
        B = self.loadings
        solved_B = diagonal_inverse(B)
        core = linalg.lu_factor(np.eye(B.shape[1]) + B.T @ solved_B)
        return lambda rhs: diagonal_inverse(rhs) - solved_B @ linalg.lu_solve(core, solved_B.T @ rhs)

    def _adjustment(self, multipliers: Floats) -> Floats:
        """Returns −W Cᵀμ for each column of multipliers."""
        x = self.equations.transpose_times(-multipliers)
        x *= self.variance[:, None]
        if self.factors is not None:
            x -= self.factors @ (self.loadings.T @ multipliers)
        return x

    def project(self, offset: Floats, tolerance: Floats) -> Projection:
        """Projects every column, and refines until each one's incoherence is within its `tolerance`."""
        multipliers = self._inverse(offset)
        x = self._adjustment(multipliers)
        residual = self.equations.residual(x) + offset
        for _ in range(MAX_REFINEMENTS):
            if (column_peaks(residual) <= tolerance).all():
                break
            correction = self._inverse(residual)
            multipliers += correction
            x += self._adjustment(correction)
            residual = self.equations.residual(x) + offset
        return Projection(x, multipliers, residual, iterations=1)

    def project_iteratively(self, offset: Floats, tolerance: float) -> Projection:
        """Projects by conjugate gradients, with no factorisation. It may miss `tolerance`, and takes no factors."""
        C = self.equations
        multipliers, iterations = conjugate_gradients(
            C.A, self.variance[: C.m], self.variance[C.m :], offset, tolerance, MAX_RELAXED_ITERATIONS
        )
        x = self._adjustment(multipliers)
        return Projection(x, multipliers, C.residual(x) + offset, iterations)

    def bounded(self, problem: Problem, multipliers: Floats, tolerance: float = 0.0) -> Answer:
        """Solves one column within its bounds, starting from the multipliers of its projection."""
        if self.factors is not None:
            return _ScoreDescent(self, problem, self.factors).solve(multipliers)
        ascent = self.ascend_around(problem, 0.0, multipliers, tolerance)
        status = Status.SOLVED if ascent.converged else Status.NOT_CONVERGED
        objective = float(ascent.x**2 @ (1 / self.variance))
        return Answer(ascent.x, status, ascent.steps, objective, multipliers=2 * ascent.multipliers)

    def recentred(self, problem: Problem, multipliers: Floats) -> Answer:
        """Solves one column in which some series have no weight.

        In `variance` they have a small weight instead, which pulls them towards their forecast. So that forecast is
        moved to the answer, again and again, until they rest and nothing pulls.
        """
        weightless = problem.weights == 0
        centre = np.zeros(len(self.variance))
        iterations = 0
        for _ in range(MAX_RECENTRINGS):
            shifted = replace(
                problem, offset=problem.residual(centre), lower=problem.lower - centre, upper=problem.upper - centre
            )
            answer = self.bounded(shifted, multipliers)
            x = centre + answer.x
            iterations += answer.iterations
            if answer.status is not Status.SOLVED or np.abs(answer.x[weightless]).max() <= AT_REST * problem.scale:
                return replace(answer, x=x, iterations=iterations)
            centre[weightless] = x[weightless]
            multipliers = self._inverse(problem.residual(centre)[:, None])[:, 0]
        return replace(answer, x=x, iterations=iterations, status=Status.NOT_CONVERGED)

    def ascend_around(
        self, problem: Problem, centre: Floats | float, multipliers: Floats, tolerance: float = 0.0
    ) -> Ascent:
        """Minimises Σ (x − centre)² / variance under the problem's equations and bounds."""
        respond = partial(respond_l2, problem, self.variance, centre)
        return ascend(problem, respond, multipliers, self.variance, tolerance, self.diagonal_inverse)


class _Point(NamedTuple):
    """V at some factor scores z."""

    z: Floats
    inner: Ascent  # the solution of the inner minimum
    value: float
    gradient: Floats  # of V / 2


class _ScoreDescent:
    """Solves a bounded problem that has factors, by Newton steps on the factor scores z. It minimises

        V(z) = ‖z‖² + min Σ (x − U z)² / variance,

    where the inner minimum, over the feasible x, is a problem without factors. V is strongly convex and piecewise
    quadratic. Half its Hessian is K + Bᵀ G⁻¹ B. Here K = I + Uᵀ diag(1 / variance) U over the series that a bound
    holds, and B = C U and G = C · diag(variance) · Cᵀ over the others.
    """

    def __init__(self, projector: Projector, problem: Problem, U: Floats) -> None:
        self.projector = projector
        self.problem = problem
        self.U = U
        self.held = np.zeros(len(U), dtype=bool)
        self.B = projector.loadings
        self.K = np.eye(U.shape[1])
        self.inner_steps = 0

    def solve(self, multipliers: Floats) -> Answer:
        """Starts from the scores of the projection, which has these multipliers."""
        point = self._evaluate(-self.projector.loadings.T @ multipliers, multipliers)
        converged = False
        for _ in range(MAX_SCORE_STEPS):
            if not point.inner.converged:
                break
            direction, solved_B = self._newton_direction(point)
            decrement = -float(point.gradient @ direction)
            converged = decrement <= NO_STEP_DECREMENT * point.value
            if converged:
                break
            next_point = self._backtrack(point, direction, solved_B, decrement)
            if next_point is None:
                break
            point = next_point
            converged = decrement <= LAST_STEP_DECREMENT * point.value
            if converged:
                break

        centre = self.U @ point.z
        return Answer(
            point.inner.x,
            Status.SOLVED if converged else Status.NOT_CONVERGED,
            self.inner_steps,
            point.value,
            multipliers=2 * point.inner.multipliers,
            shift=-2 * centre / self.projector.variance if centre.any() else 0.0,
        )

    def _evaluate(self, z: Floats, multipliers: Floats) -> _Point:
        """Solves the inner problem at z, starting from these multipliers."""
        centre = self.U @ z
        inner = self.projector.ascend_around(self.problem, centre, multipliers)
        self.inner_steps += inner.steps
        weighted_move = (inner.x - centre) / self.projector.variance
        value = float(z @ z + weighted_move @ (inner.x - centre))
        return _Point(z, inner, value, z - self.U.T @ weighted_move)

    def _newton_direction(self, point: _Point) -> tuple[Floats, Floats]:
        """Returns the direction for z, and G⁻¹ B, which says how the inner multipliers follow z."""
        C = self.projector.equations
        # Few series meet or leave a bound between two steps, so only their part of B and K is worked out.
        held = point.inner.sensitivity == 0
        self._update_curvature(np.flatnonzero(held & ~self.held), sign=1)
        self._update_curvature(np.flatnonzero(self.held & ~held), sign=-1)
        self.held = held

        diagonal = point.inner.sensitivity.copy()
        diagonal[: C.m] = np.maximum(diagonal[: C.m], HELD_YIELD * self.projector.variance[: C.m])
        solved_B = C.factor(diagonal)(self.B)
        return -np.linalg.solve(self.K + self.B.T @ solved_B, point.gradient), solved_B

    def _update_curvature(self, series: Ints, sign: int) -> None:
        """Moves these series' part from B to K if `sign` is 1, and back if it is -1."""
        standardised = self.U[series] / np.sqrt(self.projector.variance[series])[:, None]
        self.B = self.B - sign * (self.projector.equations.columns(series) @ self.U[series])
        self.K = self.K + sign * (standardised.T @ standardised)

    def _backtrack(self, point: _Point, direction: Floats, solved_B: Floats, decrement: float) -> _Point | None:
        """Halves the step until V falls by enough. Returns None if it never does."""
        for length in 0.5 ** np.arange(MAX_HALVINGS):
            multipliers = point.inner.multipliers + length * solved_B @ direction
            trial = self._evaluate(point.z + length * direction, multipliers)
            required = point.value - SUFFICIENT_DECREASE * length * decrement + VALUE_ROUNDOFF * point.value
            if trial.value <= required and trial.inner.converged:
                return trial
        return None
