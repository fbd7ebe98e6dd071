"""Constraints with every convex loss against cvxpy; their prices, their conflicts, and events under them."""

import numpy as np
import pandas as pd
import pytest

from flowrec import (
    AddEdge,
    Constraint,
    InfeasibleError,
    InputError,
    LiveForecast,
    Lp,
    Network,
    RemoveEdge,
    RestoreEdge,
    SetForecast,
    reconcile,
)
from flowrec.solvers import conic, projection
from tests.flowrec.test_convex_losses import BOUNDS, LOSSES, problem
from tests.networks import mesh, noisy, oracle, past_errors, random_constraints, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NET = Network.from_paths({"direct": ["A", "B"], "round": ["A", "C", "B"], "far": ["D", "E"]})
BASE = NET.S @ [10.0, 2.0, 6.0]
DOCK = {"edge:A->C": 1, "edge:D->E": 2}


def assert_within(net, constraints, values):
    matrix, low, high = rows_of(net, constraints, values.shape[1])
    sums, slack = matrix @ values, 1e-7 * np.abs(values).max()
    assert (sums >= low - slack).all() and (sums <= high + slack).all() and net.incoherence(values) <= slack


@pytest.mark.parametrize("bounds", BOUNDS)
@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_every_loss_reaches_cvxpys_optimum(loss, bounds):
    seed = LOSSES.index(loss) + 10 * BOUNDS.index(bounds)
    net, base, ours, theirs = problem(seed, ["none", "own", "variance"][seed % 3], bounds)
    constraints = random_constraints(net, noisy(net, seed)[0], seed)
    result = reconcile(net, base, loss, constraints=constraints, **ours)
    best = oracle(net, base, loss, constraints=constraints, **theirs)[1]
    assert result.status == "solved" and result.objective == pytest.approx(best, rel=2e-5)
    assert best > oracle(net, base, loss, **theirs)[1] * 1.0001
    assert_within(net, constraints, result.values)


@pytest.mark.parametrize("options", [{"weights": "shrink"}, {"solver": "flow"}, {"epsilon": 3.0}], ids=str)
@pytest.mark.parametrize("bounds", ["none", "capacities"])
def test_other_ways_to_l2_keep_them_too(options, bounds):
    net, base, ours, theirs = problem(3, options.get("weights", "none"), bounds)
    constraints = random_constraints(net, noisy(net, 3)[0], 3)
    result = reconcile(net, base, constraints=constraints, **ours | options)
    np.testing.assert_allclose(result.values, oracle(net, base, Lp(2), constraints=constraints, **theirs)[0], atol=1e-4)
    assert result.status == "solved" and result.incoherence < 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_many_rows_stay_on_the_dual_solver(seed, monkeypatch):
    for owner, name in ((conic, "solve"), (projection.Projector, "recentred")):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("the fast path gave up"))
    net, scale = mesh(seed, 14, 150), 10.0 ** (3 * (seed % 3 - 1))
    truth, base = noisy(net, seed)
    constraints, lower = random_constraints(net, truth * scale, seed, 120), 0 if seed % 2 else -np.inf
    result = reconcile(net, base * scale, lower=lower, constraints=constraints + constraints[:9])
    best = oracle(net, base, Lp(2), lower=lower, constraints=random_constraints(net, truth, seed, 120))[0]
    np.testing.assert_allclose(result.values / scale, best, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "l1"}, {"loss": "huber:1"}, {"loss": "lp:3"}, {"solver": "flow"}, {"weights": "shrink"}],
    ids=str,
)
def test_a_shadow_price_is_what_a_unit_more_would_save(options):
    net = mesh(4)
    truth, base = (one[:, :1] for one in noisy(net, 4))
    free = reconcile(net, base, lower=0).values[:, 0]
    first, second, third, fourth = (net.ids[row] for row in net.tags["edge"][np.argsort(-free[net.tags["edge"]])[:4]])
    size = dict(zip(net.ids, free, strict=True))
    limits = np.array([0.5 * size[first], 0.4 * (size[second] + 3 * size[third]), 1.7 * size[fourth]])

    def solve(limits):
        own = [Constraint({second: 1, third: 3}, upper=limits[1], name="dock"), Constraint({fourth: 1}, limits[2])]
        return reconcile(net, base, residuals=past_errors(net, 4), upper={first: limits[0]}, constraints=own, **options)

    result = solve(limits)
    table = result.shadow_prices.set_index("name")
    assert table.price.is_monotonic_decreasing and table.side.to_dict() == {
        first: "upper",
        "dock": "upper",
        "2": "lower",
    }
    for name, step in zip((first, "dock", "2"), np.diag([0.01, 0.01, -0.01]), strict=True):
        saved = (solve(limits - step).objective - solve(limits + step).objective) / 0.02
        assert table.price[name] == pytest.approx(saved, rel=0.01) and table.limit[name] == limits[step != 0]


