"""The inbox's outcome depends on its events, and not on their files' names or writers."""

import itertools
import json
import os
import time

import pandas as pd
import pytest

from flowrec.tasks.publish import update
from tests.projects import NEXT, Project, close, flat, override, restore

CLOSE, RESTORE = close("A", "B"), restore("A", "B")


def edge(project):
    return project.forecast().loc["edge:A->B"].round(6).tolist()


@pytest.mark.parametrize("names", [("close.jsonl", "back.jsonl"), ("9.jsonl", "10.jsonl")])
@pytest.mark.parametrize("order", [1, -1])
def test_a_closure_and_its_restore_in_any_order(names, order, steady):
    steady.run()
    for event, name in list(zip((CLOSE, RESTORE), names, strict=True))[::order]:
        steady.deliver(event, name=name)
    assert not steady.update().rejected and edge(steady) == [15] * 3


def test_dated_events_go_by_their_dates(tmp_path):
    events = [
        CLOSE | {"effective": NEXT},
        RESTORE | {"effective": "2024-02-13"},
        close("A", "B", 2, effective="2024-02-14"),
    ]
    for k, order in enumerate(itertools.permutations(events)):
        (project := Project(tmp_path / str(k), flat())).run()
        for number, event in enumerate(order):
            project.deliver(event, name=f"{number}.jsonl")
        assert not project.update().rejected and edge(project) == [0, 15, 0]


def test_of_two_overrides_the_later_delivery_wins(steady):
    steady.run()
    for age, (name, value) in enumerate({"a.jsonl": 11, "b.jsonl": 15}.items()):
        steady.deliver(override("lone", value, value), name=name)
        os.utime(steady.folder / "store/inbox" / name, (time.time() - age,) * 2)
    steady.update()
    assert steady.first_step()["path:lone"] == 8


@pytest.mark.parametrize("draft", ["1.jsonl", "1.jsonl.part"])
@pytest.mark.parametrize(
    ("earlier", "first", "second"),
    [
        ([], CLOSE, RESTORE),
        ([close("A", "B", 0)], RESTORE, CLOSE),
        ([close("A", "B", 0)], CLOSE, RESTORE),
        ([], override("lone", 11, 1), override("lone", 15, 2)),
    ],
)
def test_a_slow_writer_changes_nothing(draft, earlier, first, second, tmp_path):
    quick, slow = (Project(tmp_path / name, flat()) for name in ("quick", "slow"))
    for project in (quick, slow):
        project.run()
        project.update(*earlier)
    quick.update(first, second)
    slow.write(f"store/inbox/{draft}", json.dumps(first)[:20]).deliver(second, name="2.jsonl")
    os.utime(slow.folder / "store/inbox" / draft, (time.time() - 1,) * 2)
    assert not slow.update().rejected
    (slow.write(f"store/inbox/{draft}", json.dumps(first)).folder / "store/inbox" / draft).rename(
        slow.folder / "store/inbox/1.jsonl"
    )
    assert not slow.update().rejected and not slow.store.list("inbox") + slow.store.list("begun")
    pd.testing.assert_frame_equal(slow.export(), quick.export())
    slow.run()
    pd.testing.assert_frame_equal(slow.export(), quick.export())


def test_nothing_waits_for_an_abandoned_file(steady):
    steady.run()
    steady.write("store/inbox/1.jsonl", "{")
    assert len(steady.update(RESTORE).held) == 1
    os.utime(steady.folder / "store/inbox/1.jsonl", (time.time() - 7200,) * 2)
    assert len(steady.update().rejected) == 1


@pytest.mark.parametrize("good", [[CLOSE], []])
def test_each_delivery_of_a_bad_event_leaves_one_record(good, steady, monkeypatch):
    steady.run()
    module, name = (update, "commit") if good else (update.inbox, "clear")
    original, rivals = getattr(module, name), [steady.update]
    monkeypatch.setattr(module, name, lambda *given: (rivals and rivals.pop()(), original(*given))[1])
    steady.update(*good, close("A", "Z", "bad"))
    assert len(steady.store.list("rejected")) == 1 and not rivals
    steady.update(*good, close("A", "Z", "bad"))
    assert len(steady.store.list("rejected")) == 2
