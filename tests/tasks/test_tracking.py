"""MLflow on SQLite, the leaderboard, and the report."""

import html
import re
import socket

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

from flowrec.tasks.export.frame import find_version
from flowrec.tasks.health.status import status
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.reconcile.measure import measure
from flowrec.tasks.tracking.board import read_board
from flowrec.tasks.tracking.connection import address, all_runs, connect, safe_key
from flowrec.tasks.tracking.log import Log
from flowrec.tasks.tracking.track import track
from flowrec.tasks.views.report.page import render
from tests.projects import DAYS, Project, close

ODD = "<script>alert(1)</script> $x$ 東京"


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('mlflow')}/mlflow.db"


@pytest.fixture
def tracked(project, database, request):
    return project.set(name=request.node.name, services={"mlflow": database}, backtest={"windows": 2})


def runs(project):
    client = MlflowClient(project.settings["services"]["mlflow"])
    return client, client.search_runs([client.get_experiment_by_name(project.config.name).experiment_id])


def test_a_parent_run_and_a_child_for_each_pair(tracked):
    manifest = tracked.set(reconcilers=["flowrec", "bu"], levels=[80]).run("2024-02-08")
    tracked.update(close("A", "B"))
    tracked.run()
    assert track(tracked.config)
    client, found = runs(tracked)
    named = {run.info.run_name: run for run in found if run.data.tags["as_of"] == "2024-02-08"}
    parent, child = named["nightly 2024-02-08"], named["SeasonalNaive × flowrec"]
    assert len(named) == 5 and child.data.tags["mlflow.parentRunId"] == parent.info.run_id
    assert child.data.metrics["rmse/edge"] == manifest["scores"][1]["metrics"]["rmse/edge"]
    assert {"runtime_seconds", "peak_memory_mb", "incoherence"} < set(child.data.metrics)
    assert {"coverage_80/path", "scaled_crps"} < set(parent.data.metrics)
    assert child.data.params["reconciler/loss"] == "l2" and "reconciler/bounds" not in child.data.params
    assert len(client.get_metric_history(child.info.run_id, "rmse_by_horizon")) == 3
    assert parent.data.metrics["live_steps"] == 3 and named["update 2024-02-08"].data.tags["parent_version"] == "1"
    assert "report.html" in [file.path for file in client.list_artifacts(parent.info.run_id)]
    board = read_board(tracked.config)
    assert board.pairs.runs.tolist() == [2, 2, 2] and board.nights.live_rmse.notna().tolist() == [True, False]
    assert "Across 2 as-ofs" in render(tracked.store, find_version(tracked.config), board)


def test_the_blends_weights_are_logged(tracked):
    weights = tracked.set(models=["Naive", "SeasonalNaive"], combinations=["blend"]).run()["weights"]
    assert track(tracked.config)
    (parent,) = (run for run in runs(tracked)[1] if "mlflow.parentRunId" not in run.data.tags)
    assert parent.data.metrics["blend_weight/SeasonalNaive"] == weights["SeasonalNaive"] > 0.5


def test_a_run_that_mlflow_missed_or_half_got_is_logged_once_later(tracked, database, monkeypatch, caplog):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        tracked.set(services={"mlflow": f"http://me:hunter2secret@127.0.0.1:{deaf.getsockname()[1]}"}).run()
        assert not track(tracked.config)
    assert "logged with a later run" in caplog.text and "hunter2secret" not in caplog.text
    assert not any(b"hunter2secret" in content for content in tracked.files().values())
    tracked.set(services={"mlflow": database})
    with monkeypatch.context() as patch:
        patch.setattr(Log, "_log_live_scores", lambda *_: 1 / 0)
        assert not track(tracked.config)
    assert track(tracked.config) and track(tracked.config) and len(runs(tracked)[1]) == 3


