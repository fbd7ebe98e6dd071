"""The mixed-integer and concave losses against brute force."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import linprog

from flowrec import Hierarchy, Lp, Steps, reconcile
from tests.networks import mesh, noisy


def feasible(net, low, high):
    S, finite = net.S.toarray(), np.isfinite(high)
    rows, limits = np.vstack([S[finite], -S]), np.concatenate([high[finite], -low])
    return linprog(np.zeros(net.n_bottom), rows, limits + 1e-9, bounds=(None, None)).status == 0


def tiny(seed):
    rng = np.random.default_rng(seed)
    net = Hierarchy.from_matrix([[1, 1, 1], [1, 1, 0], *np.eye(3)], ["all", "ab", "a", "b", "c"])
    return net, net.aggregate(rng.integers(0, 6, 3) + 0.0) + rng.integers(-4, 5, 5), rng.integers(1, 5, 5) + 0.0


@pytest.mark.parametrize("seed", range(8))
def test_l0_changes_the_cheapest_set_of_series(seed):
    net, base, weights = tiny(seed)
    sets = (np.isin(range(5), one) for size in range(6) for one in combinations(range(5), size))
    costs = [weights @ s for s in sets if (base[~s] >= 0).all() and feasible(net, base * ~s, np.where(s, np.inf, base))]
    result = reconcile(net, base, "l0", weights, lower=0)
    assert (result.status, result.objective) == ("solved", min(costs))
    assert weights @ (np.abs(result.values - base) > 1e-7) == min(costs)


@pytest.mark.parametrize("seed", range(6))
def test_steps_needs_the_fewest_trucks(seed):
    net, base, weights = tiny(seed)
    trucks = sorted(map(np.array, product(range(4), repeat=5)), key=lambda counts: weights @ counts)
    best = next(weights @ k for k in trucks if feasible(net, np.maximum(base - 2.5 * k, 0), base + 2.5 * k))
    result = reconcile(net, base, Steps(2.5), weights, lower=0)
    assert (result.status, result.objective) == ("solved", best)
    assert net.incoherence(result.values) < 1e-9


def test_a_search_that_runs_out_of_time_reports_its_gap():
    net = mesh(0, 20, 150)
    result = reconcile(net, noisy(net, 0, 1)[1], "l0", time_limit=0.05)
    assert result.status == "time_limit" and 0 < result.gap <= result.objective
    assert net.incoherence(result.values) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_below_one_the_answer_is_labelled_local_and_no_worse_than_l1(seed):
    base, loss = noisy(net := mesh(seed), seed)[1], Lp(0.5)
    result = reconcile(net, base, loss, lower=0)
    assert result.status == "local_optimum" and net.incoherence(result.values) < 1e-8
    assert result.objective <= loss.value(reconcile(net, base, "l1", lower=0).values - base).sum() + 1e-4


def test_below_one_the_loss_is_not_convex():
    ends, middle = Lp(0.5).value(np.array([0.0, 4.0])), Lp(0.5).value(np.array([2.0]))
    assert middle[0] > ends.mean()
