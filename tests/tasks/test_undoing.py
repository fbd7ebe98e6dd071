"""What-if, revoking, rolling back, and comparing versions."""

import pandas as pd
import pytest

from flowrec.errors import InputError
from flowrec.tasks.export.frame import export
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.publish.rollback import rollback
from flowrec.tasks.views.versions import diff, listing
from flowrec.tasks.views.whatif import what_if
from tests.projects import LAST, NEXT, Project, close, days, flat, history, override, restore

NEW = {"id": "new", "type": "add_edge", "source": "F", "target": "G", "paths": {"p8": ["F", "G"]}, "forecast": 15}


def revoke(name, id="revoke"):
    return {"id": id, "type": "revoke", "event": name}


def same(one, other):
    pd.testing.assert_frame_equal(one, other, atol=1e-7)


def test_a_dry_run_foretells_the_update_and_leaves_the_store_alone(steady):
    steady.set(reconcilers={"flowrec": {"lower": 0, "upper": {"edge:C->B": 9}}}, levels=[80]).run()
    steady.deliver(close("A", "B"), close("A", "Z", "bad"))
    before, found = steady.files(), what_if(steady.config)
    assert steady.files() == before and found.stranded == {"path:direct": pytest.approx(9)}
    assert found.binding[["name", "limit", "periods"]].to_numpy().tolist() == [["edge:C->B", 9, 3]]
    assert len(found.rejected) == 1 and "row 2" in found.rejected[0]
    steady.update()
    assert steady.export().equals(found.forecast) and diff(steady.config, 1, 2).equals(found.changes)
    moved = found.changes[found.changes.ds == NEXT].set_index("unique_id")
    assert (
        moved.loc["path:A>C>D", ["before", "after"]].tolist() == pytest.approx([0, 5])
        and "path:lone" not in moved.index
    )


@pytest.mark.parametrize("event", [close("A", "B", "it"), NEW | {"id": "it"}, override("lone", 70, "it", "2024-02-14")])
@pytest.mark.parametrize(
    "settings",
    [{}, {"reconcilers": ["bu"]}, {"reconcilers": {"flowrec": {"integer": True}}}, {"temporal": ["W"], "horizon": 7}],
)
def test_a_revoked_event_is_as_if_never_filed(event, settings, tmp_path):
    ours, theirs = (Project(tmp_path / name, flat(), levels=[80], **settings) for name in ("ours", "theirs"))
    ours.run(), theirs.run()
    ours.update(
        event,
        close("E", "F", "other", effective="2024-02-14") if event["type"] != "forecast" else close("C", "D", "other"),
    )
    theirs.update(
        close("E", "F", "other", effective="2024-02-14") if event["type"] != "forecast" else close("C", "D", "other")
    )
    assert not ours.export().equals(theirs.export()) and not ours.update(revoke("it")).rejected
    same(ours.export(), theirs.export())
    for one in (ours, theirs):
        one.write("history.csv", days()).run()
    same(ours.export(), theirs.export())


def test_an_event_that_a_run_has_replayed_can_be_revoked_but_not_for_the_past(steady):
    steady.run()
    steady.update(close("A", "B", effective="2024-02-14"))
    steady.write("history.csv", days()).run()
    steady.update(revoke("close"))
    assert steady.forecast().loc["path:direct"].tolist() == pytest.approx([10] * 3)
    steady.run(LAST)
    assert steady.forecast(LAST).loc["path:direct"].tolist() == pytest.approx([10, 10, 0])


def test_a_revoke_in_a_hierarchy_keeps_the_other_overrides(project):
    rows = pd.concat([days(20, "2024-01-23")[["direct"]].assign(shop=name) for name in "ab"]).rename(
        columns={"direct": "y"}
    )
    project.write("history.csv", rows).set(network={"groups": [["shop"]]}).run()
    project.update(override("shop=a", 40, "one"), override("shop=b", 100, "two"), revoke("two"))
    assert project.first_step() == {"total": 30, "shop=a": 30, "shop=b": 0}


def test_bad_revokes_are_set_aside(steady):
    steady.run()
    steady.update(close("A", "B"), revoke("close"))
    receipt = steady.update(
        revoke("close", "again"),
        revoke("closed", "typo"),
        revoke("x", "dated") | {"effective": NEXT},
        restore("A", "B"),
    )
    causes = ["revoked already", "did you mean 'close'", "no `effective`", "is not closed"]
    assert not receipt.version and all(
        cause in line.problem for cause, line in zip(causes, receipt.rejected, strict=True)
    )


