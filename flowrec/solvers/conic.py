"""The minimum reconciling flow: the whole problem handed to Clarabel. Also the fallback of the fast paths."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from flowrec.arrays import Floats
from flowrec.losses import L2, Huber, Loss, Lp
from flowrec.solvers.certificate import certify, duality_gap, judge
from flowrec.solvers.linear import unsolved
from flowrec.solvers.problem import Answer, Problem


@dataclass(frozen=True)
class Form:
    """A loss as unit · (vᵀ diag(quadratic) v / 2 + linear · v), with x = adjust · v, rows · v + constant in cones."""

    unit: float
    quadratic: Floats
    linear: Floats
    adjust: Any
    rows: Any
    constant: Floats
    cones: list[Any]


def _squares(problem: Problem, w: Floats, size: float) -> Form:
    n = len(w)
    adjust = sparse.diags(1 / np.sqrt(np.where(w > 0, w, 1.0)))  # each series in units of its own deviation
    if problem.factors is not None:
        norm = np.sqrt(problem.weights.max() / w.max())
        adjust = sparse.hstack([adjust, sparse.csr_matrix(problem.factors * norm)])
    quadratic = 2 * np.concatenate([w > 0, np.ones(adjust.shape[1] - n)])
    return Form(size**2, quadratic, 0 * quadratic, adjust, sparse.csr_matrix((0, len(quadratic))), np.zeros(0), [])


def _linear(problem: Problem, w: Floats, size: float) -> Form:
    assert problem.loss.rates
    (under, over), n = problem.loss.rates, len(w)
    cost = np.concatenate([over * w, under * w]) / max(under, over)
    adjust, cones = sparse.kron([[1, -1]], sparse.identity(n)), [clarabel.NonnegativeConeT(2 * n)]
    return Form(size * max(under, over), 0 * cost, cost, adjust, sparse.identity(2 * n), 0 * cost, cones)


def _huber(problem: Problem, w: Floats, size: float) -> Form:
    assert isinstance(problem.loss, Huber)
    n, delta = len(w), problem.loss.delta / size
    gain = 1 / min(delta, 1.0)
    quadratic, linear = gain * np.concatenate([w, 0 * w, 0 * w]), gain * delta * np.concatenate([0 * w, w, w])
    adjust, rows = sparse.kron([[1, 1, -1]], sparse.identity(n)), sparse.eye(2 * n, 3 * n, n)
    return Form(size**2 / gain, quadratic, linear, adjust, rows, np.zeros(2 * n), [clarabel.NonnegativeConeT(2 * n)])


def _power(problem: Problem, w: Floats, size: float) -> Form:
    assert isinstance(problem.loss, Lp)
    n, counted = len(w), np.flatnonzero(w)
    k = np.arange(len(counted))
    # (t, 1, x) in the power cone means t ≥ |x|ᵖ.
    entries = np.concatenate([3 * k, 3 * k + 2]), np.concatenate([n + k, counted])
    rows = sparse.csr_matrix((np.ones(2 * len(k)), entries), shape=(3 * len(k), n + len(k)))
    linear, cones = np.concatenate([0 * w, w[counted]]), [clarabel.PowerConeT(1 / problem.loss.p)] * len(k)
    constant = np.tile([0.0, 1.0, 0.0], len(k))
    return Form(size**problem.loss.p, 0 * linear, linear, sparse.eye(n, n + len(k)), rows, constant, cones)


def form_of(loss: Loss) -> Callable[[Problem, Floats, float], Form] | None:
    if not loss.convex:
        return None
    return _squares if loss == L2 else _linear if loss.rates else {Huber: _huber, Lp: _power}.get(type(loss))


def solve(problem: Problem, start: Floats) -> Answer:
    """`start`, the ℓ2 adjustment, only sets the units in which Clarabel works."""
    build = form_of(problem.loss)
    assert build
    size = float(np.abs(problem.clip(start)).max()) or problem.scale
    weight = float(np.median(problem.weights[problem.weights > 0]))
    if problem.loss == L2:  # so that the objective is near 1, whatever the spread of the weights
        weight = float(problem.weights @ (problem.clip(start) / size) ** 2) or weight
    form = build(problem, problem.weights / weight, size)
    adjust, C = sparse.csr_matrix(form.adjust), problem.equations
    fixed = problem.lower == problem.upper
    # Bounds far out of reach only harm the interior point method's scaling; the certificate covers them.
    low, high = (problem.lower > -1e7 * size) & ~fixed, (problem.upper < 1e7 * size) & ~fixed
    rows = sparse.vstack([C.matrix @ adjust, adjust[fixed], -adjust[low], adjust[high], -form.rows], format="csc")
    limits = (
        np.concatenate([C.fold @ -problem.offset, problem.lower[fixed], -problem.lower[low], problem.upper[high]])
        / size
    )
    cones = [clarabel.ZeroConeT(C.m + int(fixed.sum())), clarabel.NonnegativeConeT(int(low.sum() + high.sum()))]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.equilibrate_min_scaling, settings.equilibrate_max_scaling = 1e-12, 1e12
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    quadratic = sparse.diags(form.quadratic, format="csc")
    constant = np.concatenate([limits, form.constant])
    found = clarabel.DefaultSolver(quadratic, form.linear, rows, constant, cones + form.cones, settings).solve()
    v = np.array(found.x) * size
    if not np.isfinite(v).all() or "Infeasible" in str(found.status):
        return unsolved(problem)
    multipliers = C.fold.T @ np.array(found.z[: C.m]) * form.unit * weight / size
    if problem.factors is None:
        return certify(problem, adjust @ v, multipliers, found.iterations)

    # For fixed scores z the rest is a diagonal problem; in z the objective is 2-strongly convex.
    x, z = problem.settle(adjust @ v), v[len(fixed) :] * np.sqrt(weight)
    centre = problem.factors @ z
    around = replace(problem, lower=problem.lower - centre, upper=problem.upper - centre)
    gradient = z - problem.factors.T @ (problem.weights * (x - centre))
    gap = duality_gap(around, x - centre, multipliers) + float(gradient @ gradient)
    answer = judge(problem, x, found.iterations, problem.objective(x - centre) + float(z @ z), gap)
    return replace(answer, multipliers=multipliers, shift=-2 * problem.weights * centre)
