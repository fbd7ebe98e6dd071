"""Closures and new edges over many nights: a flow counts once, however the history shows it."""

import numpy as np
import pandas as pd
import pytest

from flowrec.errors import InputError
from flowrec.tasks.events.ledger import read_timeline
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import all_versions
from flowrec.updates.routing import Routing
from tests.projects import NEXT, close, days, flat, long, override, restore

DETOUR = "A>C>D"
SHOWN = {"direct": 0, "on": 0, "round": 12, DETOUR: 5}
CLOSED = {"direct": 0, "on": 0, "round": 12, DETOUR: 5, "side": 3, "lone": 7}
OPEN = {"direct": 10, "on": 5, "round": 2, "side": 3, "lone": 7}
P8 = {"id": "new", "type": "add_edge", "source": "F", "target": "G", "paths": {"p8": ["F", "G"]}, "forecast": 15}
MODELS = pytest.mark.parametrize("model", ["Naive", "SeasonalNaive"])


def paths(project, **options):
    """The paths that carry anything, with their flow if it is the same at every step."""
    table = project.forecast(**options).round(6).filter(like="path:", axis=0).rename(lambda name: name[5:])
    return {name: row.iloc[0] if row.nunique() == 1 else row.tolist() for name, row in table.iterrows() if row.any()}


def carrying(flows):
    return {name: flow for name, flow in flows.items() if flow}


def with_far(project):
    """Adds a route from A to B that is never the shortest."""
    project.write("paths.csv", (project.folder / "paths.csv").read_text() + "far,A>X>Y>B\n")
    return project.write("history.csv", flat(far=1))


@MODELS
@pytest.mark.parametrize("form", ["zero", "empty", "absent"])
@pytest.mark.parametrize(("unshown", "shown"), [(0, 1), (3, 0), (2, 3), (0, 20)])
def test_a_closure_counts_once_and_is_undone(model, form, unshown, shown, steady):
    steady.set(models=[model]).run()
    steady.update(close("A", "B"))
    later = days(unshown + shown, **SHOWN | dict.fromkeys(["direct", "on"], 0 if form == "zero" else np.nan))
    later.iloc[:unshown] = days(1, **{DETOUR: np.nan}).iloc[0]
    steady.write("history.csv", long(later).dropna() if form == "absent" else later).run()
    assert paths(steady) == carrying(CLOSED) and steady.first_step()["node:A"] == 17
    steady.update(restore("A", "B"))
    assert paths(steady) == OPEN
    steady.write("history.csv", days(2, later.index[-1] + pd.Timedelta(days=1), **{DETOUR: np.nan})).run()
    assert paths(steady) == OPEN


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ({"far": 11}, {"round": 2, "far": 11}),
        ({"round": 0, "far": 13}, {"far": 13}),
        ({"direct": 4, "far": 7}, {"round": 6, "far": 7}),
        ({"far": 1}, {"round": 2, "far": 1}),
    ],
)
def test_the_forecast_follows_where_the_flow_really_went(shown, expected, steady):
    with_far(steady).set(reconcilers={"flowrec": {"lower": 0}, "bu": {}}).run()
    steady.update(close("A", "B"))
    steady.write("history.csv", days(2, **{"direct": 0, "on": 0, DETOUR: 5} | shown)).run()
    expected = expected | {DETOUR: 5, "side": 3, "lone": 7}
    assert paths(steady) == paths(steady, pair=("SeasonalNaive", "bu")) == expected
    assert steady.manifest["stranded"] == ({"path:direct": pytest.approx([10] * 3)} if shown == {"far": 1} else {})
    steady.update(close("E", "F", "other"), restore("E", "F", "back"))
    assert paths(steady) == expected
    steady.update(restore("A", "B"))
    assert paths(steady) == OPEN | {"far": 1}


def test_an_observed_detour_keeps_its_capacity_and_its_weekly_pattern(steady):
    week = np.resize([10.0, 20, 30, 10, 10, 10, 10], 56)
    with_far(steady).write("history.csv", flat(direct=week[:42], far=1))
    steady.set(reconcilers={"flowrec": {"lower": 0, "upper": {"edge:X->Y": 25}}}, levels=[80]).run()
    steady.update(close("A", "B"))
    steady.write("history.csv", days(14, direct=0, on=0, far=1 + week[42:], **{DETOUR: 5})).run()
    assert paths(steady).items() >= {"far": [11, 21, 25], "round": 2}.items()
    assert steady.manifest["stranded"] == {"path:direct": pytest.approx([0, 0, 6])}
    steady.update(restore("A", "B"))
    assert paths(steady) == OPEN | {"direct": [10, 20, 30], "far": 1}


