"""Closures and new edges over many nights: a flow counts once, however the history shows it.

Tests of what is estimated, such as a share or the start of a closure, use constant flows, where the estimate is exact.
"""

import numpy as np
import pandas as pd
import pytest

from flowrec.errors import InputError
from flowrec.tasks.events.ledger import read_timeline
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import all_versions
from flowrec.updates.routing import Routing
from tests.noisy import (
    DEMAND,
    DETOUR,
    PAST,
    ahead,
    assert_flows,
    metered,
    next_days,
    path_flows,
    published,
    without_a_to_b,
)
from tests.projects import NEXT, close, days, flat, long, override, restore

SHOWN = {"direct": 0, "on": 0, "round": 12, DETOUR: 5}
OPEN = {"direct": 10, "on": 5, "round": 2, "side": 3, "lone": 7}
P8 = {"id": "new", "type": "add_edge", "source": "F", "target": "G", "paths": {"p8": ["F", "G"]}, "forecast": 15}
MODELS = pytest.mark.parametrize("model", ["Naive", "SeasonalNaive"])


@pytest.fixture
def constant(tmp_path):
    return published(tmp_path, "flat")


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


@pytest.mark.parametrize("form", ["zero", "empty", "absent"])
@pytest.mark.parametrize(("unshown", "shown"), [(0, 1), (3, 0), (2, 3), (0, 20)])
def test_a_closure_counts_once_and_is_undone(form, unshown, shown, tmp_path):
    """The history shows the closure only after `unshown` days. The forecasts of both models are checked."""
    project = published(tmp_path, models=["SeasonalNaive", "Naive"], combinations=[])
    project.update(close("A", "B"))
    nights = unshown + shown
    delivered = without_a_to_b(next_days(nights), on_days=slice(unshown, None))
    delivered.iloc[:unshown, delivered.columns.get_loc(DETOUR)] = np.nan
    if form != "zero":
        delivered.loc[delivered.index[unshown:], ["direct", "on"]] = np.nan
    project.write("history.csv", long(delivered).dropna() if form == "absent" else delivered).run()
    assert_flows(project, without_a_to_b(ahead(nights)))
    assert_flows(project, without_a_to_b(next_days(nights).iloc[[-1] * 3]), pair=("Naive", "flowrec"))

    project.update(restore("A", "B"))
    assert_demand_is_back(path_flows(project), ahead(nights))
    project.write("history.csv", next_days(nights + 2)[-2:].assign(**{DETOUR: np.nan})).run()
    assert_demand_is_back(path_flows(project), ahead(nights + 2))
    assert_flows(project, next_days(nights + 2).iloc[[-1] * 3], pair=("Naive", "flowrec"))


def assert_demand_is_back(actual, demand):
    """Only the total from A to B was seen during the closure. `direct` gets about a third of it, as before."""
    assert actual[["on", "side", "lone"]].to_numpy() == pytest.approx(demand[["on", "side", "lone"]].to_numpy())
    assert not np.any(actual.get(DETOUR, 0))
    total = (demand["direct"] + demand["round"]).to_numpy()
    assert (actual["direct"] + actual["round"]).to_numpy() == pytest.approx(total)
    assert actual["direct"].to_numpy() / total == pytest.approx([1 / 3] * 3, abs=0.12)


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


def test_a_measured_aggregate_moves_with_its_paths(tmp_path):
    project = published(tmp_path, "metered")
    project.update(close("A", "B"))
    meters = metered(without_a_to_b(DEMAND))
    project.write("history.csv", meters[len(PAST) : len(PAST) + 6]).run()
    base = project.forecast(pair=("SeasonalNaive", "base"))
    assert base.loc["node:C"].tolist() == pytest.approx(ahead(6, meters)["node:C"])


@MODELS
@pytest.mark.parametrize("date", [{}, {"effective": NEXT}])
@pytest.mark.parametrize("cell", [0, np.nan])
def test_a_closure_that_is_filed_late_is_right_at_once(model, date, cell, steady):
    steady.set(models=[model]).write("history.csv", pd.concat([flat(), days(3, round=cell, direct=12)])).run()
    steady.update(close("C", "B", **date))
    assert paths(steady) == carrying(OPEN | {"direct": 12, "round": 0})
    steady.update(restore("C", "B"))
    assert paths(steady) == OPEN