def test_prices_of_a_frame_name_the_time_and_the_model_and_a_limit_may_hold_at_one_time():
    days = pd.date_range("2024-01-01", periods=2)
    frame = pd.DataFrame({"unique_id": np.repeat(NET.ids, 2), "ds": np.tile(days, len(NET)), "ets": BASE.repeat(2)})
    result = reconcile(NET, frame, constraints=[Constraint(DOCK, upper=10, at=["2024-01-02"], name="dock")])
    values = result.values.pivot(index="unique_id", columns="ds", values="ets")
    assert (values.loc["edge:A->C"] + 2 * values.loc["edge:D->E"]).tolist() == pytest.approx([14, 10])
    assert result.shadow_prices[["name", "ds", "model"]].to_numpy().tolist() == [["dock", days[1], "ets"]]
    assert reconcile(NET, BASE).shadow_prices is None and reconcile(NET, BASE, upper=99).shadow_prices.empty


@pytest.mark.parametrize("loss", ["l2", "l1", "huber:1"])
def test_a_conflict_names_its_constraints_and_series(loss):
    constraints = [
        Constraint({"path:direct": 1}, upper=50, name="idle"),
        Constraint(DOCK, upper=10, name="dock"),
        Constraint({"path:far": 1, "path:round": -1}, lower=7, name="net"),
    ]
    with pytest.raises(InfeasibleError, match="constraints 'dock', 'net'.*bounds.*cannot all hold") as error:
        reconcile(NET, BASE, loss, lower=0, constraints=constraints)
    assert error.value.constraints == ["dock", "net"] and "path:direct" not in error.value.series
    assert {"path:round", "edge:D->E"} <= set(error.value.series)


@pytest.mark.parametrize(
    "constraint, cause",
    [
        (Constraint({"edge:A->Z": 1}, upper=1), "constraint '1'.*no series 'edge:A->Z'; did you mean"),
        (Constraint({}, upper=1), "needs a mapping"),
        (Constraint({"direct": np.nan}, upper=1), "coefficient of 'direct'"),
        (Constraint({"direct": 0}, upper=1), "every coefficient is zero"),
        (Constraint(DOCK), "needs `lower`"),
        (Constraint(DOCK, 2, 1, "dock"), "'dock' cannot be met"),
        (Constraint(DOCK, upper=[1, 2]), "one for each of the 1 steps"),
        (Constraint(DOCK, upper=np.nan), "NaN"),
        (Constraint(DOCK, upper=1, at=[3]), "`at` holds 3"),
        (Constraint({"node:D": 1, "node:E": -1}, lower=1, name="net"), "constraint 'net'.*cannot all hold"),
        (DOCK, "list of `Constraint`"),
    ],
)
def test_a_bad_constraint_is_named(constraint, cause):
    with pytest.raises(InputError, match=cause):
        reconcile(NET, BASE, constraints=[constraint])


def test_samples_keep_them():
    constraints = [Constraint(DOCK, upper=[14, 9]), Constraint({"direct": 0.9, "far": -1}, 0, 0)]
    base = np.column_stack([BASE, BASE])
    result = reconcile(NET, base, residuals=past_errors(NET, 0), lower=0, constraints=constraints, samples=40)
    for sample in result.samples.transpose(2, 0, 1):
        assert_within(NET, constraints, sample)
    assert result.samples.std(axis=2).min() > 0.01


def test_a_detour_takes_what_a_shared_capacity_has_room_for_and_strands_the_rest():
    live = LiveForecast(NET, BASE, lower=0, constraints=[Constraint(DOCK, upper=20)])
    update = live.apply(RemoveEdge("A", "B"))
    assert (update.action, live["round"], live["far"], update.stranded["path:direct"]) == ("local", 8, 6, 4)
    live.apply(RestoreEdge("A", "B"))
    np.testing.assert_allclose(live.values[:, 0], BASE)


def test_events_keep_a_yield_and_a_new_edge_joins_its_constraint():
    half, fleet = Constraint({"round": 3, "far": -1}, 0, 0), Constraint({"edge:E->F": 1, "far": 1}, upper=40)
    live = LiveForecast(NET, BASE, lower=0, constraints=[half, fleet])
    for event in (SetForecast("far", 0, 9), RemoveEdge("A", "B"), AddEdge("E", "F", {"new": ["E", "F"]}, 50)):
        update = live.apply(event)
        assert 3 * live["round"] == pytest.approx(live["far"]) and 0 < update.change <= update.bound
    assert live["new"] + live["far"] == pytest.approx(40)