@pytest.mark.parametrize("cell", [0, np.nan])
def test_a_path_with_no_detour_gets_its_flow_back_after_months(cell, steady):
    steady.write("history.csv", flat(**{"edge:E->F": 11})).run()
    steady.update(close("E", "F"), close("A", "B", "other"))
    steady.write("history.csv", days(100, lone=cell, direct=0, round=12, on=0, **{"edge:E->F": cell})).run()
    assert paths(steady) == {"round": 12, "side": 3}
    steady.update(restore("E", "F", mode="exact"), restore("A", "B", "back", mode="exact"))
    assert paths(steady) == OPEN | {"lone": 8}


def test_a_measured_aggregate_moves_with_its_paths(steady):
    steady.write("history.csv", flat(**{"node:C": 5 + 20})).run()
    steady.update(close("A", "B"))
    steady.write("history.csv", days(3, **SHOWN, **{"node:C": 20 + 20})).run()
    assert steady.forecast(pair=("SeasonalNaive", "base")).loc["node:C"].tolist() == pytest.approx([40] * 3)


@MODELS
@pytest.mark.parametrize("date", [{}, {"effective": NEXT}])
@pytest.mark.parametrize("cell", [0, np.nan])
def test_a_closure_that_is_filed_late_is_right_at_once(model, date, cell, steady):
    steady.set(models=[model]).write("history.csv", pd.concat([flat(), days(3, round=cell, direct=12)])).run()
    steady.update(close("C", "B", **date))
    assert paths(steady) == carrying(OPEN | {"direct": 12, "round": 0})
    steady.update(restore("C", "B"))
    assert paths(steady) == OPEN


def test_a_feed_that_stays_empty_after_a_restore_does_not_double_the_flow(steady):
    steady.run()
    steady.update(close("A", "B"), restore("A", "B", effective="2024-02-14"))
    steady.write("history.csv", days(5, **SHOWN | {"direct": np.nan, "on": np.nan})).run()
    assert paths(steady) == OPEN


@pytest.mark.parametrize("detour", [DETOUR, "A>X>Y>D"])
def test_history_may_name_any_detour_of_a_planned_closure(detour, steady):
    with_far(steady).write("edges.csv", "source,target\nY,D\n").set(
        network={"paths": "paths.csv", "edges": "edges.csv"}
    ).run()
    steady.update(close("A", "B", effective="2024-02-16"))
    steady.write("history.csv", days(4, far=1)).run()
    steady.write("history.csv", days(1, "2024-02-16", direct=0, on=0, round=12, far=1, **{detour: 5})).run()
    assert paths(steady) == {"round": 12, "far": 1, detour: 5, "side": 3, "lone": 7}
    with pytest.raises(InputError, match="no series 'A>C', 'A>Z>D'"):
        steady.write("history.csv", days(1, **{"A>C": 1, "A>Z>D": 1})).run()


def test_a_restore_ends_one_closure_and_leaves_the_next_planned(steady):
    steady.run()
    steady.update(close("E", "F", effective="2024-02-14"), close("E", "F", "accident"), restore("E", "F"))
    assert paths(steady)["lone"] == [7, 7, 0] == (steady.run() and paths(steady)["lone"])
    steady.update(restore("E", "F", "called off"))
    assert paths(steady) == OPEN == (steady.run() and paths(steady))


@MODELS
@pytest.mark.parametrize(
    ("event", "later"),
    [
        (P8, flat(p8=21)),
        (P8 | {"effective": "2024-02-15"}, days(2, p8=21)),
        (P8, days(30, fg=21)),
        (P8, days(1, fg=21)),
    ],
)
def test_a_new_path_has_its_events_forecast_or_its_history_never_both(model, event, later, steady):
    steady.set(models=[model]).run()
    steady.update(event)
    if "fg" in later:
        steady.write("paths.csv", (steady.folder / "paths.csv").read_text() + "fg,F>G\n")
    steady.write("history.csv", later).run()
    assert paths(steady) == OPEN | {later.columns[-1]: 21}


