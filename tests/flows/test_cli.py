"""The commands as a user types them, with nothing configured."""

import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

from flowrec import InputError
from flowrec.flows.schedules.cron import validate_crons
from flowrec.tasks.config.sections import Schedule
from flowrec.tasks.tracking.connection import connect
from tests.flows.commands import printed_by
from tests.flows.user_project import SLOW_MODEL
from tests.processes import flowrec
from tests.projects import close

SMALL = {"max_steps": 10, "windows_batch_size": 16}


@pytest.fixture
def seven_models(project):
    neural = {name: dict(SMALL) for name in ("DeepAR", "NBEATS", "LSTM", "DLinear")}
    project.set(models={"Naive": {}, "AutoARIMA": {}, "SES": {}, **neural}, combinations=[])
    return project.set(reconcilers=["flowrec", "mint", "bu"], services={"workers": 2})


def assert_seven_different_forecasts(project):
    table = pd.read_csv(io.StringIO(printed_by("export", project.path, "--all")))
    assert list(table) == ["unique_id", "level", "ds", "model", "reconciler", "forecast"]
    assert len(table) == 7 * 4 * 17 * 3
    bases = table[table.reconciler == "base"].pivot(index="model", columns=["unique_id", "ds"], values="forecast")
    assert len(bases.drop_duplicates()) == 7 and np.isfinite(bases).all(axis=None)


def test_the_seven_models_train(seven_models):
    seven_models.run()
    assert_seven_different_forecasts(seven_models)


@pytest.mark.slow
def test_the_seven_models_train_through_the_flow(seven_models):
    done = flowrec("run", seven_models.path)
    assert "Published version 1 as of 2024-02-11: Naive × flowrec" in done.stdout
    assert "warning" not in done.stderr and len(done.stderr.splitlines()) < 25
    assert_seven_different_forecasts(seven_models)


def test_a_run_on_prefect_and_dask_and_the_commands_that_follow_it(project):
    project.set(models={"Naive": {}, **SLOW_MODEL}, combinations=[], services={"workers": 2})
    project.write("tasks.py", "raise SystemExit('shadowed')")
    (project.folder / "flows").mkdir()
    project.write("flows/__init__.py", "raise SystemExit('shadowed')")
    done = flowrec("run", "flowrec.yaml", cwd=project.folder)
    assert "Published version 1 as of 2024-02-11: Naive × flowrec" in done.stdout and "mlflow ui" in done.stdout
    assert "warning" not in done.stderr and len(done.stderr.splitlines()) < 25
    assert "Starting a local Prefect server" in done.stderr and "Starting a local Dask cluster" in done.stderr

    project.deliver(close("A", "B"), close("A", "Z", "bad"))
    done = flowrec("update", project.path, code=2)
    assert "close: local" in done.stdout
    assert "row 2: there is no 'edge:A->Z'" in done.stderr and "Dask" not in done.stderr
    with connect(project.config) as client:  # the update is logged by the time that it ends
        runs = client.search_runs([client.get_experiment_by_name(project.config.name).experiment_id])
    assert {run.data.tags["kind"] for run in runs} == {"nightly", "update"} and not project.store.list("outbox")

    printed_by("export", project.path, "-o", project.folder / "out.parquet")
    assert not pd.read_parquet(project.folder / "out.parquet").query("unique_id == 'edge:A->B'").forecast.any()
    assert "nothing was published" in printed_by("update", project.path)
    assert "AutoETS" in printed_by("compare", project.path) and (project.folder / "report.html").exists()
    assert "2 versions kept" in printed_by("prune", project.path)


def test_init_and_check(tmp_path):
    printed_by("init", tmp_path / "x")
    assert "Network(123 node, 348 edge, 438 path)" in printed_by("check", tmp_path / "x/flowrec.yaml")
    assert not (tmp_path / "x/store").exists()
    with pytest.raises(InputError, match="already has"):
        printed_by("init", tmp_path / "x")
    with pytest.raises(InputError, match="nothing is published"):
        printed_by("export", tmp_path / "x/flowrec.yaml")
    (tmp_path / "bad.yaml").write_text(yaml.safe_dump({"horizn": 1}))
    assert "did you mean 'horizon'" in flowrec("run", tmp_path / "bad.yaml", code=2).stderr


def test_reconcile(tmp_path):
    (tmp_path / "m.csv").write_text(",a,b\ntotal,1,1\na,1,0\nb,0,1\n")
    (tmp_path / "base.csv").write_text("unique_id,ds,M\ntotal,1,2\na,1,0\nb,1,6\n")
    done = flowrec("reconcile", "base.csv", "--matrix", "m.csv", "--nonnegative", "--loss", "huber:9", cwd=tmp_path)
    assert pd.read_csv(io.StringIO(done.stdout)).M.tolist() == pytest.approx([4, 0, 4], abs=1e-5)
    with pytest.raises(InputError, match="no column 'path_id'"):
        printed_by("reconcile", tmp_path / "base.csv", "--paths", tmp_path / "m.csv")


@pytest.mark.parametrize("package", ["flowrec", "flows"])
def test_help_loads_no_heavy_library(package):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", package, "--help"], capture_output=True, text=True)
    assert "backfill" in done.stdout and "argparse" in done.stderr
    assert not any(f" {name}\n" in done.stderr for name in ("numpy", "pandas", "prefect", "pydantic"))


def test_status_is_for_monitors(project):
    project.run()
    done = flowrec("status", project.path, "--json", code=1, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert [one["name"] for one in json.loads(done.stdout)["problems"]] == ["outbox"]
    assert not any(f" {name}\n" in done.stderr for name in ("prefect", "mlflow", "numba", "scipy.stats"))
    project.store.remove("outbox")
    assert re.search(r"version 1 as of 2024-02-11.*Healthy", printed_by("status", project.path), re.S)


@pytest.mark.parametrize(
    ("cron", "cause"), [("0 2 30 2 *", "never fires"), ("0 0 2 * * *", "every second"), ("nightly", "no cron")]
)
def test_a_cron_that_cannot_be_meant(cron, cause):
    validate_crons(Schedule(cron="0 2 29 2 *", prune="@weekly"))
    for key in ("cron", "prune"):
        with pytest.raises(InputError, match=f"schedule.{key}.*{cause}"):
            validate_crons(Schedule(**{key: cron}))


def test_an_update_warns_once_if_mlflow_is_down(project, refusing_port):
    project.set(services={"mlflow": f"http://127.0.0.1:{refusing_port}"}).run()
    project.store.remove("outbox")
    project.write("events.jsonl", json.dumps(close("A", "B")))
    said = flowrec("update", project.path, project.folder / "events.jsonl").stderr
    assert said.count("MLflow could not be reached") == 1 and len(project.store.list("outbox")) == 1


@pytest.mark.parametrize("deliver", [None, [{"file": "plan.csv"}]])
def test_an_update_with_nothing_waiting_starts_no_process_for_mlflow(deliver, project, monkeypatch):
    project.set(deliver=deliver).run()
    project.store.remove("outbox")
    monkeypatch.setattr("flowrec.flows.cli.commands.tracking_in_background", lambda _: pytest.fail("it forked"))
    assert "nothing was published" in printed_by("update", project.path)