def test_any_name_is_safe_in_mlflow_and_text_in_the_report(tmp_path, database):
    rows = pd.DataFrame({"ds": DAYS.repeat(2), "../a (b)%": [ODD, "x"] * len(DAYS), "y": np.arange(84.0) % 5})
    project = Project(tmp_path, rows, name=ODD, network={"groups": [["../a (b)%"]]}, services={"mlflow": database})
    project.set(
        models={"../m:é": {"class": "Naive"}}, reconcilers={ODD: {"method": "flowrec"}}, backtest={"windows": 1}
    ).run()
    assert track(project.config) and safe_key("rmse/a%") != safe_key("rmse/a&")
    page = render(project.store, find_version(project.config))
    assert "<script" not in page and "$x$ 東京</text>" in page and ODD in html.unescape(page)
    assert not re.search(r"https?://|src=", page)


def test_the_report_shows_capacities_and_stranded_flow(steady):
    steady.set(reconcilers={"flowrec": {"upper": {"edge:C->B": 8}}}).run()
    steady.update(close("A", "B"))
    page = html.unescape(render(steady.store, find_version(steady.config)))
    assert re.search(r"Binding capacities.*edge:C->B.*Stranded flow.*path:direct</td><td>12<", page, re.S)


def test_peak_memory_counts_what_native_code_takes_and_frees():
    assert 150 < measure(lambda: np.ones(25 * 2**20).sum())[1].peak_mb < 260


@pytest.mark.parametrize("name", ["recent.parquet", "manifest.json", "forecast.parquet"])
def test_a_damaged_version_is_set_aside_and_stops_nothing(name, tracked, caplog):
    tracked.run("2024-02-09")
    first = find_version(tracked.config)
    tracked.store.write(first.file(name), tracked.store.read(first.file(name))[:90])
    assert tracked.run() and prune(tracked.config) and track(tracked.config)
    assert f"damaged/{first.id}" in caplog.text and "could not be reached" not in caplog.text
    assert {run.data.tags["version"] for run in runs(tracked)[1]} == {"2"} and not tracked.store.list("outbox")
    assert [one.name for one in status(tracked.config).problems] == ["damaged"] and prune(
        tracked.config, 1
    ).versions == 1


def test_restoring_a_deleted_experiment_revives_no_aborted_attempt(tracked, monkeypatch):
    tracked.run()
    with monkeypatch.context() as patch:
        patch.setattr(Log, "_log_live_scores", lambda *_: 1 / 0)
        assert not track(tracked.config)
    assert track(tracked.config)
    client, found = runs(tracked)
    client.delete_experiment(found[0].info.experiment_id)
    assert read_board(tracked.config).pairs.runs.tolist() == [1, 1] and len(runs(tracked)[1]) == 3


def test_a_store_with_an_odd_path_is_moved(tmp_path):
    (old := Project(tmp_path / "My%20Project #1?")).run("2024-02-09")
    assert track(old.config)
    (new := Project(old.folder.rename(tmp_path / "new%41 [x]"))).run()
    assert track(new.config) and [path.name for path in tmp_path.iterdir()] == [new.folder.name]
    with connect(new.config) as client:
        parents = [run for run in all_runs(client, "1") if "mlflow.parentRunId" not in run.data.tags]
        assert [len(client.list_artifacts(run.info.run_id)) for run in parents] == [2, 2]


@pytest.mark.slow
def test_a_database_of_an_older_mlflow_is_upgraded_after_a_copy(project):
    from alembic import command
    from mlflow.store.db.utils import _get_alembic_config
    from mlflow.store.tracking.dbmodels.initial_models import Base
    from sqlalchemy import create_engine

    project.run()
    engine = create_engine(url := address(project.config))
    Base.metadata.create_all(engine)
    command.upgrade(_get_alembic_config(url), "97727af70f4d")  # MLflow 2.0's
    with engine.begin() as database:
        database.exec_driver_sql(
            "insert into experiments (experiment_id, name, lifecycle_stage) values (7, 'old', 'active')"
        )
    engine.dispose()
    assert track(project.config) and (project.folder / "store/mlflow.db.before-97727af70f4d").exists()
    assert MlflowClient(url).get_experiment("7").name == "old" and len(read_board(project.config).nights) == 1