def test_a_rollback_publishes_the_old_numbers_and_later_nights_keep_them(steady):
    steady.set(levels=[80]).run()
    steady.update(close("E", "F", "stays"))
    wanted, before = steady.export(), steady.files()
    steady.update(close("A", "B"), NEW, revoke("stays"))
    version, new = rollback(steady.config, 2)
    assert new and version.number == 4 and steady.export().equals(wanted) and before.items() <= steady.files().items()
    assert rollback(steady.config, 2) == (version, False)
    table = listing(steady.config)
    assert (
        table.kind.tolist() == ["nightly", "update", "update", "rollback to 2"] and table.state.iloc[-1] == "standing"
    )
    assert table.events[2] == ["close (revoked)", "new (revoked)", "revokes stays (revoked)"]
    steady.write("history.csv", days(lone=0)).run()
    assert (
        steady.first_step().items() >= {"path:direct": 10, "path:lone": 0}.items()
        and "path:p8" not in steady.first_step()
    )
    assert not steady.update(restore("E", "F")).rejected and steady.first_step()["path:lone"] == 7


def test_a_rollback_can_itself_be_rolled_back(steady):
    steady.run()
    steady.update(close("A", "B"))
    closed = steady.export()
    rollback(steady.config, 1)
    rollback(steady.config, 2)
    assert steady.export().equals(closed) and steady.run() and steady.first_step()["path:round"] == 12


def test_a_rollback_to_an_earlier_night_stands_takes_events_and_survives_pruning(project):
    project.write("history.csv", history()[:-1]).run()
    earlier = project.export()
    project.write("history.csv", history()).run()
    later = project.export()
    rollback(project.config, 1)
    assert project.export().equals(earlier) and export(project.config, number=2).equals(later)
    assert listing(project.config).state.tolist() == ["kept", "withdrawn", "standing"]
    assert set(diff(project.config, 2, 3).ds.dt.day) <= {12, 13}
    project.store.remove("outbox")
    prune(project.config, 1)
    assert project.update(close("A", "B")).version and project.first_step()["path:direct"] == 0
    with pytest.raises(InputError, match="version 2 was pruned"):
        rollback(project.config, 2)
    with pytest.raises(InputError, match="no version 9"):
        rollback(project.config, 9)
    assert project.run() and project.export().ds.min() == pd.Timestamp(NEXT)


def test_a_run_does_not_bring_back_what_a_rollback_revoked_meanwhile(steady):
    steady.run()
    steady.update(close("A", "B"))
    steady.run(publish=lambda: rollback(steady.config, 1))
    assert steady.first_step()["path:direct"] == 10


def test_the_restore_of_a_revoked_closure_calls_off_no_other(steady):
    steady.set(horizon=7).run()
    for event in (
        close("A", "B", "planned", effective="2024-02-16"),
        close("A", "B"),
        restore("A", "B", effective="2024-02-14"),
        revoke("close"),
    ):
        steady.update(event)
    assert steady.forecast().loc["path:direct"].tolist() == pytest.approx([10] * 4 + [0] * 3)
    assert steady.update(close("A", "B")).revoked == ["close"]
    steady.update(revoke("revoke", "back"))
    assert steady.forecast().loc["path:direct"].tolist() == pytest.approx([0, 0, 10, 10, 0, 0, 0])


def test_a_night_that_was_rolled_back_to_stays_without_the_events_when_it_is_run_again(steady):
    steady.run()
    steady.update(close("A", "B"))
    for count in (1, 2):
        steady.write("history.csv", days(count)).run()
    rollback(steady.config, 1)
    assert steady.run(LAST) and steady.first_step()["path:direct"] == 10
    rollback(steady.config, 4)
    assert "withdrawn" not in set(listing(steady.config).state) and steady.first_step()["path:direct"] == 0


def test_a_dry_run_across_time_lists_no_limit_that_has_ceased_to_bind(project):
    project.set(horizon=7, temporal=["W"], reconcilers={"flowrec": {"lower": 0, "upper": {"edge:A->B": 110}}}).run()
    assert (
        what_if(project.config, []).binding.shadow_price.max() > 0
        and what_if(project.config, [close("A", "B")]).binding.empty
    )