def test_a_route_that_changes_its_id_keeps_its_history(steady):
    steady.run()
    steady.update(P8)
    steady.write("history.csv", days(7, p8=[21, 22, 23, 24, 25, 26, 27])).run()
    steady.write("paths.csv", (steady.folder / "paths.csv").read_text() + "fg,F>G\n")
    steady.write("history.csv", days(2, "2024-02-18", fg=[27, 21])).run()
    assert paths(steady) == OPEN | {"fg": [22, 23, 24]}


def test_a_second_path_on_a_route_is_not_taken_for_the_first(steady):
    steady.run()
    steady.update(P8 | {"source": "E", "target": "F", "paths": {"p8": ["E", "F"]}})
    steady.write("history.csv", days(1)).run()
    assert steady.first_step()["edge:E->F"] == 15


def test_a_new_path_that_is_closed_before_it_has_history_counts_once(steady):
    steady.run()
    steady.update(P8 | {"source": "E", "target": "G", "paths": {"p8": ["E", "G", "F"]}}, close("E", "G"))
    steady.write("history.csv", days(2, lone=22)).run()
    assert paths(steady) == OPEN | {"lone": 22}
    steady.update(restore("E", "G"))
    assert paths(steady) == OPEN | {"p8": 15}


def test_a_backfill_sees_only_what_had_been_filed(steady):
    steady.run("2024-02-01")
    steady.update(close("A", "B", effective=NEXT))
    steady.backfill("2024-02-10")
    assert paths(steady) == OPEN
    assert not steady.update(restore("A", "B", effective="2024-02-14")).rejected  # though the backfill stands
    steady.run()
    steady.backfill("2024-02-09")
    assert paths(steady, as_of="2024-02-09") == OPEN and paths(steady)["direct"] == [0, 0, 10]


@pytest.mark.parametrize("filed_in_time", [True, False])
def test_a_backtest_sees_the_events_known_then_and_is_scored_on_what_flowed(filed_in_time, steady):
    steady.set(backtest={"windows": 1}, levels=[80]).run()
    if not filed_in_time:
        steady.write("history.csv", days(1, round=0, direct=12)).run()
    steady.update(close("C", "B", effective=NEXT))
    scores = steady.write("history.csv", days(3, round=0, direct=12)).run()["scores"]
    assert scores[-1]["metrics"]["mae/path"] == pytest.approx(0 if filed_in_time else 4 / 5)


def test_finished_events_cost_a_night_nothing(steady, monkeypatch):
    steady.run()
    steady.update(*(kind("A", "B", f"{kind.__name__}{k}") for k in range(30) for kind in (close, restore)))
    for k in range(20):
        steady.update(override("lone", 7, k))
    steady.write("history.csv", days(3)).run()
    opened, read = [], Store.read
    monkeypatch.setattr(Store, "read", lambda store, name: opened.append(name) or read(store, name))
    monkeypatch.setattr(Routing, "apply", lambda *_: 1 / 0)
    assert steady.run()["events"] == [] and paths(steady) == OPEN
    assert len({name for name in opened if name.startswith("versions/")}) <= 2
    assert len(read_timeline(steady.store).known_at(all_versions(steady.store)[-1].cutoff).records) == 2


def test_a_second_closure_falls_back_to_the_shortest_detour(steady):
    with_far(steady).run()
    steady.update(close("A", "B"))
    steady.write("history.csv", days(2, **SHOWN | {"round": 2, "far": 11})).run()
    steady.update(close("C", "B", "second"))
    assert paths(steady) == {"far": 13, DETOUR: 5, "side": 3, "lone": 7}


def test_flow_that_had_no_route_takes_one_that_opens(steady):
    steady.run()
    steady.update(close("C", "B"), close("C", "D", "second"))
    steady.write("history.csv", days(3, round=0, direct=12, side=0)).run()
    steady.update(restore("C", "B"))
    assert paths(steady) == carrying(OPEN | {"side": 0, "C>B>D": 3})


