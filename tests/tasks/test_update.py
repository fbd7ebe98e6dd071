"""Events against a published forecast, and in the runs that follow."""

import json

import numpy as np
import pandas as pd
import pytest

from flowrec import InputError, reconcile
from flowrec.tasks.events import inbox
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.export.frame import find_version
from flowrec.tasks.publish import update
from flowrec.tasks.store.forecasts import read_state
from flowrec.tasks.store.versions import all_versions
from tests.noisy import ahead, assert_flows, least_squares, next_days, published, without_a_to_b
from tests.projects import DAYS, LAST, NEXT, Project, close, flat, override

NEW = {
    "id": "new",
    "type": "add_edge",
    "source": "F",
    "target": "G",
    "paths": {"p8": ["F", "G"], "p9": ["E", "F", "G"]},
    "forecast": 30,
}
RESTORE = close("A", "B", "restore", type="restore_edge")


def later(days=1, **values):
    return flat(**values)[:days].set_axis(pd.Index(pd.date_range(DAYS[-1], periods=days + 1)[1:], name="ds"))


def test_closing_moves_flow_and_restoring_brings_it_back(noisy):
    before = noisy.export()
    assert noisy.update(close("A", "B")).version.parent == 1
    assert_flows(noisy, without_a_to_b(ahead()))
    assert noisy.forecast().loc["edge:A->B"].tolist() == [0, 0, 0]
    assert noisy.forecast().loc["node:A"].tolist() == pytest.approx(ahead()[["direct", "round", "on"]].sum(axis=1))
    noisy.update(RESTORE)
    pd.testing.assert_frame_equal(noisy.export(), before)


def test_a_closure_lasts_in_every_reconciler_but_not_backwards(tmp_path):
    project = published(tmp_path, reconcilers=["flowrec", "mint", "bu"])
    project.update(close("A", "B", effective="2024-02-14"))
    assert_flows(project, without_a_to_b(ahead(), on_days=[2]))
    project.write("history.csv", next_days(1)).run()
    for name in ("base", "flowrec", "mint", "bu"):
        assert_flows(project, without_a_to_b(ahead(1), on_days=[1, 2]), pair=("SeasonalNaive", name))
    project.run("2024-02-10")
    assert_flows(project, ahead(-1), as_of="2024-02-10")
    project.update(RESTORE)
    assert_flows(project, ahead(1))


def test_a_new_path_is_kept_until_it_has_history(tmp_path):
    project = published(tmp_path, models=["Naive"])
    project.update(NEW | {"forecast": [30, 40, 50]})
    project.write("history.csv", next_days(1)).run()
    last_day = next_days(1).iloc[[-1] * 3]
    assert_flows(project, last_day.assign(p8=[20, 25, 25], p9=[20, 25, 25]))
    assert project.first_step()["edge:E->F"] == last_day["lone"].iloc[0] + 20
    project.write("history.csv", next_days(2).assign(p8=4)).run()
    assert_flows(project, next_days(2).iloc[[-1] * 3].assign(p8=4, p9=25))
    assert project.first_step()["edge:F->G"] == 29


def test_stranded_flow_is_reported_by_the_update_and_the_next_run(tmp_path):
    project = published(tmp_path, reconcilers={"flowrec": {"upper": {"edge:C->B": 100}}})
    project.update(close("E", "F", "one"), close("A", "B", "other"))
    no_room = (ahead()["direct"] + ahead()["round"] - 100).clip(lower=0)
    assert no_room.min() == 0 < no_room.max()
    expected = {"path:lone": pytest.approx(ahead()["lone"].tolist()), "path:direct": pytest.approx(no_room.tolist())}
    assert project.manifest["stranded"] == expected
    assert project.run()["stranded"] == expected


@pytest.mark.parametrize("options", [{}, {"weights": "structural"}, {"weights": "shrink"}, {"loss": "huber:2"}])
def test_exact_updates_through_the_store_equal_the_next_run(options, project):
    project.set(models=["SES"], reconcilers={"flowrec": {"lower": 0, **options}}).run()
    for event in (close("A", "B"), NEW, override("node:C", 400)):
        project.update(event | {"mode": "exact"})
    updated, live = project.forecast(), read_state(project.store, find_version(project.config))
    if not options:
        upper = {"path:direct": 0, "path:on": 0}
        base = np.where(np.isin(live.structure.ids, ["edge:A->B", "edge:B->D"])[:, None], 0, live.base)
        np.testing.assert_allclose(live.values, reconcile(live.structure, base, lower=0, upper=upper).values, atol=1e-7)
    project.run()
    pd.testing.assert_frame_equal(project.forecast(), updated, atol=1e-4)


def test_drift_accumulates_across_updates(tmp_path):
    project = published(tmp_path, update={"tolerance": 1})
    usual = ahead()["lone"].iloc[0]
    actions = []
    for number, drift in enumerate((0.6, 1.2, 1.8)):
        project.update(override("lone", usual + drift, id=number))
        actions.append(project.manifest["actions"][0]["action"])
    assert actions == ["kept", "solved", "kept"]
    assert_flows(project, least_squares(ahead(), **{"path:lone": ahead()["lone"] + [1.2, 0, 0]}))


