"""Hands a whole convex problem to Clarabel, an interior point solver for conic programmes.

This is the paper's minimum reconciling flow (`solver: flow`), and the fallback of the quicker methods. Clarabel

    minimises vᵀ P v / 2 + q · v, subject to b − M v lying in a product of cones.

A `Form` states the loss in such variables v. The equations and the bounds add rows to M. Clarabel works in units in
which the adjustments and the weights are near 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import clarabel
import numpy as np
from scipy import sparse

from flowrec.arrays import Floats
from flowrec.losses import L2, Huber, Loss, Lp
from flowrec.solvers.certificate import certify, duality_gap, judge
from flowrec.solvers.problem import Answer, Problem, no_answer

TOLERANCE = 1e-13  # for Clarabel's gap and feasibility
MIN_EQUILIBRATION = 1e-12  # the range of the factors by which Clarabel may rescale rows and columns
MAX_EQUILIBRATION = 1e12
# Bounds beyond this many units are left out, as they only harm Clarabel's scaling. The certificate covers them.
FAR_BOUND = 1e7


@dataclass(frozen=True)
class Form:
    """A weighted loss as cost_unit · (vᵀ diag(quadratic) v / 2 + linear · v), in variables v of its own."""

    cost_unit: float
    quadratic: Floats
    linear: Floats
    to_adjustments: sparse.spmatrix  # (series, variables): times v, it gives x in its unit
    # The variables must keep cone_rows · v + cone_offsets within the cones.
    cone_rows: sparse.spmatrix
    cone_offsets: Floats
    cones: list[object]


# Takes the problem, its weights in their unit, and the unit of the adjustments.
FormBuilder = Callable[[Problem, Floats, float], Form]


def _squared_form(problem: Problem, weights: Floats, x_unit: float) -> Form:
    """States ℓ2. The variables are each series' adjustment in units of its own deviation, then any factor scores."""
    to_adjustments = sparse.diags(1 / np.sqrt(np.where(weights > 0, weights, 1.0)))
    if problem.factors is not None:
        weight_unit = problem.weights.max() / weights.max()
        to_adjustments = sparse.hstack([to_adjustments, sparse.csr_matrix(problem.factors * np.sqrt(weight_unit))])
    n_variables = to_adjustments.shape[1]
    n_scores = n_variables - len(weights)
    return Form(
        cost_unit=x_unit**2,
        quadratic=2 * np.concatenate([weights > 0, np.ones(n_scores)]),
        linear=np.zeros(n_variables),
        to_adjustments=to_adjustments,
        cone_rows=sparse.csr_matrix((0, n_variables)),
        cone_offsets=np.zeros(0),
        cones=[],
    )


def _linear_form(problem: Problem, weights: Floats, x_unit: float) -> Form:
    """States a loss that has `rates`. The variables are all rises and then all falls, and none is negative."""
    assert problem.loss.rates
    under, over = problem.loss.rates
    steeper_rate = max(under, over)
    n = len(weights)
    return Form(
        cost_unit=x_unit * steeper_rate,
        quadratic=np.zeros(2 * n),
        linear=np.concatenate([over * weights, under * weights]) / steeper_rate,
        to_adjustments=sparse.kron([[1, -1]], sparse.identity(n)),
        cone_rows=sparse.identity(2 * n),
        cone_offsets=np.zeros(2 * n),
        cones=[clarabel.NonnegativeConeT(2 * n)],
    )


def _huber_form(problem: Problem, weights: Floats, x_unit: float) -> Form:
    """States Huber's loss as the least u² / 2 + delta · (rise + fall) with x = u + rise − fall, in that order."""
    assert isinstance(problem.loss, Huber)
    n = len(weights)
    delta = problem.loss.delta / x_unit
    magnification = 1 / min(delta, 1.0)  # keeps the objective near 1 when delta is small
    return Form(
        cost_unit=x_unit**2 / magnification,
        quadratic=magnification * np.concatenate([weights, np.zeros(2 * n)]),
        linear=magnification * delta * np.concatenate([np.zeros(n), weights, weights]),
        to_adjustments=sparse.kron([[1, 1, -1]], sparse.identity(n)),
        cone_rows=sparse.eye(2 * n, 3 * n, n),
        cone_offsets=np.zeros(2 * n),
        cones=[clarabel.NonnegativeConeT(2 * n)],
    )


def _power_form(problem: Problem, weights: Floats, x_unit: float) -> Form:
    """States |x|ᵖ. The variables are all x, and then a cost t for each series that has weight.

    The triple (t, 1, x) is in the power cone if t ≥ |x|ᵖ.
    """
    assert isinstance(problem.loss, Lp)
    n = len(weights)
    weighted = np.flatnonzero(weights)
    n_cones = len(weighted)
    n_variables = n + n_cones

    t_rows = 3 * np.arange(n_cones)
    rows = np.concatenate([t_rows, t_rows + 2])
    variables = np.concatenate([np.arange(n, n_variables), weighted])
    return Form(
        cost_unit=x_unit**problem.loss.p,
        quadratic=np.zeros(n_variables),
        linear=np.concatenate([np.zeros(n), weights[weighted]]),
        to_adjustments=sparse.eye(n, n_variables),
        cone_rows=sparse.csr_matrix((np.ones(2 * n_cones), (rows, variables)), shape=(3 * n_cones, n_variables)),
        cone_offsets=np.tile([0.0, 1.0, 0.0], n_cones),
        cones=[clarabel.PowerConeT(1 / problem.loss.p)] * n_cones,
    )


