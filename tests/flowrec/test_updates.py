"""Each kind of update by hand, and the counterexamples to the paper's theorems."""

import numpy as np
import pytest

from flowrec import (
    AddEdge,
    Hierarchy,
    InfeasibleError,
    InputError,
    LiveForecast,
    Network,
    RemoveEdge,
    RemoveNode,
    RestoreEdge,
    RestoreNode,
    SetForecast,
    reconcile,
)
from flowrec.solvers.equations import Equations
from flowrec.solvers.solver import Solver
from tests.networks import mesh, noisy, past_errors

TREE = Hierarchy.from_matrix([[1, 1], [1, 0], [0, 1]], ["total", "a", "b"])
DIAMOND = Network.from_paths({"direct": ["A", "B"], "north": ["A", "N", "B"], "south": ["S", "B"]})


def diamond(**options):
    return LiveForecast(DIAMOND, DIAMOND.S @ np.array([[10.0, 20], [2, 2], [1, 1]]), lower=0, **options)


def calls(monkeypatch, owner, name):
    seen, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: seen.append(1) or original(*arguments))
    return seen


def test_a_forecast_that_moves_closer_changes_the_l2_optimum():
    live = LiveForecast(TREE, [13, 4, 6])
    update = live.apply(SetForecast("total", 0, 12.5))
    np.testing.assert_allclose(live.values[:, 0], [11 + 2 / 3, 4 + 5 / 6, 6 + 5 / 6])
    assert (update.action, update.bound) == ("solved", 0.5)
    assert update.moved["total"] == pytest.approx(-1 / 3)


def test_l1_keeps_on_the_same_side_and_solves_on_crossing():
    live = LiveForecast(TREE, [13, 4, 6], "l1", weights=[1, 2, 2])
    assert [live.apply(SetForecast("total", 0, value)).action for value in (11, 50, 10.5)] == ["kept"] * 3
    assert live.apply(SetForecast("total", 0, 9)).action == "solved"
    assert live.apply(SetForecast("a", 0, 4.5)).action == "solved"  # it equalled its reconciled value
    np.testing.assert_allclose(live.values[:, 0], [10.5, 4.5, 6])


def test_l1_can_lose_optimality_on_crossing():
    live = LiveForecast(TREE, [13, 4, 6], "l1", weights=[1, 2, 2], upper=[np.inf, 3, np.inf])
    live.apply(SetForecast("a", 0, 2.5))  # from above the reconciled 3 to closer, but below it
    assert live["a"] == pytest.approx(2.5)


def test_l2_drift_accumulates_up_to_the_tolerance():
    live = LiveForecast(TREE, [13, 4, 6], tolerance=1)
    assert [live.apply(SetForecast("a", 0, 4 + 0.4 * k)).action for k in (1, 2, 3)] == ["kept", "kept", "solved"]
    np.testing.assert_allclose(live.values[:, 0], reconcile(TREE, [13, 5.2, 6]).values)


def test_nothing_is_kept_for_a_fixed_series_or_after_a_local_event():
    live = diamond(tolerance=100, fixed=["south"])
    assert live.apply(SetForecast("south", 0, 1.5)).action == "solved"
    assert live["south"][0] == 1.5
    live.apply(RemoveEdge("A", "B"))
    assert live.apply(SetForecast("north", 0, 12.1)).action == "solved"


def test_a_burst_costs_one_solve_with_the_kept_factor(monkeypatch):
    net = mesh(1)
    base, errors = noisy(net, 1)[1], past_errors(net, 1)
    live = LiveForecast(net, base, weights="shrink", residuals=errors)
    solves, factors = calls(monkeypatch, Solver, "solve"), calls(monkeypatch, Equations, "factor")
    live.apply(*(SetForecast(net.ids[row], row % 2, 7.0) for row in range(10)))
    assert (len(solves), len(factors)) == (1, 0)
    base[np.arange(10), np.arange(10) % 2] = 7
    np.testing.assert_allclose(live.values, reconcile(net, base, weights="shrink", residuals=errors).values)


def test_equal_spreading_is_not_the_optimum():
    base = DIAMOND.S @ np.array([10.0, 2, 1])
    base[DIAMOND.ids.index("node:B")] += 30
    event = {"source": "C", "target": "A", "paths": {"p": ["C", "A"], "q": ["C", "A", "B"]}, "forecast": 30}
    local, exact = LiveForecast(DIAMOND, base), LiveForecast(DIAMOND, base)
    local.apply(AddEdge(**event))
    exact.apply(AddEdge(**event, mode="exact"))
    assert (local["p"], local["q"], local["node:C"]) == (15, 15, 30)
    assert ((exact.values - exact.base) ** 2).sum() < ((local.values - local.base) ** 2).sum() - 1


