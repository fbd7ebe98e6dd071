"""Every convex loss, weighting and kind of bound against cvxpy."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

from flowrec import Asymmetric, Hierarchy, Huber, InputError, Lp, Smooth, reconcile
from flowrec.losses import LOSSES_BY_NAME, Loss
from flowrec.solvers import conic
from tests.grids import grid
from tests.networks import dense_shrink, mesh, noisy, oracle, past_errors

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LOSSES = [Lp(2), Lp(1), Lp(1.2), Lp(1.5), Lp(3), Lp(5), Huber(0.05), Huber(2), Asymmetric(3, 0.5)]
WEIGHTS = ["none", "own", "structural", "variance"]
BOUNDS = ["none", "nonnegative", "capacities", "fixed", "missing"]


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setattr(conic, "solve", lambda *_: pytest.fail("the fast path gave up"))


def problem(seed, weights, bounds):
    """Arguments for `reconcile`, and the same problem spelt out for the oracle."""
    net, rng = mesh(seed), np.random.default_rng(seed)
    truth, base = noisy(net, seed)
    errors, own = past_errors(net, seed), rng.uniform(0.1, 10, len(net))
    explicit = {
        "none": None,
        "own": own,
        "structural": 1 / net.S.toarray().sum(axis=1),
        "variance": 1 / errors.var(axis=1, ddof=1),
        "shrink": dense_shrink(errors),
    }[weights]
    ours = {"weights": explicit if weights in ("none", "own") else weights, "residuals": errors}
    lower, upper = np.full(base.shape, -np.inf if bounds == "none" else 0.0), np.full(base.shape, np.inf)
    if bounds in ("capacities", "missing"):
        upper = np.where(rng.random(base.shape) < 0.5, truth * 1.05, np.inf)
        lower = np.where(rng.random(base.shape) < 0.3, truth * 0.9, 0)
    ours |= {"lower": lower.copy(), "upper": upper.copy()}
    if bounds == "fixed":
        rows = rng.choice(len(net), 8, replace=False)
        base[rows] = lower[rows] = upper[rows] = truth[rows]
        ours["fixed"] = [net.ids[row] for row in rows]
    if bounds == "missing":
        base[rng.choice(len(net.nodes), 3, replace=False), 0] = base[-1 - seed % 5] = np.nan
    return net, base, ours, {"weights": explicit, "lower": lower, "upper": upper}


def assert_optimal(net, result, theirs, best):
    assert result.status == "solved"
    assert result.objective == pytest.approx(best, rel=2e-6)
    assert net.incoherence(result.values) <= 1e-9 * np.abs(result.values).max()
    assert (result.values >= theirs["lower"]).all() and (result.values <= theirs["upper"]).all()


@grid(loss=LOSSES, bounds=BOUNDS, weights=WEIGHTS)
def test_the_default_solver_finds_the_optimum(loss, weights, bounds, no_fallback):
    seed = 100 * LOSSES.index(loss) + 10 * WEIGHTS.index(weights) + BOUNDS.index(bounds)
    net, base, ours, theirs = problem(seed, weights, bounds)
    result = reconcile(net, base, loss, **ours)
    assert_optimal(net, result, theirs, oracle(net, base, loss, **theirs)[1])
    scale = np.ones(len(net)) if theirs["weights"] is None else theirs["weights"]
    assert np.nansum(scale[:, None] * loss.value(result.values - base)) == pytest.approx(result.objective)


@grid(loss=LOSSES, bounds=BOUNDS)
def test_the_flow_agrees_with_the_default(loss, bounds):
    net, base, ours, theirs = problem(7 + BOUNDS.index(bounds), "own", bounds)
    flow = reconcile(net, base, loss, solver="flow", **ours)
    assert_optimal(net, flow, theirs, reconcile(net, base, loss, **ours).objective)


@pytest.mark.parametrize("bounds", BOUNDS)
@pytest.mark.parametrize("weights", [*WEIGHTS, "shrink"])
@pytest.mark.parametrize("solver", ["projection", "flow"])
def test_l2_values_equal_clarabels(solver, weights, bounds, request):
    if solver == "projection":
        request.getfixturevalue("no_fallback")
    net, base, ours, theirs = problem(40 + BOUNDS.index(bounds), weights, bounds)
    result = reconcile(net, base, solver=solver, **ours)
    values, best = oracle(net, base, Lp(2), **theirs)
    assert_optimal(net, result, theirs, best)
    np.testing.assert_allclose(result.values, values, atol=1e-4)


@grid(bounds=BOUNDS, weights=WEIGHTS)
def test_a_users_own_function(weights, bounds):
    net, base, ours, theirs = problem(60 + BOUNDS.index(bounds), weights, bounds)
    best = oracle(net, base, lambda x: cp.exp(x / 2) - x / 2 - 1, **theirs)[1]

    def linex(x):
        return np.expm1(x / 2) - x / 2

    for loss in (linex, Smooth(linex, lambda x: np.expm1(x / 2) / 2)):
        assert_optimal(net, reconcile(net, base, loss, **ours), theirs, best)


@dataclass(frozen=True)
class Expectile(Loss):
    """x², weighed by `share` above the base forecast and by 1 − share below it."""

    share: float

    def value(self, x):
        return x * self.slope(x) / 2

    def slope(self, x):
        return 2 * np.where(x < 0, 1 - self.share, self.share) * x


def test_a_new_loss_is_one_class_and_one_line_that_registers_it(monkeypatch):
    monkeypatch.setitem(LOSSES_BY_NAME, "expectile", Expectile)
    net, base, ours, theirs = problem(5, "own", "capacities")
    _, best = oracle(net, base, lambda x: 0.8 * cp.square(cp.pos(x)) + 0.2 * cp.square(cp.neg(x)), **theirs)

    assert_optimal(net, reconcile(net, base, "expectile:0.8", **ours), theirs, best)
    with pytest.raises(InputError, match="steps:SIZE or expectile:SHARE"):
        reconcile(net, base, "expectile")


@pytest.mark.parametrize("loss", ["l2", "l1", "huber:1"])
def test_bounds_are_met_when_the_only_series_with_weight_has_no_forecast(loss):
    tree = Hierarchy.from_matrix([[1, 1], [1, 0], [0, 1]], ["total", "a", "b"])
    result = reconcile(tree, [np.nan, 4, 6], loss, weights=[1, 0, 0], upper={"a": 3})
    assert result.values == pytest.approx([9, 3, 6])


@pytest.mark.parametrize("function", [lambda x: np.sqrt(np.abs(x)), lambda x: (x - 1) ** 2, lambda x: 1.0])
def test_a_function_that_is_no_loss_is_refused(function):
    net = mesh(0)
    with pytest.raises(InputError, match="loss function"):
        reconcile(net, noisy(net, 0)[1], function)


@pytest.mark.parametrize("scale", [1e-6, 1e12])
@pytest.mark.parametrize("solver", ["auto", "flow"])
@pytest.mark.parametrize("kind", [Lp(2), Lp(1), Lp(1.5), Lp(3), Huber, Asymmetric(1, 4)], ids=str)
def test_tiny_and_huge_values_work_alike(kind, solver, scale):
    net, base, ours, _ = problem(3, "variance", "capacities")
    loss = Huber(1.0) if kind is Huber else kind
    usual = reconcile(net, base, loss, solver=solver, **ours)
    ours |= {key: ours[key] * scale for key in ("lower", "upper", "residuals")}
    scaled = reconcile(net, base * scale, Huber(scale) if kind is Huber else kind, solver=solver, **ours)
    assert scaled.status == "solved"
    weights = 1 / past_errors(net, 3).var(axis=1, ddof=1)
    assert (weights @ loss.value(scaled.values / scale - base)).sum() == pytest.approx(usual.objective, rel=1e-6)