def test_a_feed_that_stays_empty_after_a_restore_does_not_double_the_flow(constant):
    constant.update(close("A", "B"), restore("A", "B", effective="2024-02-14"))
    constant.write("history.csv", days(5, **SHOWN | {"direct": np.nan, "on": np.nan})).run()
    assert paths(constant) == OPEN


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


def test_a_restore_ends_one_closure_and_leaves_the_next_planned(noisy):
    noisy.update(close("A", "B", effective="2024-02-14"), close("A", "B", "accident"), restore("A", "B"))
    assert_flows(noisy, without_a_to_b(ahead(), on_days=[2]))
    noisy.run()
    assert_flows(noisy, without_a_to_b(ahead(), on_days=[2]))
    noisy.update(restore("A", "B", "called off"))
    assert_flows(noisy, ahead())
    noisy.run()
    assert_flows(noisy, ahead())


@pytest.mark.parametrize(
    ("event", "later"),
    [
        (P8, flat(p8=21)),
        (P8 | {"effective": "2024-02-15"}, days(2, p8=21)),
        (P8, days(30, fg=21)),
        (P8, days(1, fg=21)),
    ],
)
def test_a_new_path_has_its_events_forecast_or_its_history_never_both(event, later, tmp_path):
    project = published(tmp_path, "flat", models=["SeasonalNaive", "Naive"], combinations=[])
    project.update(event)
    if "fg" in later:
        project.write("paths.csv", (project.folder / "paths.csv").read_text() + "fg,F>G\n")
    project.write("history.csv", later).run()
    assert paths(project) == paths(project, pair=("Naive", "flowrec")) == OPEN | {later.columns[-1]: 21}


def test_a_route_that_changes_its_id_keeps_its_history(constant):
    constant.update(P8)
    constant.write("history.csv", days(7, p8=[21, 22, 23, 24, 25, 26, 27])).run()
    constant.write("paths.csv", (constant.folder / "paths.csv").read_text() + "fg,F>G\n")
    constant.write("history.csv", days(2, "2024-02-18", fg=[27, 21])).run()
    assert paths(constant) == OPEN | {"fg": [22, 23, 24]}


def test_a_second_path_on_a_route_is_not_taken_for_the_first(noisy):
    noisy.update(P8 | {"source": "E", "target": "F", "paths": {"p8": ["E", "F"]}, "forecast": [300, 310, 320]})
    noisy.write("history.csv", next_days(1)).run()
    gain = ([310, 320, 320] - ahead(1)["lone"]) / 2
    assert_flows(noisy, ahead(1).assign(lone=ahead(1)["lone"] + gain, p8=gain))


def test_a_new_path_that_is_closed_before_it_has_history_counts_once(constant):
    constant.update(P8 | {"source": "E", "target": "G", "paths": {"p8": ["E", "G", "F"]}}, close("E", "G"))
    constant.write("history.csv", days(2, lone=22)).run()
    assert paths(constant) == OPEN | {"lone": 22}
    constant.update(restore("E", "G"))
    assert paths(constant) == OPEN | {"p8": 15}


def test_a_backfill_sees_only_what_had_been_filed(project):
    project.write("history.csv", PAST).run("2024-02-01")
    project.update(close("A", "B", effective=NEXT))
    project.backfill("2024-02-10")
    assert_flows(project, ahead(-1))
    assert not project.update(restore("A", "B", effective="2024-02-14")).rejected  # though the backfill stands
    assert_flows(project, without_a_to_b(ahead(-1), on_days=[1, 2]))
    project.run()
    project.backfill("2024-02-09")
    assert_flows(project, ahead(-2), as_of="2024-02-09")
    assert_flows(project, without_a_to_b(ahead(), on_days=[0, 1]))


@pytest.mark.parametrize("filed_in_time", [True, False])
def test_a_backtest_sees_the_events_known_then_and_is_scored_on_what_flowed(filed_in_time, tmp_path):
    def without_c_to_b(flows):
        return flows.assign(direct=flows["direct"] + flows["round"], round=0)

    project = published(tmp_path, backtest={"windows": 1}, levels=[80])
    flowed = without_c_to_b(next_days(3))
    if not filed_in_time:
        project.write("history.csv", flowed[:1]).run()
    project.update(close("C", "B", effective=NEXT))
    scores = project.write("history.csv", flowed).run()["scores"]
    forecast = without_c_to_b(ahead()) if filed_in_time else ahead()
    assert scores[-1]["metrics"]["mae/path"] == pytest.approx((forecast - flowed).abs().to_numpy().mean())


