"""An update, a preview and a rerun give one forecast: the replay of the events that count.

`FLOWREC_SEEDS` sets how many random stories each configuration lives through.
"""

import os
import random

import pandas as pd
import pytest

from flowrec.tasks.export.frame import find_version
from flowrec.tasks.publish.rollback import rollback
from flowrec.tasks.views.whatif import what_if
from flowrec.updates.engine import LiveState
from tests.noisy import (
    DETOUR,
    HISTORIES,
    PAST,
    ahead,
    assert_flows,
    least_squares,
    metered,
    next_days,
    published,
    revoke,
    without_a_to_b,
)
from tests.projects import NEXT, close, override, restore
from tests.releases.archives import unpack_project

CAPACITIES = {"lower": 0, "upper": {"edge:C->B": 110, "edge:C->D": 210}}
CONFIGURATIONS = {
    "capacities": {"reconcilers": {"flowrec": CAPACITIES}},
    "constraint": {"reconcilers": {"flowrec": {"lower": 0, "weights": "structural", "constraints": "dock.csv"}}},
    "integer": {"reconcilers": {"flowrec": CAPACITIES | {"integer": True}}},
    "l1": {"reconcilers": {"flowrec": {"lower": 0, "loss": "l1"}}},
    "huber": {"reconcilers": {"flowrec": {"loss": "huber:5", "fixed": ["side"]}}},
    "weeks": {"temporal": ["W"], "horizon": 7},
    "bu": {"reconcilers": ["bu"]},
    "bu within limits": {"reconcilers": {"bu": {}, "flowrec": {"lower": 0, "upper": {"edge:C->D": 400}}}},
    "mint": {"reconcilers": {"mint": {"estimator": "wls_var"}}},
    "erm": {"reconcilers": ["erm"]},
}
EDGES = [("A", "B"), ("A", "B"), ("C", "B"), ("C", "D"), ("B", "D"), ("E", "F")]
NEW_ROUTES = [["A", "D"], ["F", "G"], ["E", "F", "G"], ["A", "E", "B"], ["C", "D"]]
SERIES = ["lone", "round", "side", "direct", "node:C", "edge:C->D", "node:A", DETOUR]


class Story:
    """Files random events with a project, and keeps those that it accepts."""

    def __init__(self, project, seed):
        self.project = project
        self.random = random.Random(seed)
        self.first_day = pd.Timestamp(NEXT)
        self.accepted = []
        self.count = 0
        self.closed = []
        self.series = list(SERIES)
        self.needs_refit = False

    def day(self, last_step=2):
        return str((self.first_day + pd.Timedelta(days=self.random.randint(0, last_step))).date())

    def event(self):
        self.count += 1
        makers = [self.closure, self.closure, self.forecast, self.forecast, self.new_edge]
        if self.closed:
            makers += [self.restore, self.restore]
        event = self.random.choice(makers)() | {"id": f"e{self.count}"}
        if event["type"] != "forecast" and self.random.random() < 0.4:
            event["effective"] = self.day(last_step=3)
        if self.random.random() < 0.2:
            event["mode"] = "exact"
        return event

    def closure(self):
        source, target = self.random.choice(EDGES)
        place = self.random.choice([{"source": source, "target": target}] * 5 + [{"node": "B"}])
        self.closed.append(place)
        return {"type": "remove_node" if "node" in place else "remove_edge", **place}

    def restore(self):
        place = self.closed.pop(self.random.randrange(len(self.closed)))
        return {"type": "restore_node" if "node" in place else "restore_edge", **place}

    def forecast(self):
        return override(self.random.choice(self.series), self.random.randint(0, 250), ds=self.day())

    def new_edge(self):
        nodes = self.random.choice(NEW_ROUTES)
        name = f"new{self.count}"
        self.series.append(name)
        edge = {"source": nodes[-2], "target": nodes[-1], "capacity": self.random.choice([None, 150])}
        return {"type": "add_edge", **edge, "paths": {name: nodes}, "forecast": self.random.uniform(20, 200)}

    def file(self, events):
        """Previews the events and applies them, which must agree. Returns those that were accepted."""
        preview = what_if(self.project.config, events)
        version = self.project.update(*events).version
        pd.testing.assert_frame_equal(self.project.export(), preview.forecast)
        self.needs_refit |= any("refitted" in warning for warning in preview.warnings)
        ids = {record["id"] for record in version.events} if version else set()
        return [event for event in events if event["id"] in ids]

    def add_events(self):
        self.accepted += self.file([self.event() for _ in range(self.random.randint(1, 2))])

    def add_and_revoke(self):
        """Other events may come between an event and its revoke."""
        for event in self.file([self.event()]):
            if self.random.random() < 0.5:
                self.add_events()
            assert self.file([revoke(event["id"], f"no {event['id']}")])

    def add_and_roll_back(self):
        number = find_version(self.project.config).number
        self.file([self.event(), self.event()])
        rollback(self.project.config, number)

    def go_on(self):
        self.random.choice([*[self.add_events] * 4, self.add_and_revoke, self.add_and_roll_back])()

    def pass_two_nights(self):
        flows = next_days(2)
        if {"source": "A", "target": "B"} in self.closed and self.project.first_step()["edge:A->B"] == 0:
            flows = without_a_to_b(flows)
        self.project.write("history.csv", metered(flows)).run()
        self.first_day += pd.Timedelta(days=2)
        self.needs_refit = False


