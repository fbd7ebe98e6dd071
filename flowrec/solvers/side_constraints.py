"""The ℓ2 loss under side constraints, by Newton steps on the dual that add no rows to the factorisation.

The problem is to minimise Σ x² / variance, subject to C x + offset = 0, bounds on x, and low ≤ B x ≤ high. Besides
the multipliers μ of the equations, each constraint has a multiplier λ, which is positive at its upper limit and
negative at its lower one. Each series responds to the pull g = Cᵀμ + Bᵀλ, and D holds how fast it yields.

A step eliminates μ with the usual factorisation of G = C D Cᵀ. That leaves a small dense problem in the λ of the
constraints that bind or are broken, which `constraint_multipliers` solves exactly. Both μ and λ belong to half the
objective, so an `Answer` reports twice their values.
"""

import threading
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.solvers.constraint_multipliers import solve_multipliers
from flowrec.solvers.equations import Equations
from flowrec.solvers.kernels import kernel
from flowrec.solvers.line_search import search
from flowrec.solvers.nested import Inverse
from flowrec.solvers.newton import DAMPING_GROWTH, SHORT_STEP, Damping, aimed_incoherence
from flowrec.solvers.problem import Answer, Problem, Status
from flowrec.solvers.projection import Projector, respond_l2

MAX_CONSTRAINTS = 2_500  # the dense problem has a row for each; more are treated as aggregates instead
MAX_STEPS = 60
ACCEPTABLE_ERROR = 1e-10  # the share of the problem's scale that will do once progress stalls
DAMPING_DECAY = 0.3  # after a full step
UNBOUNDED_RIDGE_SHARE = 1e-4  # while no bound binds, the constraints get only this share of the usual ridge
MIN_CONSTRAINT_RIDGE = 1e-11


class Reduction(NamedTuple):
    """What is left for some constraints once μ is eliminated."""

    coupling: Floats  # E = C D Bᵀ, as (aggregates, constraints)
    solved_coupling: Floats  # G⁻¹ E
    curvature: Floats  # B D Bᵀ − Eᵀ G⁻¹ E, as (constraints, constraints)


class ConstraintMatrix:
    """B, as (constraints, series), with what can be worked out from it once for every column.

    Constraints name few of the series, so most products use the *compact* B, which has only the columns of those.
    """

    def __init__(self, matrix: sparse.csr_matrix, equations: Equations) -> None:
        self.matrix = matrix
        self.series = np.unique(matrix.indices)
        self.compact = matrix[:, self.series].tocsr()
        self.compact_transposed = self.compact.T.tocsr()
        self.compact_squared = self.compact.power(2)
        self._C_over_B = sparse.vstack([equations.columns(self.series), self.compact.tocsc()], format="csc")
        self._unbounded_reduction: Reduction | None = None
        self._lock = threading.Lock()

    def reduce(self, constraints: Ints, diagonal: Floats, inverse: Inverse) -> Reduction:
        """Eliminates μ for these rows of B, where D = diag(diagonal) and `inverse` solves with G."""
        stacked = self._C_over_B
        B = self.compact
        product = _product_with_rows(
            stacked.indptr,
            stacked.indices,
            stacked.data,
            stacked.shape[0],
            diagonal[self.series],
            B.indptr,
            B.indices,
            B.data,
            constraints,
        )
        n_aggregates = stacked.shape[0] - B.shape[0]
        coupling = product[:n_aggregates]
        direct_curvature = product[n_aggregates:][constraints]
        solved_coupling = inverse(coupling) if coupling.size else coupling
        return Reduction(coupling, solved_coupling, direct_curvature - coupling.T @ solved_coupling)

    def reduce_unbounded(self, projector: Projector) -> Reduction:
        """Eliminates μ for all constraints while no bound binds. That is the same for every column, so it is kept.

        The caller gets its own copy of the curvature.
        """
        with self._lock:
            if self._unbounded_reduction is None:
                constraints = np.arange(self.matrix.shape[0])
                self._unbounded_reduction = self.reduce(constraints, projector.variance, projector.diagonal_inverse)
        return self._unbounded_reduction._replace(curvature=self._unbounded_reduction.curvature.copy())