def test_flow_that_stayed_away_is_told_from_a_weekly_pattern_and_from_noise(steady):
    rng, means = np.random.default_rng(4), {"direct": 100, "round": 400, "on": 50, "side": 30, "lone": 70}

    def noisy(frame):
        return frame.mul(np.where(frame.index.dayofweek < 5, 1, 0.3), axis=0).map(rng.poisson)

    steady.set(horizon=5).write("history.csv", noisy(flat(**means))).run()
    steady.update(close("A", "B"))
    steady.write("history.csv", noisy(days(21, **means | {"direct": 0, "on": 0}))).run()
    steady.update(restore("A", "B"))
    assert steady.forecast().mean(axis=1)[["path:direct", "path:round"]].tolist() == pytest.approx([100, 400], abs=15)


def test_a_closure_and_its_restore_that_are_both_filed_late(steady):
    steady.write("history.csv", pd.concat([flat(), days(5, direct=0, on=0, round=12)])).run()
    steady.update(close("A", "B"), restore("A", "B"))
    assert paths(steady) == OPEN == (steady.run() and paths(steady))


def test_events_keep_their_dates_if_the_history_is_cut_by_mistake(steady):
    whole = pd.concat([flat(), days(5, **SHOWN), days(1, "2024-02-17")])
    steady.set(history={"file": "history.csv", "replace": True}).run()
    steady.update(close("A", "B"))
    steady.write("history.csv", whole[:-1]).run()
    steady.update(restore("A", "B"))
    for part in (whole[:30], whole, whole):
        steady.write("history.csv", part).run()
    assert paths(steady) == OPEN


@pytest.mark.parametrize("reconciler", [{"method": "bu"}, {"method": "flowrec", "lower": 0, "fixed": ["round"]}])
def test_a_restore_after_an_override_of_the_detour(reconciler, steady):
    steady.set(reconcilers={"only": reconciler}).run()
    for event in (close("A", "B"), override("round", 6), restore("A", "B", mode="exact")):
        assert not steady.update(event).rejected
    assert steady.first_step()["path:round"] == 0 and steady.first_step()["path:direct"] >= 10


def test_a_baseline_that_learns_from_past_flows_is_routed_as_it_is(project):
    project.set(reconcilers=["erm"]).run()
    before = paths(project)
    project.update(close("A", "B"))
    assert project.run() and paths(project)["lone"] == before["lone"] and paths(project)[DETOUR] == before["on"]


def test_a_new_edge_keeps_its_forecast_under_a_later_path(steady):
    steady.run()
    steady.update(P8, P8 | {"id": 2, "source": "G", "target": "H", "paths": {"p9": ["F", "G", "H"]}, "forecast": 10})
    steady.write("history.csv", days(3, p9=10)).run()
    assert paths(steady) == OPEN | {"p8": 15, "p9": 10}


def test_a_measured_node_does_not_count_a_new_path_again(steady):
    steady.set(models=["Naive"]).write("history.csv", flat(**{"node:F": 7})).run()
    steady.update(P8)
    steady.write("history.csv", days(3, **{"node:F": 22})).run()
    assert paths(steady) == OPEN | {"p8": 15}


def test_an_override_follows_a_new_path_to_its_lasting_id(steady):
    steady.set(reconcilers=["bu"]).run()
    steady.update(P8 | {"capacity": 25}, override("p8", 30, ds="2024-02-14"))
    assert paths(steady) == OPEN | {"p8": [15, 15, 25]}
    steady.write("paths.csv", (steady.folder / "paths.csv").read_text() + "fg,F>G\n")
    steady.write("history.csv", days(1, fg=15)).run()
    assert paths(steady) == OPEN | {"fg": [15, 25, 15]}


@pytest.mark.parametrize("hours", [3, 8])
def test_a_path_that_opens_at_night_is_not_taken_for_unused(hours, steady):
    times = pd.date_range("2024-03-20", periods=240 + hours, freq="h", name="ds")
    rows = pd.DataFrame(OPEN | {"p8": 15}, index=times).mul(times.hour >= 6, axis=0)
    steady.write("history.csv", rows[:240].drop(columns="p8")).set(freq="h", season=24, horizon=10).run()
    steady.update(P8)
    steady.write("history.csv", rows[240:]).run()
    assert paths(steady)["p8"] == 15


def test_a_pair_that_falls_silent_while_the_rest_flows_gets_its_demand_back(steady):
    steady.run()
    steady.update(close("A", "B"))
    steady.write("history.csv", days(7, direct=0, round=0, on=0)).run()
    steady.update(restore("A", "B"))
    assert steady.run() and steady.first_step()["path:direct"] == 10