def test_spreading_stops_at_bounds_and_strands_the_rest():
    live = diamond(upper={"edge:A->B": 22})
    paths = {"p": ["C", "A"], "q": ["C", "A", "B"]}
    assert not live.apply(AddEdge("C", "A", paths, [30, 30])).stranded
    assert (live["p"].tolist(), live["q"].tolist()) == ([18, 28], [12, 2])
    update = live.apply(AddEdge("D", "S", {"r": ["D", "S"]}, 9, capacity=5))
    assert (live["r"].tolist(), update.stranded["path:r"].tolist()) == ([5, 5], [4, 4])


def test_rerouting_changes_the_paths_by_twice_the_squared_flow():
    live = diamond()
    before = live.values[DIAMOND.tags["path"], 0]
    update = live.apply(RemoveEdge("A", "B"))
    assert ((live.values[live.structure.tags["path"], 0] - before) ** 2).sum() == 2 * 10**2
    assert np.sqrt(2 * (10**2 + 20**2)) < update.change <= update.bound


def test_costs_choose_the_detour_and_restoring_removes_it():
    live = diamond(costs={("A", "N"): 5, ("A", "S"): 1})
    before = live.values
    live.apply(RemoveEdge("A", "B", start=1))
    assert (live["direct"].tolist(), live["A>S>B"].tolist(), live["edge:S->B"].tolist()) == ([10, 0], [0, 20], [1, 21])
    live.apply(RestoreEdge("A", "B"))
    assert live.structure.ids == DIAMOND.ids
    np.testing.assert_allclose([live.values, live.base], [before, before])


def test_flow_without_room_or_route_is_stranded_until_restored():
    live = diamond(upper={"edge:A->N": 15})
    assert live.apply(RemoveEdge("A", "B")).stranded["path:direct"].tolist() == [0, 7]
    stranded = live.apply(RemoveNode("N")).stranded
    assert {path: flow.tolist() for path, flow in stranded.items()} == {"path:direct": [10, 20], "path:north": [2, 2]}
    assert not live.apply(RestoreEdge("A", "B"), RestoreNode("N")).stranded
    assert (live["direct"].tolist(), live["north"].tolist()) == ([10, 20], [2, 2])


def test_a_local_rule_that_would_break_a_lower_bound_solves_instead():
    net = Network.from_paths({"p": ["A", "X", "B"], "q": ["A", "B"], "r": ["A", "X"]})
    live = LiveForecast(net, net.S @ np.array([10.0, 0, 1]), lower={"edge:A->X": 8, "p": 5})
    assert live.apply(RemoveEdge("X", "B")).action == "solved"
    assert (live["edge:A->X"], live["p"]) == (pytest.approx(8), 0)


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (SetForecast("edge:A->X", 0, 1), "no series 'edge:A->X'; did you mean"),
        (SetForecast("direct", 2, 1), "outside the horizon"),
        (SetForecast("north", 0, 1), "is closed"),
        (SetForecast("south", 0, -5), "cannot be met"),
        (RemoveEdge("B", "A"), "no 'edge:B->A' to remove"),
        (RestoreNode("A"), "is not closed"),
        (AddEdge("X", "Y", {"p": ["X", "A"]}, 1), "must use 'edge:X->Y'"),
        (AddEdge("X", "Y", {"south": ["X", "Y"]}, 1), "already"),
        (AddEdge("X", "N", {"p": ["X", "N"]}, 1), "restore it first"),
        (AddEdge("X", "Y", {"p": ["X", "Y"]}, [1, 2, 3]), "each of the 2 steps"),
    ],
)
def test_a_bad_event_undoes_its_whole_burst(event, cause):
    live = diamond(fixed=["south"])
    before = live.values
    with pytest.raises((InputError, InfeasibleError), match=cause):
        live.apply(AddEdge("Z", "A", {"z": ["Z", "A"]}, 3), RemoveNode("N"), SetForecast("direct", 0, 5), event)
    assert live.structure.ids == DIAMOND.ids
    np.testing.assert_allclose([live.values, live.base], [before, before])
    assert live.apply(RemoveEdge("A", "B")).action == "local"


def test_a_hierarchy_has_no_edges():
    with pytest.raises(InputError, match="this is a hierarchy"):
        LiveForecast(TREE, [13, 4, 6]).apply(RemoveEdge("a", "b"))