_FORMS_BY_CLASS: dict[type[Loss], FormBuilder] = {Huber: _huber_form, Lp: _power_form}


def form_of(loss: Loss) -> FormBuilder | None:
    """Returns the function that states this loss for Clarabel, or None if Clarabel cannot take it."""
    if not loss.convex:
        return None
    if loss == L2:
        return _squared_form
    if loss.rates:
        return _linear_form
    return _FORMS_BY_CLASS.get(type(loss))


def solve(problem: Problem, start: Floats) -> Answer:
    """Solves a problem whose loss has a form. `start`, the ℓ2 adjustment, only sets the units."""
    build_form = form_of(problem.loss)
    assert build_form
    x_unit, weight_unit = _units(problem, problem.clip(start))
    form = build_form(problem, problem.weights / weight_unit, x_unit)
    to_adjustments = sparse.csr_matrix(form.to_adjustments)

    solution = _run_clarabel(problem, form, to_adjustments, x_unit)
    v = np.array(solution.x) * x_unit
    if not np.isfinite(v).all() or "Infeasible" in str(solution.status):
        return no_answer(problem)

    C = problem.equations
    x = to_adjustments @ v
    multipliers = C.fold.T @ np.array(solution.z[: C.m]) * form.cost_unit * weight_unit / x_unit
    if problem.factors is None:
        return certify(problem, x, multipliers, solution.iterations)
    scores = v[len(x) :] * np.sqrt(weight_unit)
    return _certify_with_factors(problem, x, scores, multipliers, solution.iterations)


def _units(problem: Problem, guess: Floats) -> tuple[float, float]:
    """Returns the units of the adjustments and of the weights, from a guess at the answer."""
    x_unit = float(np.abs(guess).max()) or problem.scale
    weight_unit = float(np.median(problem.weights[problem.weights > 0]))
    if problem.loss == L2:  # so that the objective is near 1, however far the weights differ
        weight_unit = float(problem.weights @ (guess / x_unit) ** 2) or weight_unit
    return x_unit, weight_unit


def _run_clarabel(
    problem: Problem, form: Form, to_adjustments: sparse.csr_matrix, x_unit: float
) -> "clarabel.DefaultSolution":
    """Stacks the rows for the equations, the fixed series, the bounds and the form's cones, and solves."""
    C = problem.equations
    fixed = problem.lower == problem.upper
    has_lower = (problem.lower > -FAR_BOUND * x_unit) & ~fixed
    has_upper = (problem.upper < FAR_BOUND * x_unit) & ~fixed
    M = sparse.vstack(
        [
            C.folded_matrix @ to_adjustments,
            to_adjustments[fixed],
            -to_adjustments[has_lower],
            to_adjustments[has_upper],
            -form.cone_rows,
        ],
        format="csc",
    )
    limits = [C.fold @ -problem.offset, problem.lower[fixed], -problem.lower[has_lower], problem.upper[has_upper]]
    b = np.concatenate([np.concatenate(limits) / x_unit, form.cone_offsets])
    cones = [
        clarabel.ZeroConeT(C.m + int(fixed.sum())),
        clarabel.NonnegativeConeT(int(has_lower.sum() + has_upper.sum())),
        *form.cones,
    ]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.equilibrate_min_scaling = MIN_EQUILIBRATION
    settings.equilibrate_max_scaling = MAX_EQUILIBRATION
    settings.tol_gap_abs = TOLERANCE
    settings.tol_gap_rel = TOLERANCE
    settings.tol_feas = TOLERANCE
    P = sparse.diags(form.quadratic, format="csc")
    return clarabel.DefaultSolver(P, form.linear, M, b, cones, settings).solve()


def _certify_with_factors(problem: Problem, x: Floats, scores: Floats, multipliers: Floats, iterations: int) -> Answer:
    """Checks an ℓ2 answer under factors U, whose objective is ‖z‖² + Σ weight · (x − U z)² with the scores z.

    For fixed z the rest is a problem without factors, which has its own gap. In z the objective is 2-strongly convex,
    so a better z can save at most the square of half the gradient.
    """
    U = problem.factors
    assert U is not None
    x = problem.repair(x)
    centre = U @ scores
    move = x - centre
    around_centre = replace(problem, lower=problem.lower - centre, upper=problem.upper - centre)
    half_gradient = scores - U.T @ (problem.weights * move)
    gap = duality_gap(around_centre, move, multipliers) + float(half_gradient @ half_gradient)
    objective = problem.objective(move) + float(scores @ scores)
    answer = judge(problem, x, iterations, objective, gap)
    return replace(answer, multipliers=multipliers, shift=-2 * problem.weights * centre)