@dataclass(frozen=True)
class SideConstraints:
    """Limits lower ≤ B y ≤ upper on a table of values y."""

    B: ConstraintMatrix
    lower: Floats  # (constraints, columns)
    upper: Floats

    def broken_columns(self, values: Floats) -> Mask:
        """Marks the columns in which these values break a constraint."""
        sums = self.B.matrix @ values
        return np.asarray(((sums < self.lower) | (sums > self.upper)).any(axis=0))

    def solve(
        self, problem: Problem, projector: Projector, multipliers: Floats, base: Floats, column: int
    ) -> tuple[Problem, Answer]:
        """Solves one column, given its base forecasts and the multipliers of its projection.

        Also returns the problem with its `breach` set, because the answer's tolerances are in that problem's scale.
        """
        base_sums = self.B.matrix @ base
        low = self.lower[:, column] - base_sums
        high = self.upper[:, column] - base_sums
        problem = replace(problem, breach=max(low.max(), -high.min()))
        return problem, _ConstrainedAscent(problem, projector, self.B, low, high).solve(multipliers)


class _NewtonStep(NamedTuple):
    """A full step for both kinds of multiplier."""

    direction: Floats  # (aggregates,): the change of μ
    constraints: Ints  # those whose λ may change
    new_lambdas: Floats  # their λ after the step
    change: Floats  # (series,): the change of the pull g
    slope: float  # how fast the dual rises at the start of the step


