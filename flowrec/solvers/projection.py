"""The ℓ2 projection: one factorisation for all horizons, then Newton steps where bounds bind."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from flowrec.arrays import Floats
from flowrec.solvers.equations import Equations
from flowrec.solvers.kernels import largest
from flowrec.solvers.nested import Solve
from flowrec.solvers.newton import Ascent, ascend
from flowrec.solvers.problem import Answer, Problem, Status


@dataclass(frozen=True)
class Projector:
    """Projects onto C y = 0 under the covariance W = diag(variance) + U Uᵀ, and keeps its factor."""

    equations: Equations
    variance: Floats
    factors: Floats | None = None

    @cached_property
    def diagonal(self) -> Solve:
        return self.equations.factor(self.variance)

    @cached_property
    def _solve(self) -> Solve:
        solve = self.diagonal
        if self.factors is None:
            return solve
        # Woodbury: (G + B Bᵀ)⁻¹ = G⁻¹ − G⁻¹B (I + Bᵀ G⁻¹ B)⁻¹ Bᵀ G⁻¹, with B = C U.
        B = self._loadings
        solved = solve(B)
        core = linalg.lu_factor(np.eye(B.shape[1]) + B.T @ solved)
        return lambda rhs: solve(rhs) - solved @ linalg.lu_solve(core, solved.T @ rhs)

    @cached_property
    def _loadings(self) -> Floats:
        assert self.factors is not None
        return self.equations.residual(self.factors)

    def adjustment(self, multipliers: Floats) -> Floats:
        """−W Cᵀ μ, for a column of multipliers per horizon."""
        x = self.equations.spread(-multipliers)
        x *= self.variance[:, None]
        if self.factors is not None:
            x -= self.factors @ (self._loadings.T @ multipliers)
        return x

    def project(self, offset: Floats, tolerance: Floats) -> tuple[Floats, Floats, Floats]:
        """The unbounded adjustments, their multipliers, and the incoherence that they leave."""
        multipliers = self._solve(offset)
        x = self.adjustment(multipliers)
        left = self.equations.residual(x) + offset
        for _ in range(5):  # refinement, which only a badly conditioned factor needs
            if (largest(left) <= tolerance).all():
                break
            correction = self._solve(left)
            multipliers += correction
            x += self.adjustment(correction)
            left = self.equations.residual(x) + offset
        return x, multipliers, left

    def bounded(self, problem: Problem, multipliers: Floats, tolerance: float = 0.0) -> Answer:
        """One horizon within its bounds, from the multipliers of its unbounded solution."""
        centre: Floats | float = 0.0
        if self.factors is None:
            found = self._around(problem, 0.0, multipliers, tolerance)
            objective = float(found.x**2 @ (1 / self.variance))
        else:
            found, objective, centre = self._with_factors(problem, self.factors, multipliers)
        status = Status.SOLVED if found.converged else Status.NOT_CONVERGED
        shift = -2 * centre / self.variance if np.any(centre) else 0.0
        return Answer(found.x, status, found.steps, objective, multipliers=2 * found.multipliers, shift=shift)

    def recentred(self, problem: Problem, multipliers: Floats) -> Answer:
        """As `bounded`, where some series have no weight: their forecast follows the answer until it rests."""
        free, centre, steps = problem.weights == 0, np.zeros(len(self.variance)), 0
        for _ in range(50):
            moved = replace(problem, lower=problem.lower - centre, upper=problem.upper - centre)
            answer = self.bounded(replace(moved, offset=problem.residual(centre)), multipliers)
            x, steps = centre + answer.x, steps + answer.iterations
            if answer.status is not Status.SOLVED or np.abs(answer.x[free]).max() <= 1e-10 * problem.scale:
                return replace(answer, x=x, iterations=steps)
            centre[free] = x[free]
            multipliers = self._solve(problem.residual(centre)[:, None])[:, 0]
        return replace(answer, x=x, iterations=steps, status=Status.NOT_CONVERGED)

    def _around(self, problem: Problem, centre: Floats | float, multipliers: Floats, tolerance: float = 0.0) -> Ascent:
        def respond(g: Floats) -> tuple[Floats, Floats]:
            free = centre - self.variance * g
            x = problem.clip(free)
            return x, self.variance * (x == free)

        return ascend(problem, respond, multipliers, self.variance, tolerance, self.diagonal)

    def _with_factors(self, problem: Problem, U: Floats, multipliers: Floats) -> tuple[Ascent, float, Floats]:
        """Newton over the factor scores z on V(z) = ‖z‖² + min Σ (x − U z)² / variance.

        The inner minimum is the diagonal problem, and V is strongly convex and piecewise quadratic.
        """
        C = self.equations

        def evaluate(z: Floats, start: Floats) -> tuple[Ascent, float, Floats]:
            centre = U @ z
            inner = self._around(problem, centre, start)
            pull = (inner.x - centre) / self.variance
            return inner, float(z @ z + pull @ (inner.x - centre)), z - U.T @ pull

        z = -self._loadings.T @ multipliers
        inner, value, gradient = evaluate(z, multipliers)
        steps, converged = inner.steps, False
        held, B, stiffness = np.zeros(len(U), dtype=bool), self._loadings, np.eye(len(z))
        for _ in range(60):
            if not inner.converged:
                break
            # Few series meet or leave a bound between two steps, so only their part of the curvature is worked out.
            now = inner.yields == 0
            for sign, rows in ((1, np.flatnonzero(now & ~held)), (-1, np.flatnonzero(held & ~now))):
                stiff = U[rows] / np.sqrt(self.variance[rows])[:, None]
                B, stiffness = B - sign * (C.columns(rows) @ U[rows]), stiffness + sign * (stiff.T @ stiff)
            held = now
            diagonal = inner.yields.copy()
            diagonal[: C.m] = np.maximum(diagonal[: C.m], 1e-9 * self.variance[: C.m])
            solved = C.factor(diagonal)(B)
            direction = -np.linalg.solve(stiffness + B.T @ solved, gradient)
            decrement = -float(gradient @ direction)
            if converged := decrement <= 1e-20 * value:
                break
            for length in 0.5 ** np.arange(25):
                trial = evaluate(z + length * direction, inner.multipliers + length * solved @ direction)
                steps += trial[0].steps
                if trial[1] <= value - 1e-4 * length * decrement + 1e-12 * value and trial[0].converged:
                    break
            else:
                break
            z = z + length * direction
            inner, value, gradient = trial
            if converged := decrement <= 1e-14 * value:
                break
        return Ascent(inner.x, inner.yields, inner.multipliers, steps, converged), value, U @ z
