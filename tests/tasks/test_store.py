"""The store stays whole when a process is killed or the disk fills, and prunes only what is not needed."""

import errno
import itertools
import multiprocessing
import os
import shutil
import signal

import pandas as pd
import pytest

from flowrec import InputError
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.store.files import Store, StoreError
from flowrec.tasks.store.versions import all_versions
from tests.projects import LAST, Project, close, history, override

EVENTS = (close("A", "B"), override("round", 500))


def killed_at(count, project, action):
    """Dies just before the store's `count`-th change takes effect."""
    changes = itertools.count()

    def fatal(change):
        return lambda *given, **more: (
            os.kill(os.getpid(), signal.SIGKILL) if next(changes) == count else change(*given, **more)
        )

    os.replace, os.link, shutil.rmtree = fatal(os.replace), fatal(os.link), fatal(shutil.rmtree)
    getattr(project, action)()


@pytest.fixture(scope="module")
def processes():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.projects", "statsforecast.models"])
    return context


@pytest.mark.slow
@pytest.mark.parametrize("action", ["run", "update"])
def test_kill_9_before_every_change_to_the_store(action, tmp_path, processes):
    def start(name):
        project = Project(tmp_path / name, history()[:-1])
        project.run()
        project.write("history.csv", history())
        project.deliver(*EVENTS)
        return project

    before = (calm := start("calm")).export()
    getattr(calm, action)()
    for count in itertools.count():
        project = start(str(count))
        child = processes.Process(target=killed_at, args=(count, project, action))
        child.start()
        child.join()
        assert project.export().equals(before) or project.export().equals(calm.export())
        getattr(project, action)()
        pd.testing.assert_frame_equal(project.export(), calm.export(), check_exact=True)
        assert len(ledger(all_versions(project.store))) == (2 if action == "update" else 0)
        if child.exitcode != -signal.SIGKILL:
            break
    assert child.exitcode == 0 and count > 4


@pytest.mark.parametrize("action", ["run", "update"])
def test_a_disk_that_fills_at_any_write_leaves_the_store_whole(action, project, monkeypatch):
    project.run("2024-02-10")
    project.deliver(*EVENTS)
    before, sync = project.export(), os.fsync
    for count in itertools.count():
        writes = itertools.count()

        def full(descriptor, count=count, writes=writes):
            if not os.path.isdir(descriptor) and next(writes) >= count:  # noqa: PTH112
                raise OSError(errno.ENOSPC, "No space left on device")
            sync(descriptor)

        monkeypatch.setattr(os, "fsync", full)
        try:
            getattr(project, action)()
            break
        except StoreError as error:
            assert "is full" in str(error) and not error.passing
            assert project.export().equals(before) and not [path for path in project.files() if path.suffix == ".draft"]
    assert count > 3 and not project.export().equals(before)


def test_prune_keeps_what_kept_versions_need(project):
    project.set(backtest={"windows": 1})
    for days in (38, 40, 42):
        project.write("history.csv", history()[:days]).run()
        project.update(close("A", "B") if days == 38 else override("round", days, days, "2024-02-12"))
    assert prune(project.config, 1).versions == 0  # MLflow has none of them yet
    project.store.remove("outbox")
    before, size = project.export(everything=True), len(project.files())
    assert prune(project.config, 1, dry_run=True).versions == 4 and len(project.files()) == size
    assert prune(project.config, 1).files == size - len(project.files()) > 20
    pd.testing.assert_frame_equal(project.export(everything=True), before)
    with pytest.raises(InputError, match="was pruned"):
        project.export("2024-02-07")
    assert project.update(override("side", 1)).version
    assert project.run()["fitted"] == 0 and project.first_step()["edge:A->B"] == 0


def test_prune_spares_a_run_in_progress(project):
    def overtake():
        project.write("history.csv", history()).run()
        project.store.remove("outbox")
        prune(project.config, 1)

    project.write("history.csv", history()[:-1]).run(publish=overtake)
    assert all_versions(project.store)[-1].as_of == "2024-02-10" and project.export().ds.min() > pd.Timestamp(LAST)


def test_the_store_holds_parquet_and_json_and_an_arrow_cache_under_a_format_version(project):
    project.set(levels=[80], reconcilers={"flowrec": {"weights": "shrink"}}).run()
    files = project.files()
    cached = {path for path in files if "cache" in path.relative_to(project.folder).parts}
    assert {files[path][:6] for path in cached} == {b"ARROW1"}
    assert {files[path][:1] for path in files.keys() - cached} == {b"P", b"{", b""}
    project.write("store/flowrec.json", '{"format": 99}')
    with pytest.raises(InputError, match="has format 99.*upgrade"):
        Store.of(project.config)
