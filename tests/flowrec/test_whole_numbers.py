"""Whole flows: within every limit, close at every level, and near HiGHS's optimum."""

import numpy as np
import pandas as pd
import pytest

from flowrec import (
    AddEdge,
    Constraint,
    Hierarchy,
    InfeasibleError,
    LiveForecast,
    Lp,
    RemoveEdge,
    RestoreEdge,
    SetForecast,
    reconcile,
    reconcile_across_time,
)
from tests.flowrec.test_constraints import BASE, DOCK, NET, assert_within
from tests.grids import slow
from tests.networks import mesh, noisy, oracle, past_errors, random_constraints

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHOPS = Hierarchy.from_groups(
    pd.DataFrame(
        [(shop, item // 20, item) for shop in range(8) for item in range(100)], columns=["shop", "kind", "item"]
    ),
    [["shop"], ["kind"], ["item"], ["shop", "kind"], ["shop", "item"]],
)


def assert_whole(net, values):
    assert (values == values.round()).all() and net.incoherence(values) == 0


@pytest.mark.parametrize("seed", [*range(8), *slow(range(8, 20))])
def test_whole_flows_keep_tight_bounds_and_constraints_and_report_their_gap(seed):
    net, rng = mesh(seed, 8, 30), np.random.default_rng(seed)
    truth, base = noisy(net, seed)
    truth = net.aggregate(truth[net.n_aggregates :].round())
    upper = np.where(rng.random(base.shape) < 0.4, truth + 0.5, np.inf)
    lower = np.where(rng.random(base.shape) < 0.2, truth - 0.5, 0).clip(0)
    loss, weights = [("l2", None), ("l1", "structural"), ("huber:1", "variance"), ("l2", "shrink")][seed % 4]
    given = net, base, loss, weights, past_errors(net, seed), lower, upper
    constraints = random_constraints(net, truth, seed)
    result, smooth = (reconcile(*given, constraints=constraints, integer=flag) for flag in (True, False))
    assert_whole(net, result.values)
    assert_within(net, constraints, result.values)
    assert (result.values >= lower).all() and (result.values <= upper).all() and result.status == "local_optimum"
    assert result.objective - result.gap == pytest.approx(smooth.objective, rel=1e-5) and result.gap > 0
    if weights is None:
        assert result.objective == pytest.approx(((result.values - base) ** 2).sum())


def test_sparse_data_keeps_its_totals_at_every_level():
    smooth = SHOPS.aggregate(np.random.default_rng(0).gamma(1, 0.12, (SHOPS.n_bottom, 3)))
    values = reconcile(SHOPS, smooth, lower=0, integer=True).values
    assert_whole(SHOPS, values)
    assert np.abs(values - smooth).max() < 1.3 and smooth[-800:].round().sum() < 0.2 * smooth[0].sum()
    assert (values == reconcile(SHOPS, smooth, lower=0, integer=True).values).all()


def test_it_comes_near_highs():
    ours = theirs = alone = 0
    for seed in range(8):
        net = mesh(seed, 7, 16)
        smooth = noisy(net, seed, 1)[0] / 4
        ours += reconcile(net, smooth, "l1", lower=0, integer=True).objective
        theirs += oracle(net, smooth, Lp(1), lower=0, integer=True)[1]
        alone += np.abs(net.aggregate(smooth[net.n_aggregates :].round()) - smooth).sum()
    assert theirs - 1e-6 <= ours < 1.05 * theirs and alone > 1.2 * theirs


def test_a_yield_a_fixed_series_and_what_is_whole_already():
    nine = Constraint({"direct": 0.9, "far": -1}, 0, 0)
    assert reconcile(NET, BASE, constraints=[nine], integer=True).values[-3:][[0, 2]].tolist() == [10, 9]
    assert reconcile(NET, BASE + 0.3, fixed=["node:A"], integer=True).values[0] == 12
    assert reconcile(NET, BASE, integer=True).status == "solved"


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"lower": {"far": 5.2}, "upper": {"far": 5.8}}, "'path:far' cannot all hold in whole numbers"),
        ({"constraints": [Constraint({"far": 2, "round": 2}, 7, 7, "pairs")]}, "'pairs'.*in whole numbers"),
    ],
)
def test_limits_that_only_fractions_meet_are_named(options, cause):
    with pytest.raises(InfeasibleError, match=cause):
        reconcile(NET, BASE, integer=True, **options)


def test_samples_and_intervals_are_whole():
    result = reconcile(NET, BASE, residuals=past_errors(NET, 0), lower=0, upper=12.5, levels=[80], integer=True)
    assert_whole(NET, result.samples[:, 0])
    assert all((end == end.round()).all() and end.max() <= 12 for end in result.intervals.values())


def test_across_time_each_series_keeps_its_weekly_total():
    days = SHOPS.aggregate(np.full((SHOPS.n_bottom, 7), 0.28))
    weeks = days.sum(axis=1, keepdims=True)
    values = reconcile_across_time(
        SHOPS, {1: days, 7: weeks}, lower=0, upper={7: {"total": 1560.5}}, integer=True
    ).values
    assert_whole(SHOPS, values[1])
    assert (values[1].sum(axis=1) == values[7][:, 0]).all() and values[7][0] in (1559, 1560)
    assert np.abs(values[7] - weeks)[-800:].mean() < 0.3


def test_events_keep_flows_whole():
    live = LiveForecast(NET, BASE + 0.2, lower=0, constraints=[Constraint(DOCK, upper=19.5)], integer=True)
    paths = {"one": ["E", "F"], "two": ["E", "F", "G"], "three": ["H", "E", "F"]}
    for event in (
        RemoveEdge("A", "B"),
        AddEdge("E", "F", paths, 10),
        SetForecast("direct", 0, 13.7),
        SetForecast("far", 0, 1.3),
    ):
        if isinstance(event, SetForecast) and event.series == "direct":
            live.apply(RestoreEdge("A", "B"))
        update = live.apply(event)
        assert_whole(live.structure, live.values)
        assert live["round"] + 2 * live["far"] <= 19 and update.change <= update.bound
        if isinstance(event, RemoveEdge):
            assert (live["round"], update.stranded["path:direct"]) == (7, 5)
    assert live["edge:E->F"] == 10
