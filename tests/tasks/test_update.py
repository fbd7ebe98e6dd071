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


def test_closing_moves_flow_and_restoring_brings_it_back(steady):
    steady.run()
    before = steady.export()
    assert steady.update(close("A", "B")).version.parent == 1
    assert steady.first_step().items() >= {"edge:A->B": 0, "path:round": 12, "path:A>C>D": 5, "node:A": 17}.items()
    steady.update(RESTORE)
    pd.testing.assert_frame_equal(steady.export(), before)


def test_a_closure_lasts_in_every_reconciler_but_not_backwards(steady):
    steady.set(reconcilers=["flowrec", "mint", "bu"]).run()
    steady.update(close("A", "B", effective="2024-02-14"))
    assert steady.forecast().loc["edge:A->B"].tolist() == pytest.approx([15, 15, 0])
    steady.write("history.csv", later()).run()
    for name in ("base", "flowrec", "mint", "bu"):
        found = steady.forecast(pair=("SeasonalNaive", name)).loc[["edge:A->B", "path:round"]]
        np.testing.assert_allclose(found, [[15, 0, 0], [2, 12, 12]], atol=1e-4)
    steady.run("2024-02-10")
    assert steady.forecast("2024-02-10").loc["edge:A->B"].tolist() == pytest.approx([15] * 3)
    steady.update(RESTORE)
    assert steady.forecast().loc["path:direct"].tolist() == pytest.approx([10] * 3)


def test_a_new_path_is_kept_until_it_has_history(steady):
    steady.set(models=["Naive"]).run()
    steady.update(NEW)
    steady.write("history.csv", later()).run()
    assert steady.first_step().items() >= {"path:p8": 15, "path:p9": 15, "edge:E->F": 22}.items()
    steady.write("history.csv", later(2, p8=4)).run()
    assert steady.first_step().items() >= {"path:p8": 4, "path:p9": 15, "edge:F->G": 19}.items()


def test_stranded_flow_is_reported_by_the_update_and_the_next_run(steady):
    steady.set(reconcilers={"flowrec": {"upper": {"edge:C->B": 8}}}).run()
    steady.update(close("E", "F", "one"), close("A", "B", "other"))
    assert steady.manifest["stranded"] == {"path:lone": [7] * 3, "path:direct": [4] * 3}
    assert steady.run()["stranded"]["path:lone"] == [7] * 3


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


def test_drift_accumulates_across_updates(steady):
    steady.set(update={"tolerance": 1}).run()
    actions = []
    for k, value in enumerate((7.6, 8.2)):
        steady.update(override("lone", value, id=k))
        actions.append(steady.manifest["actions"][0]["action"])
    assert actions == ["kept", "solved"] and steady.first_step()["path:lone"] == 7.3


def test_bad_events_are_set_aside_and_repeats_skipped(steady):
    steady.run()
    assert steady.update().version is None
    outcome = steady.update(close("A", "Z", "bad"), NEW, "{oops", NEW, NEW | {"forecast": 1}, override("p8", 19))
    assert [event["id"] for event in outcome.version.events] == ["new", "override"] and outcome.repeats == ["new"]
    (aside,) = (steady.folder / "store/rejected").iterdir()
    reasons = " ".join(json.loads(line)["reason"] for line in aside.read_text().splitlines())
    assert all(cause in reasons for cause in ("no 'edge:A->Z'", "not JSON", "belongs to another event"))
    assert steady.update(NEW).version is None and not steady.store.list("inbox")


def test_a_half_written_file_waits(steady):
    steady.run()
    steady.deliver(RESTORE, name="10.jsonl")
    steady.deliver(close("A", "B"), name="9.jsonl")
    steady.write("store/inbox/11.jsonl", json.dumps(NEW)[:30])
    assert not steady.update().rejected and steady.store.list("inbox") == ["inbox/11.jsonl"]
    steady.write("store/inbox/11.jsonl", json.dumps(NEW)).update()
    assert steady.manifest["events"] == ["close", "restore", "new"]


def test_lines_added_to_a_file_that_was_already_taken_are_not_lost(steady):
    steady.run()
    with (steady.folder / "store/inbox/open.jsonl").open("w") as writer:
        for event in (close("A", "B"), NEW):
            print(json.dumps(event), file=writer, flush=True)
            steady.update()
    assert steady.manifest["events"] == ["close", "new"]


def test_a_crash_before_the_inbox_is_cleared_gives_bad_events_no_second_chance(steady, monkeypatch):
    steady.run()
    with monkeypatch.context() as patch:
        patch.setattr(inbox, "clear", lambda *_: None)
        steady.update(RESTORE, close("A", "B"))
    assert steady.update().version is None and steady.first_step()["edge:A->B"] == 0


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
def test_stranded_flow_does_not_come_back_on_other_paths(event, steady):
    steady.set(reconcilers={"flowrec": {"lower": 0, "upper": {"edge:A->C": 8}}}).run()
    steady.update(event)
    local, stranded = steady.first_step(), steady.manifest["stranded"]
    assert steady.run()["stranded"] == stranded != {} and steady.first_step() == local
    steady.update(close("C", "D", "other"), close("C", "D", "back", type="restore_edge", mode="exact"))
    assert steady.first_step()["path:side"] == 3


@pytest.mark.parametrize(("cells", "expected"), [([None, None], 15), ([None, 28], 28), ([20, 28], 24)])
def test_a_young_path_is_forecast_by_its_mean_and_takes_nothing_from_its_neighbours(cells, expected, steady):
    steady.run()
    steady.update(NEW)
    steady.write("history.csv", later(2).assign(p9=cells)).run()
    assert steady.first_step().items() >= {"path:p9": expected, "path:p8": 15, "path:lone": 7}.items()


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
