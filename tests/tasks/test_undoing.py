"""What-if, revoking, rolling back, and comparing versions."""

import pandas as pd
import pytest

from flowrec.errors import InputError
from flowrec.tasks.export.frame import export
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.publish.rollback import rollback
from flowrec.tasks.views.versions import diff, list_versions
from flowrec.tasks.views.whatif import what_if
from tests.noisy import DETOUR, ahead, assert_flows, metered, next_days, published, revoke, without_a_to_b
from tests.projects import LAST, NEXT, close, days, history, override, restore

NEW = {"id": "new", "type": "add_edge", "source": "F", "target": "G", "paths": {"p8": ["F", "G"]}, "forecast": 15}


def same(one, other):
    pd.testing.assert_frame_equal(one, other, atol=1e-7)


def test_a_dry_run_foretells_the_update_and_leaves_the_store_alone(tmp_path):
    project = published(tmp_path, reconcilers={"flowrec": {"lower": 0, "upper": {"edge:C->B": 100}}}, levels=[80])
    project.deliver(close("A", "B"), close("A", "Z", "bad"))
    files = project.files()
    preview = what_if(project.config)
    assert project.files() == files

    no_room = (ahead()["direct"] + ahead()["round"] - 100).clip(lower=0)
    assert preview.stranded == {"path:direct": pytest.approx(no_room.sum())}
    assert preview.binding[["name", "limit", "periods"]].to_numpy().tolist() == [["edge:C->B", 100, sum(no_room > 0)]]
    assert len(preview.rejected) == 1 and "row 2" in preview.rejected[0]
    moved = preview.changes[preview.changes.ds == NEXT].set_index("unique_id")
    assert moved.loc[f"path:{DETOUR}", ["before", "after"]].tolist() == pytest.approx([0, ahead()["on"].iloc[0]])
    assert "path:lone" not in moved.index

    project.update()
    assert project.export().equals(preview.forecast)
    assert diff(project.config, 1, 2).equals(preview.changes)


@pytest.mark.parametrize(
    "settings",
    [{}, {"reconcilers": ["bu"]}, {"reconcilers": {"flowrec": {"integer": True}}}, {"temporal": ["W"], "horizon": 7}],
)
def test_a_revoked_event_is_as_if_never_filed(settings, tmp_path):
    other = close("C", "D", "other", effective="2024-02-14")
    never_filed = published(tmp_path / "never", "metered", levels=[80], **settings)
    never_filed.update(other)
    expected = never_filed.export()

    project = published(tmp_path / "revoked", "metered", levels=[80], **settings)
    for event in (close("A", "B"), NEW, override("lone", 70, ds="2024-02-14")):
        project.update(event, other)
        assert not project.export().equals(expected)
        assert not project.update(revoke(event["id"], f"no {event['id']}")).rejected
        same(project.export(), expected)

    for twin in (project, never_filed):
        twin.write("history.csv", metered(next_days(1))).run()
    same(project.export(), never_filed.export())


def test_an_event_that_a_run_has_replayed_can_be_revoked_but_not_for_the_past(noisy):
    noisy.update(close("A", "B", effective="2024-02-14"))
    noisy.write("history.csv", next_days(1)).run()
    noisy.update(revoke("close"))
    assert_flows(noisy, ahead(1))
    noisy.run(LAST)
    assert_flows(noisy, without_a_to_b(ahead(), on_days=[2]), as_of=LAST)


def test_a_revoke_in_a_hierarchy_keeps_the_other_overrides(project):
    rows = pd.concat([days(20, "2024-01-23")[["direct"]].assign(shop=name) for name in "ab"]).rename(
        columns={"direct": "y"}
    )
    project.write("history.csv", rows).set(network={"groups": [["shop"]]}).run()
    project.update(override("shop=a", 40, "one"), override("shop=b", 100, "two"), revoke("two"))
    assert project.first_step() == {"total": 30, "shop=a": 30, "shop=b": 0}


def test_bad_revokes_are_set_aside(noisy):
    noisy.update(close("A", "B"), revoke("close"))
    receipt = noisy.update(
        revoke("close", "again"),
        revoke("closed", "typo"),
        revoke("x", "dated") | {"effective": NEXT},
        restore("A", "B"),
    )
    causes = ["revoked already", "did you mean 'close'", "no `effective`", "is not closed"]
    assert not receipt.version and all(
        cause in line.problem for cause, line in zip(causes, receipt.rejected, strict=True)
    )


