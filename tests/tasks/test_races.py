"""Commands that overlap: the newer input stands, and pruning takes nothing that is needed."""

import itertools
import shutil

import pandas as pd
import pytest

from flowrec.errors import FlowRecError
from flowrec.tasks.export.frame import find_version
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.history import latest_snapshot, snapshot_file
from flowrec.tasks.store.versions import all_versions
from tests.projects import LAST, Project, close, days, flat


def test_a_slow_run_does_not_displace_one_with_corrected_history(steady):
    steady.write("history.csv", flat(lone=700)).run(publish=lambda: steady.write("history.csv", flat()).run())
    assert steady.first_step()["path:lone"] == 7 and len(all_versions(steady.store)) == 1


def test_a_slow_run_does_not_displace_one_with_a_corrected_config(steady):
    steady.run(publish=lambda: steady.set(reconcilers={"flowrec": {"upper": {"lone": 5}}}).run())
    assert steady.first_step()["path:lone"] == 5


def test_a_slow_run_does_not_bring_back_a_withdrawn_date(steady):
    def withdraw():
        steady.write("history.csv", flat()).set(history={"file": "history.csv", "replace": True}).run()

    with pytest.raises(FlowRecError, match="history was corrected during the run"):
        steady.write("history.csv", pd.concat([flat(), days()])).run(publish=withdraw)
    assert find_version(steady.config).as_of == LAST


@pytest.mark.parametrize("action", ["run", "update"])
@pytest.mark.parametrize("stale", [False, True], ids=["whole", "decided earlier"])
def test_prune_at_every_write_of_a_command(action, stale, tmp_path, monkeypatch):
    """The history goes back to an earlier state, so the run wants what `prune` has every right to remove."""
    start = Project(tmp_path / "start", flat(), models=["Naive"])
    start.run()
    start.write("history.csv", flat(lone=700)).run()
    start.write("history.csv", flat()).deliver(close("A", "B"))
    start.store.remove("outbox")
    put = Store._put
    for count in itertools.count():
        project = Project(tmp_path / str(count), models=["Naive"])
        shutil.copytree(start.folder, project.folder, dirs_exist_ok=True)
        doomed, writes = [], itertools.count()
        with monkeypatch.context() as patch:
            patch.setattr(Store, "remove", lambda _, name, doomed=doomed: doomed.append(name))
            prune(project.config, 1)

        def interrupted(store, *given, count=count, writes=writes, doomed=doomed, project=project, **more):
            done = put(store, *given, **more)
            if next(writes) == count:
                list(map(store.remove, doomed)) if stale else prune(project.config, 1)
            return done

        with monkeypatch.context() as patch:
            patch.setattr(Store, "_put", interrupted)
            getattr(project, action)()
        assert project.first_step().items() >= ({"path:lone": 7} if action == "run" else {"edge:A->B": 0}).items()
        blocks = project.store.read_json(snapshot_file(latest_snapshot(project.store)))["streams"]["rows"]
        assert all(map(project.store.exists, blocks))
        if next(writes) <= count:
            break
    assert count > 4


def test_an_update_survives_the_pruning_of_its_parent(steady, monkeypatch):
    from flowrec.tasks.publish import update

    def overtake(*given):
        monkeypatch.undo()
        steady.run()
        steady.store.remove("outbox")
        prune(steady.config, 1)
        return update.resume(*given)

    steady.run("2024-02-10")
    monkeypatch.setattr(update, "resume", overtake)
    assert steady.update(close("A", "B")).version.as_of == LAST
