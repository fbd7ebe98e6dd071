"""The inbox's outcome depends on its events, and not on their files' names or writers."""

import itertools
import json
import os
import time

import pandas as pd
import pytest

from flowrec.tasks.publish import update
from tests.noisy import ahead, assert_flows, least_squares, published, without_a_to_b
from tests.projects import NEXT, close, override, restore

CLOSE, RESTORE = close("A", "B"), restore("A", "B")


@pytest.mark.parametrize("names", [("close.jsonl", "back.jsonl"), ("9.jsonl", "10.jsonl")])
@pytest.mark.parametrize("order", [1, -1])
def test_a_closure_and_its_restore_in_any_order(names, order, noisy):
    for event, name in list(zip((CLOSE, RESTORE), names, strict=True))[::order]:
        noisy.deliver(event, name=name)
    assert not noisy.update().rejected
    assert_flows(noisy, ahead())


def test_dated_events_go_by_their_dates(tmp_path):
    events = [
        CLOSE | {"effective": NEXT},
        RESTORE | {"effective": "2024-02-13"},
        close("A", "B", 2, effective="2024-02-14"),
    ]
    for k, order in enumerate(itertools.permutations(events)):
        project = published(tmp_path / str(k))
        for number, event in enumerate(order):
            project.deliver(event, name=f"{number}.jsonl")
        assert not project.update().rejected
        assert_flows(project, without_a_to_b(ahead(), on_days=[0, 2]))


def test_of_two_overrides_the_later_delivery_wins(noisy):
    for age, (name, value) in enumerate({"a.jsonl": 11, "b.jsonl": 15}.items()):
        noisy.deliver(override("lone", value, value), name=name)
        os.utime(noisy.folder / "store/inbox" / name, (time.time() - age,) * 2)
    noisy.update()
    assert_flows(noisy, least_squares(ahead(), **{"path:lone": [11, *ahead()["lone"][1:]]}))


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
    quick = published(tmp_path / "quick", "metered")
    slow = published(tmp_path / "slow", "metered")
    for project in (quick, slow):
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


def test_nothing_waits_for_an_abandoned_file(noisy):
    noisy.write("store/inbox/1.jsonl", "{")
    assert len(noisy.update(RESTORE).held) == 1
    os.utime(noisy.folder / "store/inbox/1.jsonl", (time.time() - 7200,) * 2)
    assert len(noisy.update().rejected) == 1


@pytest.mark.parametrize("good", [[CLOSE], []])
def test_each_delivery_of_a_bad_event_leaves_one_record(good, noisy, monkeypatch):
    module, name = (update, "commit") if good else (update.inbox, "clear")
    original, rivals = getattr(module, name), [noisy.update]
    monkeypatch.setattr(module, name, lambda *given: (rivals and rivals.pop()(), original(*given))[1])
    noisy.update(*good, close("A", "Z", "bad"))
    assert len(noisy.store.list("rejected")) == 1 and not rivals
    noisy.update(*good, close("A", "Z", "bad"))
    assert len(noisy.store.list("rejected")) == 2