def assert_same_forecast(actual, expected):
    """The sums of a solver's steps may differ in their last digits."""
    pd.testing.assert_frame_equal(actual, expected, atol=1e-6, rtol=1e-8)


def assert_rerun_agrees(project):
    updated = project.forecast()
    stranded = project.manifest["stranded"]
    reconciler = project.manifest["reconciler"]
    manifest = project.run()
    assert find_version(project.config).kind == "nightly"
    if manifest["reconciler"] == reconciler:
        assert_same_forecast(project.forecast(), updated)
        assert manifest["stranded"] == {path: pytest.approx(amounts, abs=1e-6) for path, amounts in stranded.items()}


@pytest.mark.parametrize("seed", range(int(os.environ.get("FLOWREC_SEEDS", "1"))))
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_random_events_give_one_forecast_however_they_are_applied(name, seed, tmp_path):
    story = Story(published(tmp_path / "told", "metered", **CONFIGURATIONS[name]), f"{name} {seed}")
    untouched = published(tmp_path / "untouched", "metered", **CONFIGURATIONS[name])
    for _ in range(5):
        story.go_on()
        all_at_once = what_if(untouched.config, story.accepted).forecast
        assert_same_forecast(
            story.project.forecast(), all_at_once.pivot(index="unique_id", columns="ds", values="forecast")
        )
    assert_rerun_agrees(story.project)

    story.pass_two_nights()
    story.go_on()
    story.go_on()
    if not story.needs_refit:
        assert_rerun_agrees(story.project)


@pytest.fixture
def with_meters(tmp_path):
    return published(tmp_path, "metered")


def reconciled_with_meters(**other_forecasts):
    meters = ahead(flows=HISTORIES["metered"])[["node:C", "edge:E->F"]]
    return least_squares(ahead(), **meters.to_dict("series") | other_forecasts)


def test_a_local_closure_moves_the_reconciled_flows_in_the_update_and_in_the_next_run(with_meters):
    expected = without_a_to_b(reconciled_with_meters())
    with_meters.update(close("A", "B"))
    assert_flows(with_meters, expected)
    with_meters.run()
    assert_flows(with_meters, expected)


def test_an_exact_closure_finds_the_optimum_of_the_changed_network(with_meters):
    routed = without_a_to_b(ahead()).drop(columns=["direct", "on"])
    meters = ahead(flows=HISTORIES["metered"])
    through_c = meters["node:C"] + ahead()["direct"] + ahead()["on"]
    expected = least_squares(routed, **{"node:C": through_c, "edge:E->F": meters["edge:E->F"]})
    with_meters.update(close("A", "B", mode="exact"))
    assert_flows(with_meters, expected)
    with_meters.run()
    assert_flows(with_meters, expected)


@pytest.mark.parametrize("order", [1, -1])
def test_a_forecast_that_a_closure_does_not_touch_is_reconciled_before_it_whenever_it_is_filed(order, with_meters):
    for event in [close("A", "B"), override("side", 200)][::order]:
        with_meters.update(event)
    side = [200, *ahead()["side"][1:]]
    assert_flows(with_meters, without_a_to_b(reconciled_with_meters(**{"path:side": side})))


def test_a_forecast_of_a_detour_is_meant_for_the_changed_network(tmp_path):
    project = published(tmp_path, reconcilers=["bu"])
    project.update(close("A", "B"))
    project.update(override("round", 77))
    expected = without_a_to_b(ahead())
    expected.loc[NEXT, "round"] = 77
    assert_flows(project, expected)


def test_an_integer_forecast_does_not_depend_on_how_its_events_were_split(tmp_path):
    """These have several optima, and a solve keeps the one that is nearest to where it starts."""
    project = published(tmp_path, "metered", reconcilers={"flowrec": {"lower": 0, "integer": True}})
    for series, value in {"node:E": 291, "edge:C->D": 32, "node:F": 60}.items():
        project.update(override(series, value, id=series))
    assert_rerun_agrees(project)