def test_a_rollback_publishes_the_old_numbers_and_later_nights_keep_them(tmp_path):
    project = published(tmp_path, levels=[80])
    project.update(close("E", "F", "stays"))
    wanted = project.export()
    files = project.files()
    project.update(close("A", "B"), NEW, revoke("stays"))

    version, new = rollback(project.config, 2)
    assert new and version.number == 4
    assert project.export().equals(wanted)
    assert files.items() <= project.files().items()
    assert rollback(project.config, 2) == (version, False)

    table = list_versions(project.config)
    assert table.kind.tolist() == ["nightly", "update", "update", "rollback to 2"]
    assert table.state.iloc[-1] == "standing"
    assert table.events[2] == ["close (revoked)", "new (revoked)", "revokes stays (revoked)"]

    project.write("history.csv", next_days(1).assign(lone=0)).run()
    assert_flows(project, ahead(1).assign(lone=0))
    assert "path:p8" not in project.first_step()
    assert not project.update(restore("E", "F")).rejected
    assert_flows(project, ahead(1))


def test_a_rollback_can_itself_be_rolled_back(noisy):
    noisy.update(close("A", "B"))
    closed = noisy.export()
    rollback(noisy.config, 1)
    rollback(noisy.config, 2)
    assert noisy.export().equals(closed)
    noisy.run()
    assert_flows(noisy, without_a_to_b(ahead()))


def test_a_rollback_to_an_earlier_night_stands_takes_events_and_survives_pruning(project):
    project.write("history.csv", history()[:-1]).run()
    earlier = project.export()
    project.write("history.csv", history()).run()
    later = project.export()
    rollback(project.config, 1)
    assert project.export().equals(earlier) and export(project.config, number=2).equals(later)
    assert list_versions(project.config).state.tolist() == ["kept", "withdrawn", "standing"]
    assert set(diff(project.config, 2, 3).ds.dt.day) <= {12, 13}
    project.store.remove("outbox")
    prune(project.config, 1)
    assert project.update(close("A", "B")).version and project.first_step()["path:direct"] == 0
    with pytest.raises(InputError, match="version 2 was pruned"):
        rollback(project.config, 2)
    with pytest.raises(InputError, match="no version 9"):
        rollback(project.config, 9)
    assert project.run() and project.export().ds.min() == pd.Timestamp(NEXT)


def test_a_run_does_not_bring_back_what_a_rollback_revoked_meanwhile(noisy):
    noisy.update(close("A", "B"))
    noisy.run(publish=lambda: rollback(noisy.config, 1))
    assert_flows(noisy, ahead())


def test_the_restore_of_a_revoked_closure_calls_off_no_other(tmp_path):
    project = published(tmp_path, horizon=7)
    for event in (
        close("A", "B", "planned", effective="2024-02-16"),
        close("A", "B"),
        restore("A", "B", effective="2024-02-14"),
        revoke("close"),
    ):
        project.update(event)
    assert_flows(project, without_a_to_b(ahead(steps=7), on_days=[4, 5, 6]))
    assert project.update(close("A", "B")).revoked == ["close"]
    project.update(revoke("revoke", "back"))
    assert_flows(project, without_a_to_b(ahead(steps=7), on_days=[0, 1, 4, 5, 6]))


def test_a_night_that_was_rolled_back_to_stays_without_the_events_when_it_is_run_again(noisy):
    noisy.update(close("A", "B"))
    for count in (1, 2):
        noisy.write("history.csv", next_days(count)).run()
    rollback(noisy.config, 1)
    noisy.run(LAST)
    assert_flows(noisy, ahead())
    rollback(noisy.config, 4)
    assert "withdrawn" not in set(list_versions(noisy.config).state)
    assert_flows(noisy, without_a_to_b(ahead(2)))


def test_a_dry_run_across_time_lists_no_limit_that_has_ceased_to_bind(project):
    project.set(horizon=7, temporal=["W"], reconcilers={"flowrec": {"lower": 0, "upper": {"edge:A->B": 110}}}).run()
    assert (
        what_if(project.config, []).binding.shadow_price.max() > 0
        and what_if(project.config, [close("A", "B")]).binding.empty
    )