class _ConstrainedAscent:
    """The ascent for one column, where `low` and `high` are the limits of B x."""

    def __init__(self, problem: Problem, projector: Projector, B: ConstraintMatrix, low: Floats, high: Floats) -> None:
        self.problem = problem
        self.projector = projector
        self.B = B
        self.low = low
        self.high = high
        self.tolerance = aimed_incoherence(problem)
        # How fast each constraint's sum would yield to its own λ, with no equations or bounds.
        self.sum_sensitivity = B.compact_squared @ projector.variance[B.series]
        self.lambdas = np.zeros(len(low))

    def solve(self, multipliers: Floats) -> Answer:
        """Takes Newton steps from these μ and λ = 0, until the equations and the constraints hold."""
        problem = self.problem
        variance = self.projector.variance
        respond = partial(respond_l2, problem, variance, 0.0)
        acceptable = max(ACCEPTABLE_ERROR * problem.scale, problem.roundoff)
        damping = Damping()

        g = problem.equations.transpose_times(multipliers)
        x, sensitivity = respond(g)
        last_error = np.inf
        for n_steps in range(MAX_STEPS + 1):
            residual = problem.residual(x)
            sums = self.B.compact @ x[self.B.series]
            # This is zero if a sum is within its limits, and on the right one unless its λ is zero.
            violation = sums - np.clip(sums + self.sum_sensitivity * self.lambdas, self.low, self.high)
            error = max(np.abs(residual).max(initial=0), np.abs(violation).max())
            stalled = error > last_error / 2
            if error <= self.tolerance or (stalled and error <= acceptable) or n_steps == MAX_STEPS:
                break

            step = self._newton_step(residual, sums, violation, sensitivity, damping.ridge(error, problem.scale))
            peak = search(respond, g, step.change, x, step.slope, long_enough=1.0)
            if peak is None:
                break
            length, (x, sensitivity) = peak
            multipliers = multipliers + length * step.direction
            self.lambdas[step.constraints] = (1 - length) * self.lambdas[step.constraints] + length * step.new_lambdas
            g = g + length * step.change
            last_error = error
            if length < SHORT_STEP:
                damping.multiply(DAMPING_GROWTH)
            elif length == 1:
                damping.multiply(DAMPING_DECAY)

        negligible = np.abs(self.sum_sensitivity * self.lambdas) <= acceptable
        return Answer(
            x,
            Status.SOLVED if error <= acceptable else Status.NOT_CONVERGED,
            n_steps,
            objective=float(x**2 @ (1 / variance)),
            multipliers=2 * multipliers,
            shift=2 * (self.B.matrix.T @ self.lambdas),
            constraint_prices=2 * np.where(negligible, 0.0, self.lambdas),
        )

    def _newton_step(
        self, residual: Floats, sums: Floats, violation: Floats, sensitivity: Floats, ridge: float
    ) -> _NewtonStep:
        """Maximises the dual's quadratic model, in which the series that a bound holds stay held."""
        C = self.problem.equations
        if sensitivity.all():  # no bound binds, so the projection's factorisation serves
            constraints = np.arange(len(self.lambdas))
            inverse = self.projector.diagonal_inverse
            coupling, solved_coupling, curvature = self.B.reduce_unbounded(self.projector)
            ridge *= UNBOUNDED_RIDGE_SHARE
        else:
            constraints = np.flatnonzero((self.lambdas != 0) | (violation != 0))
            diagonal = sensitivity.copy()
            np.maximum(diagonal[: C.m], ridge * self.projector.variance[: C.m], out=diagonal[: C.m])
            inverse = C.factor(diagonal)
            coupling, solved_coupling, curvature = self.B.reduce(constraints, diagonal, inverse)
        curvature.flat[:: len(constraints) + 1] += max(ridge, MIN_CONSTRAINT_RIDGE) * self.sum_sensitivity[constraints]

        low = self.low[constraints]
        high = self.high[constraints]
        sums = sums[constraints]
        lambdas = self.lambdas[constraints]

        # Find the step that μ would take alone, then the λ that keep the sums within limits, and correct μ for those.
        direction = inverse(residual[:, None])[:, 0]
        coherent_sums = sums - coupling.T @ direction
        new_lambdas = solve_multipliers(curvature, coherent_sums, low, high, lambdas, self.tolerance)
        direction -= solved_coupling @ (new_lambdas - lambdas)

        lambda_changes = np.zeros(len(self.lambdas))
        lambda_changes[constraints] = new_lambdas - lambdas
        change = C.transpose_times(direction)
        change[self.B.series] += self.B.compact_transposed @ lambda_changes
        slope = float(direction @ residual) + _dual_gain(lambdas, new_lambdas, sums, low, high)
        return _NewtonStep(direction, constraints, new_lambdas, change, slope)


def _dual_gain(lambdas: Floats, new_lambdas: Floats, sums: Floats, low: Floats, high: Floats) -> float:
    """Returns what the change of λ adds to the dual while the sums stay as they are."""
    upper_change = np.maximum(new_lambdas, 0) - np.maximum(lambdas, 0)
    lower_change = np.minimum(new_lambdas, 0) - np.minimum(lambdas, 0)
    gain = 0.0
    for change, limit in ((upper_change, high), (lower_change, low)):
        changed = change != 0  # the others may have an infinite limit
        gain += float(change[changed] @ (sums - limit)[changed])
    return gain


@kernel
def _product_with_rows(
    left_start: Ints,
    left_index: Ints,
    left_value: Floats,
    n_left_rows: int,
    diagonal: Floats,
    right_start: Ints,
    right_index: Ints,
    right_value: Floats,
    rows: Ints,
) -> Floats:
    """Returns left · diag(diagonal) · right[rows]ᵀ, dense. `left` is sparse by columns, and `right` by rows."""
    product = np.zeros((n_left_rows, len(rows)))
    for position in range(len(rows)):
        for term in range(right_start[rows[position]], right_start[rows[position] + 1]):
            series = right_index[term]
            for k in range(left_start[series], left_start[series + 1]):
                product[left_index[k], position] += left_value[k] * diagonal[series] * right_value[term]
    return product