def test_bad_events_are_set_aside_and_repeats_skipped(noisy):
    assert noisy.update().version is None
    outcome = noisy.update(close("A", "Z", "bad"), NEW, "{oops", NEW, NEW | {"forecast": 1}, override("p8", 19))
    assert [event["id"] for event in outcome.version.events] == ["new", "override"] and outcome.repeats == ["new"]
    (aside,) = (noisy.folder / "store/rejected").iterdir()
    reasons = " ".join(json.loads(line)["reason"] for line in aside.read_text().splitlines())
    assert all(cause in reasons for cause in ("no 'edge:A->Z'", "not JSON", "belongs to another event"))
    assert noisy.update(NEW).version is None and not noisy.store.list("inbox")


def test_a_half_written_file_waits(noisy):
    noisy.deliver(RESTORE, name="10.jsonl")
    noisy.deliver(close("A", "B"), name="9.jsonl")
    noisy.write("store/inbox/11.jsonl", json.dumps(NEW)[:30])
    assert not noisy.update().rejected and noisy.store.list("inbox") == ["inbox/11.jsonl"]
    noisy.write("store/inbox/11.jsonl", json.dumps(NEW)).update()
    assert noisy.manifest["events"] == ["close", "restore", "new"]


def test_lines_added_to_a_file_that_was_already_taken_are_not_lost(noisy):
    with (noisy.folder / "store/inbox/open.jsonl").open("w") as writer:
        for event in (close("A", "B"), NEW):
            print(json.dumps(event), file=writer, flush=True)
            noisy.update()
    assert noisy.manifest["events"] == ["close", "new"]


def test_a_crash_before_the_inbox_is_cleared_gives_bad_events_no_second_chance(noisy, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(inbox, "clear", lambda *_: None)
        noisy.update(RESTORE, close("A", "B"))
    assert noisy.update().version is None
    assert_flows(noisy, without_a_to_b(ahead()))


def test_an_update_that_lands_while_a_run_commits_is_in_that_run(steady, monkeypatch):
    from flowrec.tasks.publish import commit as publishing

    steady.run("2024-02-10")
    commit = publishing.commit
    monkeypatch.setattr(publishing, "commit", lambda *given: steady.update(close("A", "B")) and commit(*given))
    steady.run(LAST)
    assert find_version(steady.config).number == 3 and steady.first_step()["edge:A->B"] == 0


def test_a_run_that_lands_while_an_update_commits_gets_that_update(steady, monkeypatch):
    steady.run("2024-02-10")
    commit, runs = update.commit, [LAST]
    monkeypatch.setattr(update, "commit", lambda *given: (runs and steady.run(runs.pop()), commit(*given))[1])
    version = steady.update(close("A", "B")).version
    assert (version.as_of, version.parent) == (LAST, 2) and len(ledger(all_versions(steady.store))) == 1


def test_an_update_needs_a_forecast_and_keeps_its_events_until_there_is_one(steady):
    with pytest.raises(InputError, match="nothing is published"):
        steady.update(NEW)
    steady.run()
    assert steady.update().version.number == 2


@pytest.mark.parametrize("event", [close("A", "B"), NEW | {"capacity": 10}])
def test_stranded_flow_does_not_come_back_on_other_paths(event, tmp_path):
    project = published(tmp_path, reconcilers={"flowrec": {"lower": 0, "upper": {"edge:A->C": 120}}})
    project.update(event)
    local = project.first_step()
    stranded = project.manifest["stranded"]
    assert project.run()["stranded"] == stranded != {}
    assert project.first_step() == local
    project.update(close("C", "D", "other"), close("C", "D", "back", type="restore_edge", mode="exact"))
    assert project.forecast().loc["path:side"].tolist() == pytest.approx(ahead()["side"])
    assert project.first_step() == pytest.approx(local)


@pytest.mark.parametrize(("cells", "expected"), [([None, None], 15), ([None, 28], 28), ([20, 28], 24)])
def test_a_young_path_is_forecast_by_its_mean_and_takes_nothing_from_its_neighbours(cells, expected, tmp_path):
    project = published(tmp_path, "flat")  # where the others have a weekly pattern, the young path borrows it
    project.update(NEW)
    project.write("history.csv", later(2).assign(p9=cells)).run()
    assert project.first_step().items() >= {"path:p9": expected, "path:p8": 15, "path:lone": 7}.items()


def test_a_young_path_in_transactions_is_not_taken_for_zero(tmp_path):
    rows = pd.DataFrame({"ds": DAYS, "from": "F", "to": "E", "y": 5})
    project = Project(tmp_path, rows, network={"columns": ["from", "to"]})
    project.run()
    project.update(NEW | {"paths": {"p8": ["F", "G"]}})
    project.write("history.csv", f"ds,from,to,y\n{NEXT},F,E,5\n{NEXT},F,G,28\n").run()
    assert project.first_step().items() >= {"edge:F->G": 28, "node:F": 33}.items()


def test_a_young_path_keeps_overrides_measured_aggregates_and_its_capacity(steady):
    measured = {"node:E": 20}
    steady.write("history.csv", flat(**measured)).run()
    steady.update(override("node:F", 100, ds="2024-02-14"), NEW | {"capacity": 20})
    steady.write("history.csv", later(p8=15, p9=15, **measured | {"node:E": 35})).run()
    base = steady.forecast(pair=("SeasonalNaive", "base"))
    assert base.loc["node:F"].tolist() == [27, 120, 27]
    assert steady.first_step()["edge:F->G"] == 20 and set(steady.manifest["stranded"]) == {"path:p8", "path:p9"}
    assert (base.loc["node:E"] - base.loc["edge:E->F"]).tolist() == pytest.approx([13] * 3)