def test_a_replay_that_the_engine_keeps_is_reported_as_kept(tmp_path):
    """Under ℓ1 the meter is outvoted by its paths, however far above them it reads."""
    project = published(tmp_path, "metered", **CONFIGURATIONS["l1"])
    for value in (1000, 2000):
        project.update(override("node:C", value, id=value))
        assert project.manifest["actions"][0]["action"] == "kept"
    assert_flows(project, ahead())


def test_revoking_an_event_leaves_a_closure_local(with_meters):
    for event in (close("A", "B"), override("round", 5), revoke("override")):
        with_meters.update(event)
    assert_flows(with_meters, without_a_to_b(reconciled_with_meters()))


def test_a_closure_that_is_called_off_leaves_the_others_as_they_were(with_meters):
    for event in (close("A", "B"), close("C", "D", "other", mode="exact"), restore("C", "D")):
        with_meters.update(event)
    assert_flows(with_meters, without_a_to_b(reconciled_with_meters()))


def test_a_new_edge_shortens_a_detour_in_the_update_as_in_the_next_run(tmp_path):
    project = published(tmp_path)
    project.update(close("A", "B"))
    project.update(
        {"id": "new", "type": "add_edge", "source": "A", "target": "D", "paths": {"p8": ["A", "D"]}, "forecast": 9}
    )
    expected = without_a_to_b(ahead()).rename(columns={DETOUR: "p8"})
    expected["p8"] += 9
    assert_flows(project, expected)
    assert_rerun_agrees(project)


def test_a_new_path_on_the_route_of_an_unused_one_is_that_path_at_once(project):
    project.write("history.csv", PAST.assign(lone=0)).run()
    project.update(
        {"id": "new", "type": "add_edge", "source": "E", "target": "F", "paths": {"p8": ["E", "F"]}, "forecast": 9}
    )
    assert_flows(project, ahead().assign(lone=9))
    assert_rerun_agrees(project)


def test_an_update_follows_the_shares_that_its_run_observed(tmp_path):
    project = published(tmp_path, "metered")
    project.update(close("A", "B"))
    half_stayed_away = without_a_to_b(next_days(8)).assign(**{DETOUR: 0})
    project.write("history.csv", metered(half_stayed_away)).run()
    project.update(override("lone", 70, ds="2024-02-21"))
    assert list(project.manifest["stranded"]) == ["path:on"]
    assert_rerun_agrees(project)


@pytest.mark.parametrize(("release", "name"), [("e7c20c7", "noisy"), ("a9ef29a", "routes")])
def test_a_revoke_in_a_released_store_moves_nothing_else(release, name, tmp_path):
    project = unpack_project(release, name, tmp_path)
    assert not project.update(close("C", "D", "newer")).rejected
    updated = project.forecast()
    assert not project.update(close("C", "B", "slip"), revoke("slip", "sorry")).rejected
    assert_same_forecast(project.forecast(), updated)


def test_a_local_closure_on_a_replayed_forecast_solves_nothing(with_meters, monkeypatch):
    with_meters.update(override("lone", 70), close("E", "F", "first", mode="exact", effective="2024-02-14"))
    with_meters.run()
    monkeypatch.setattr(LiveState, "solve", lambda *_, **__: pytest.fail("it solved"))
    assert with_meters.update(close("A", "B")).version


def test_a_long_stream_with_bad_events_in_it_shares_its_solves(with_meters, monkeypatch):
    solves = []
    solve = LiveState.solve
    monkeypatch.setattr(LiveState, "solve", lambda *given, **named: solves.append(1) or solve(*given, **named))
    for file in range(30):
        events = [
            close("A", "B", mode="exact"),
            override("round", file),
            override("nowhere", 1),
            override("lone", file),
        ]
        events += [restore("A", "B"), revoke(f"{file}-3")]
        with_meters.deliver(
            *(event | {"id": f"{file}-{row}"} for row, event in enumerate(events)), name=f"{file}.jsonl"
        )
    assert len(with_meters.update().rejected) == 30
    assert len(solves) <= 3


def test_an_event_that_no_forecast_can_meet_is_set_aside_alone(tmp_path):
    project = published(tmp_path, reconcilers={"flowrec": {"fixed": ["lone"], "upper": {"edge:E->F": 400}}})
    events = [override("lone", 80, "good"), override("lone", 500, "too much", "2024-02-13"), close("A", "B")]
    receipt = project.update(*events)
    assert [line.event.id for line in receipt.rejected] == ["too much"]
    expected = without_a_to_b(ahead())
    expected.loc[NEXT, "lone"] = 80
    assert_flows(project, expected)
