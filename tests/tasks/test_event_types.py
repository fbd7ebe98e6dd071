"""An event's keys, its stored form, and what it takes to add a type."""

from dataclasses import dataclass

import pytest

from flowrec.tasks.events.changes import BaseChange, Change
from flowrec.tasks.events.event import Event
from flowrec.tasks.events.event_types import EVENT_TYPES
from flowrec.tasks.events.ledger import ledger, read_timeline
from flowrec.tasks.ingest.formats.event_schema import Amount, Name, Period
from flowrec.tasks.store.versions import all_versions
from flowrec.tasks.views.whatif import what_if
from tests.noisy import PAST, ahead, assert_flows, next_days, published, revoke, without_a_to_b
from tests.projects import NEXT, close, override, restore


@pytest.fixture
def project(tmp_path):
    return published(tmp_path)


class Sellout(Event):
    """A type that reuses a change: one series carries nothing in one period."""

    series: Name
    ds: Period

    def change(self, filing, horizon):
        return BaseChange(self.id, self.series, self.ds, 0.0) if self.ds in horizon else None


@dataclass(frozen=True)
class Scaling(Change):
    id: str
    path: str
    factor: float
    start: int

    @property
    def event_ids(self):
        return [self.id]

    def steps(self, context):
        return context.horizon.periods >= self.start

    def apply(self, routing, context):
        slot = routing.topology.slot(f"path:{self.path}")
        gain = (self.factor - 1) * self.steps(context)
        routing.shift(
            routing.topology.slots_of_path(slot), gain * routing.sheet.base[slot], gain * routing.sheet.values[slot]
        )
        return True


class Scale(Event):
    """A type with a change of its own: one path carries a multiple of its flow."""

    path: Name
    factor: Amount

    def change(self, filing, horizon):
        return Scaling(self.id, self.path, self.factor, self.start(filing))


def test_a_new_type_is_one_class_and_one_line(tmp_path, monkeypatch):
    monkeypatch.setitem(EVENT_TYPES, "sellout", Sellout)
    project = published(tmp_path, reconcilers=["bu"])
    event = {"id": "gone", "type": "sellout", "series": "lone", "ds": "2024-02-14"}

    project.update(event)
    assert_flows(project, ahead().assign(lone=ahead()["lone"] * [1, 1, 0]))
    assert project.update(event).repeats == ["gone"]

    project.write("history.csv", next_days(1)).run()
    assert_flows(project, ahead(1).assign(lone=ahead(1)["lone"] * [1, 0, 1]))

    project.update(revoke("gone"))
    assert_flows(project, ahead(1))


def test_a_new_type_may_bring_a_rule_of_its_own(project, monkeypatch):
    monkeypatch.setitem(EVENT_TYPES, "scale", Scale)
    event = {"id": "double", "type": "scale", "path": "direct", "factor": 2, "effective": "2024-02-13"}
    expected = without_a_to_b(ahead().assign(direct=ahead()["direct"] * [1, 2, 2]))

    project.update(event, close("A", "B"))
    assert_flows(project, expected)

    assert project.run()["events"] == ["double", "close"]
    assert_flows(project, expected)


def test_the_stored_form_of_each_type(project):
    new_edge = {"id": 3, "type": "add_edge", "source": "F", "target": "G", "paths": {"p8": ["F", "G"]}, "forecast": 1}
    events = project.update(override("lone", 5, 1), close("A", "B", 2, effective=NEXT), new_edge, revoke(1, 4))
    cutoff = events.version.cutoff
    stored = project.store.read_json("versions/00000002.json")["events"]
    assert all(record.pop("arrived") > 0 and record.pop("filed") == cutoff for record in stored)
    assert all(record.pop("mode") == "local" for record in stored)
    assert stored == [
        {"id": "1", "type": "forecast", "series": "lone", "ds": cutoff + 1, "value": 5},
        close("A", "B", "2", effective=cutoff + 1, created={"A>C>D": ["A", "C", "D"]}),
        new_edge | {"id": "3", "twins": [], "created": {"p8": ["F", "G"]}},
        revoke("1", "4"),
    ]


@pytest.mark.parametrize(
    ("note", "kept"), [("the bridge is down", "the bridge is down"), ({"ticket": 7}, '{"ticket": 7}')]
)
def test_an_event_keeps_its_note_and_its_author(note, kept, project):
    project.update(close("A", "B", note=note, author="Ada"))
    (filed,) = ledger(all_versions(project.store))
    assert (filed.event.note, filed.event.author) == (kept, "Ada")


@pytest.mark.parametrize("first", [{}, {"note": "at first", "author": "Ada"}])
def test_remarks_do_not_make_a_repeat_another_event(first, project):
    """A release dropped the note, so its stored events have none."""
    project.update(close("A", "B", **first))
    receipt = project.update(close("A", "B", note="once more", author="Bo"))
    assert receipt.repeats == ["close"]
    assert not receipt.rejected


def test_remarks_do_not_change_the_timelines_key(tmp_path):
    def key(name, event):
        project = published(tmp_path / name)
        project.update(event)
        return read_timeline(project.store).content_key

    plain = key("plain", close("A", "B"))
    assert key("remarks", close("A", "B", note="why", author="Ada")) == plain
    assert key("exact", close("A", "B", mode="exact")) != plain


@pytest.mark.parametrize(
    ("event", "key"),
    [(override("lone", 5, "it", effective=NEXT), "effective"), (revoke("close", "it") | {"mode": "exact"}, "mode")],
)
def test_a_key_that_is_ignored_draws_a_warning(event, key, project):
    project.update(close("A", "B"))

    (previewed,) = what_if(project.config, [event]).warnings
    assert previewed.startswith(f"`{key}` is ignored in the event 'it'")

    assert not project.update(event).rejected
    assert project.manifest["warnings"] == [previewed]


def test_keys_that_count_draw_no_warning(project):
    dated = {"effective": NEXT, "mode": "exact", "note": "why", "author": "Ada"}
    events = [close("A", "B", **dated), restore("A", "B", **dated), override("lone", 5, mode="exact", effective=None)]
    assert what_if(project.config, events).warnings == []


def test_an_event_that_reaches_into_the_history_says_that_it_needs_a_refit(project):
    assert project.update(close("A", "B", effective=str(PAST.index[-2].date()))).version
    assert "once the next run has refitted the models" in project.manifest["warnings"][0]

    project.run()
    project.update(override("lone", 5))
    assert project.manifest["warnings"] == []

    project.update(revoke("close"))
    assert "once the next run has refitted the models" in project.manifest["warnings"][0]