def test_finished_events_cost_a_night_nothing(constant, monkeypatch):
    constant.update(*(kind("A", "B", f"{kind.__name__}{k}") for k in range(30) for kind in (close, restore)))
    for k in range(20):
        constant.update(override("lone", 7, k))
    constant.write("history.csv", days(3)).run()
    opened, read = [], Store.read
    monkeypatch.setattr(Store, "read", lambda store, name: opened.append(name) or read(store, name))
    monkeypatch.setattr(Routing, "apply", lambda *_: 1 / 0)
    assert constant.run()["events"] == [] and paths(constant) == OPEN
    assert len({name for name in opened if name.startswith("versions/")}) <= 2
    assert len(read_timeline(constant.store).known_at(all_versions(constant.store)[-1].cutoff).events) == 2


def test_a_second_closure_falls_back_to_the_shortest_detour(steady):
    with_far(steady).run()
    steady.update(close("A", "B"))
    steady.write("history.csv", days(2, **SHOWN | {"round": 2, "far": 11})).run()
    steady.update(close("C", "B", "second"))
    assert paths(steady) == {"far": 13, DETOUR: 5, "side": 3, "lone": 7}


def test_flow_that_had_no_route_takes_one_that_opens(constant):
    constant.update(close("C", "B"), close("C", "D", "second"))
    constant.write("history.csv", days(3, round=0, direct=12, side=0)).run()
    constant.update(restore("C", "B"))
    assert paths(constant) == carrying(OPEN | {"side": 0, "C>B>D": 3})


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


def test_a_new_edge_keeps_its_forecast_under_a_later_path(noisy):
    onward = P8 | {"id": 2, "source": "G", "target": "H", "paths": {"p9": ["F", "G", "H"]}, "forecast": 10}
    noisy.update(P8, onward)
    noisy.write("history.csv", next_days(7).assign(p9=[11, 12, 13, 14, 15, 16, 17])).run()
    assert_flows(noisy, ahead(7).assign(p8=15, p9=[11, 12, 13]))


def test_a_measured_node_does_not_count_a_new_path_again(steady):
    steady.set(models=["Naive"]).write("history.csv", flat(**{"node:F": 7})).run()
    steady.update(P8)
    steady.write("history.csv", days(3, **{"node:F": 22})).run()
    assert paths(steady) == OPEN | {"p8": 15}


def test_an_override_follows_a_new_path_to_its_lasting_id(tmp_path):
    project = published(tmp_path, "flat", reconcilers=["bu"])
    project.update(P8 | {"capacity": 25}, override("p8", 30, ds="2024-02-14"))
    assert paths(project) == OPEN | {"p8": [15, 15, 25]}
    project.write("paths.csv", (project.folder / "paths.csv").read_text() + "fg,F>G\n")
    project.write("history.csv", days(1, fg=15)).run()
    assert paths(project) == OPEN | {"fg": [15, 25, 15]}


@pytest.mark.parametrize("hours", [3, 8])
def test_a_path_that_opens_at_night_is_not_taken_for_unused(hours, steady):
    times = pd.date_range("2024-03-20", periods=240 + hours, freq="h", name="ds")
    rows = pd.DataFrame(OPEN | {"p8": 15}, index=times).mul(times.hour >= 6, axis=0)
    steady.write("history.csv", rows[:240].drop(columns="p8")).set(freq="h", season=24, horizon=10).run()
    steady.update(P8)
    steady.write("history.csv", rows[240:]).run()
    assert paths(steady)["p8"] == 15


def test_a_pair_that_falls_silent_while_the_rest_flows_gets_its_demand_back(noisy):
    noisy.update(close("A", "B"))
    noisy.write("history.csv", next_days(7).assign(direct=0, round=0, on=0)).run()
    noisy.update(restore("A", "B"))
    noisy.run()
    week_before_closure = ahead()[["direct", "on"]]
    assert_flows(noisy, ahead(7).assign(round=0, **week_before_closure.to_dict("list")))
