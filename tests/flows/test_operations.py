"""Unattended operation, against real servers and workers."""

import http.client
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import urllib.error
import urllib.request

import pandas as pd
import psutil
import pytest
from mlflow import MlflowClient

from benchmarks.parcels import write_parcels
from flowrec.flows.dask_connection import mismatches
from flowrec.flows.processes.local_server import LocalServer
from flowrec.flows.processes.services import DEFAULT_ENVIRONMENT
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.export.frame import export
from flowrec.tasks.pipeline import nightly
from flowrec.tasks.run.executor import Executor
from flowrec.tasks.store.versions import all_versions
from tests.hooks import webhook
from tests.processes import alive, answers, descendants, flowrec, free_port, start, stop, until
from tests.projects import LAST, Project, close, history, override

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("stack")]

DLINEAR = {"DLinear": {"max_steps": 5, "windows_batch_size": 16}}
RANGE = ("--start", "2024-02-05", "--end", "2024-02-09", "--every", "2")


def prefect(api, route, body):
    request = urllib.request.Request(f"{api}/{route}", json.dumps(body).encode())
    request.add_header("Content-Type", "application/json")

    def attempt():
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
                return response.read()
        except urllib.error.HTTPError as error:
            if error.code != 503:  # its database is busy
                raise

    return json.loads(until(attempt))


def logged(project):
    client = MlflowClient(project.settings["services"]["mlflow"])
    found = client.search_runs([client.get_experiment_by_name(project.config.name).experiment_id])
    return [run for run in found if "mlflow.parentRunId" not in run.data.tags]


def twin(project):
    """The same project, to be run undisturbed."""
    return Project(project.folder / "twin", **{key: project.settings[key] for key in ("models", "backtest")})


def test_a_store_on_s3_and_a_neural_model_on_the_gpu_worker(served, stack):
    served.set(store="s3://test:hunter2secret@bucket/store", models={"SES": {}, **DLINEAR}, backtest={"windows": 2})
    output = flowrec("run", served.path)
    names = {address: info["name"] for address, info in stack.dask.scheduler_info()["workers"].items()}
    loaded = stack.dask.run(lambda: "neuralforecast" in __import__("sys").modules)
    assert {names[address]: found for address, found in loaded.items()} == {"cpu": False, "gpu": True}
    (calm := twin(served)).run()
    pd.testing.assert_frame_equal(served.export(everything=True), calm.export(everything=True))
    served.deliver(close("A", "B"))
    flowrec("update", served.path)
    assert served.first_step()["edge:A->B"] == 0 and not served.store.list("inbox")
    assert (
        not served.store.create("versions/00000001.json", b"taken")
        and "2 versions kept" in flowrec("prune", served.path).stdout
    )
    records = [
        output.stdout,
        output.stderr,
        *map(str, logged(served)),
        str(prefect(stack.services["prefect"], "logs/filter", {})),
    ]
    records += [str(served.store.read(name)) for name in served.store.details("data", deep=True)]
    assert len(logged(served)) == 2 and "hunter2secret" not in "".join(records)
    assert "Base forecasts: fitting" in str(prefect(stack.services["prefect"], "logs/filter", {}))


def test_a_named_cluster_works_without_prefect(served, stack):
    served.set(services=stack.services | {"prefect": "none"})
    flow_runs_before = prefect(stack.services["prefect"], "flow_runs/filter", {})
    assert "Starting" not in flowrec("run", served.path).stderr
    calm = twin(served)
    calm.run()
    pd.testing.assert_frame_equal(served.export(), calm.export())
    assert len(logged(served)) == 1
    assert len(prefect(stack.services["prefect"], "flow_runs/filter", {})) == len(flow_runs_before)


def test_with_no_gpu_worker_a_neural_model_trains_on_the_cpu(served, stack):
    stop(stack.processes["gpu"])
    try:
        until(lambda: len(stack.dask.nthreads()) == 1)
        assert "No worker declares a GPU" in flowrec("run", served.set(models=DLINEAR).path).stderr
        assert served.manifest["model"] == "DLinear"
    finally:
        stack.worker("gpu", "--resources GPU=1")
        stack.dask.wait_for_workers(2, timeout=120)


def test_a_killed_worker_costs_only_time_and_a_failed_model_degrades_the_run(served, stack):
    served.set(models={"AutoETS": {"model": "ANA"}}, backtest={"windows": 6})
    (calm := twin(served)).run()
    served.set(models={**served.settings["models"], "WindowAverage": {"window_size": 1000}})
    pids = stack.dask.run(os.getpid)
    run = start("flowrec", "run", served.path, log=served.folder / "log")
    victim = until(lambda: next((address for address, keys in stack.dask.processing().items() if keys), None))
    os.kill(pids[victim], signal.SIGKILL)
    assert run.wait(300) == 0 and "Degraded: WindowAverage failed" in (served.folder / "log").read_text()
    pd.testing.assert_frame_equal(served.export(), calm.export())
    assert logged(served)[0].data.tags["degraded"] == "true"


def test_a_backfill_resumes_after_kill_9_and_never_displaces_a_newer_forecast(served):
    served.run()
    newest = served.export()
    first = start("flowrec", "backfill", served.path, *RANGE, log=served.folder / "log")
    until(lambda: len(all_versions(served.store)) > 1)
    stop(first)
    lines = flowrec("backfill", served.path, *RANGE).stdout.splitlines()
    assert lines[0] == "2024-02-05  skipped, already done" and lines[2].startswith("2024-02-09  published")
    pd.testing.assert_frame_equal(served.export(), newest)
    calm = Project(served.folder / "calm", history()[:"2024-02-07"])
    calm.run()
    pd.testing.assert_frame_equal(served.export("2024-02-07"), calm.export())
    assert sorted(run.data.tags["as_of"][-2:] for run in logged(served)) == ["05", "07", "09", "11"]


def test_a_backfill_goes_on_past_a_failed_date(served):
    served.write("caps.csv", "unique_id,ds,upper\nlone,2024-02-06,1\n")
    served.set(reconcilers={"flowrec": {"bounds": "caps.csv", "fixed": ["lone"]}})
    done = flowrec("backfill", served.path, *RANGE, code=2)
    assert "1 of 3 dates failed" in done.stderr and "error: 2024-02-05: " in done.stderr
    assert [version.as_of for version in all_versions(served.store)] == ["2024-02-07", "2024-02-09"]


def test_two_runs_and_two_updates_at_once_lose_nothing(served):
    events = [close("A", "B", mode="exact"), override("side", 500, mode="exact")]
    (calm := twin(served)).run("2024-02-10")
    calm.update(*events)
    calm.run()
    served.run("2024-02-10")
    served.deliver(*events)
    commands = ["run", "update", "run", "update"]
    started = [start("flowrec", name, served.path, log=served.folder / f"{k}.log") for k, name in enumerate(commands)]
    assert [process.wait(300) for process in started] == [0] * 4
    versions = all_versions(served.store)
    assert [event.id for event in ledger(versions)] == ["close", "override"] and len(versions) == 4
    pd.testing.assert_frame_equal(served.export(), calm.export())
    assert len(logged(served)) == 4


def test_schedules_fire_and_publish(served, stack):
    served.set(schedule={"cron": "* * * * *", "timezone": "Asia/Tokyo", "update_every": 20})
    serving = start("flowrec", "serve", served.path, log=served.folder / "log")
    try:
        until(lambda: all_versions(served.store), 400)
        served.deliver(close("A", "B"))
        until(lambda: ledger(all_versions(served.store)), 400)
        deployments = prefect(stack.services["prefect"], "deployments/filter", {})
        (backfill,) = (one for one in deployments if not one["schedules"])
        assert len(deployments) == 3 and "Asia/Tokyo" in str(deployments)
        prefect(
            stack.services["prefect"],
            f"deployments/{backfill['id']}/create_flow_run",
            {"parameters": {"start": "2024-02-01", "end": "2024-02-01"}},
        )
        until(lambda: any(version.kind == "backfill" for version in all_versions(served.store)), 400)
        assert served.first_step()["edge:A->B"] == 0
        family = descendants(serving)
        os.killpg(serving.pid, signal.SIGINT)
        assert serving.wait(120) == 0 and "Traceback" not in (served.folder / "log").read_text()
        until(lambda: not any(map(alive, family)), 60)
    finally:
        stop(serving)


def test_serve_reports_rides_out_an_outage_and_runs_only_the_newest(project):
    port, log = free_port(), project.folder / "log"
    api, settings = (
        f"http://127.0.0.1:{port}/api",
        os.environ | {"PREFECT_RUNNER_POLL_FREQUENCY": "1", "no_proxy": "127.0.0.1"},
    )
    project.set(schedule={"port": port, "cron": "0 2 29 2 *", "prune": "0 3 29 2 *", "update_every": 10**6})

    def due(flow, *hours_ago):
        (one,) = prefect(api, "deployments/filter", {"flows": {"name": {"any_": [f"flowrec-{flow}"]}}})
        for hours in hours_ago:
            state = {
                "type": "SCHEDULED",
                "state_details": {"scheduled_time": str(pd.Timestamp.now("UTC") - pd.Timedelta(hours=hours))},
            }
            prefect(api, f"deployments/{one['id']}/create_flow_run", {"state": state, "tags": ["auto-scheduled"]})

    with webhook() as hook:
        serving = start("flowrec", "serve", project.set(notify={"webhook": hook.url}).path, log=log, env=settings)
        try:
            until(lambda: "Serving" in log.read_text() and answers(f"http://127.0.0.1:{port}/"))
            project.write("history.csv", "ds,direct\n2024-02-11,many\n")
            due("nightly", 0)
            until(lambda: re.search(r"nightly failed: .*'many'", log.read_text()))
            assert len(hook.texts) == 1 and "failed" in flowrec("status", project.path, code=1).stdout
            next(
                one for one in descendants(serving) if "flowrec.flows.processes.prefect_server" in one.cmdline()
            ).kill()
            until(lambda: "Prefect is back" in log.read_text())
            project.write("history.csv", history())
            serving.send_signal(signal.SIGSTOP)
            due("nightly", 48, 24, 1)
            due("prune", 1)
            serving.send_signal(signal.SIGCONT)
            until(lambda: "nightly done: published version 1" in log.read_text() and "prune done" in log.read_text())
            due("nightly", 0)
            until(
                lambda: any(
                    "flowrec.flows.processes.flow_run" in one.cmdline() for one in descendants(serving) if alive(one)
                )
            )
            family = descendants(serving)
            serving.terminate()
            assert serving.wait(120) == 0 and not any(map(alive, family))
        finally:
            stop(serving)
    assert "skipped 2 of the runs" in log.read_text() and len(all_versions(project.store)) == 1
    assert "Traceback" not in log.read_text() and "hunter2secret" not in log.read_text() and len(hook.texts) == 1


SERVE_FROM_PYTHON = """
import contextlib, logging, sys, flowrec
logging.basicConfig(level=logging.INFO, format="%(message)s")
with contextlib.suppress(KeyboardInterrupt):
    flowrec.Project(sys.argv[1]).serve()
"""


def schedule_as_the_release_did(api, project, kind, **flow_run):
    """Registers a flow under its released module name, with a run that was due an hour ago. Returns the run's id."""
    flow = prefect(api, "flows/", {"name": f"flowrec-{kind}"})
    definition = {"name": project.config.name, "flow_id": flow["id"], "entrypoint": f"flows.{kind}.{kind}"}
    deployment = prefect(api, "deployments/", definition | {"parameters": {"config": str(project.path)}})
    an_hour_ago = str(pd.Timestamp.now("UTC") - pd.Timedelta(hours=1))
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": an_hour_ago}}
    return prefect(api, f"deployments/{deployment['id']}/create_flow_run", {"state": state, **flow_run})["id"]


def test_serve_takes_over_the_deployments_and_the_due_runs_of_a_release(project, monkeypatch):
    settings = {"PREFECT_RUNNER_POLL_FREQUENCY": "1", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
    for name, value in (DEFAULT_ENVIRONMENT | settings).items():
        monkeypatch.setenv(name, value)
    project.set(schedule={"port": free_port(), "cron": "0 2 29 2 *", "update_every": 10**6}).run("2024-02-10")
    records, log = project.folder / "store/prefect", project.folder / "log"
    with LocalServer(folder=records) as server:
        server.wait_until_ready()
        dates = {"start": "2024-02-01", "end": "2024-02-01"}
        run_ids = [
            schedule_as_the_release_did(server.api_url, project, "nightly", tags=["auto-scheduled"]),
            schedule_as_the_release_did(server.api_url, project, "backfill", parameters=dates),
        ]

    serving = start("python", "-c", SERVE_FROM_PYTHON, project.path, log=log)
    try:
        until(lambda: "nightly done" in log.read_text() and "backfill done" in log.read_text(), 600)
        serving.send_signal(signal.SIGINT)
        assert serving.wait(120) == 0
    finally:
        stop(serving)

    assert sorted(version.as_of for version in all_versions(project.store)) == ["2024-02-01", "2024-02-10", LAST]
    with LocalServer(folder=records) as server:
        server.wait_until_ready()
        deployments = prefect(server.api_url, "deployments/filter", {})
        flow_runs = prefect(server.api_url, "flow_runs/filter", {"flow_runs": {"id": {"any_": run_ids}}})
    assert [flow_run["state_type"] for flow_run in flow_runs] == ["COMPLETED", "COMPLETED"]
    entrypoints = sorted(deployment["entrypoint"] for deployment in deployments)
    assert entrypoints == [f"flowrec.flows.{kind}.{kind}" for kind in ("backfill", "nightly", "update")]
    assert not any(deployment["paused"] for deployment in deployments)  # pausing drops the runs that are scheduled


@pytest.mark.parametrize(("host", "code"), [("mlflow.example", 200), ("other.example", 403)])
def test_mlflow_answers_the_proxy_that_compose_is_told_of(host, code, stack):
    connection = http.client.HTTPConnection(stack.services["mlflow"].removeprefix("http://"))
    headers = {"Host": host, "Origin": f"https://{host}", "Content-Type": "application/json"}
    connection.request("POST", "/ajax-api/2.0/mlflow/experiments/search", '{"max_results": 1}', headers)
    assert connection.getresponse().status == code


def test_workers_with_other_versions_are_named(stack, tmp_path, monkeypatch):
    assert not mismatches(stack.dask)
    (tmp_path / "flowrec-9.dist-info").mkdir()
    (tmp_path / "flowrec-9.dist-info/METADATA").write_text("Name: flowrec\nVersion: 9\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert [text[:26] for text in mismatches(stack.dask)] == ["flowrec is 9 here, but '0."]


def test_a_passing_fault_is_tried_again_and_bad_input_is_not(stack, tmp_path):
    script = """
from flowrec import InputError
from flowrec.flows import steps
from flowrec.tasks.store.files import StoreError

steps.DELAYS[:] = [0.01] * 3
for error in (StoreError("busy", passing=True), InputError("bad")):
    tries = []
    def work():
        tries.append(1)
        if len(tries) < 3:
            raise error
    try:
        steps.step(work)
    except InputError:
        pass
    print(len(tries))
"""
    settings = os.environ | {"PREFECT_API_URL": stack.services["prefect"]}
    assert subprocess.run([sys.executable, "-c", script], env=settings, capture_output=True).stdout.split() == [
        b"3",
        b"1",
    ]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_with_its_own_services_leaves_no_process(how, project):
    project.run("2024-02-10")
    before, log = project.export(), project.folder / "log"
    project.set(models=["AutoETS"], backtest={"windows": 8}, services={"workers": 2})
    run = start("flowrec", "run", project.path, log=log)
    try:
        until(lambda: list((project.folder / "store/cache").glob("AutoETS*")))
        family = descendants(run)
        sockets = [
            one for p in (psutil.Process(run.pid), *family) for one in p.net_connections() if one.status == "LISTEN"
        ]
        assert len(family) >= 3 and {one.laddr.ip for one in sockets} == {"127.0.0.1"}
        # A terminal sends Ctrl-C to the whole group; `kill -9` hits the command alone.
        (os.killpg if how == signal.SIGINT else os.kill)(run.pid, how)
        assert run.wait(120) == (130 if how == signal.SIGINT else -how)
        until(lambda: not any(map(alive, family)), 60)
    finally:
        stop(run)
    assert "Traceback" not in log.read_text() and project.export().equals(before)
    assert project.set(backtest={"windows": 0}).run()[
        "model"
    ] == "AutoETS" and project.export().ds.min() > pd.Timestamp(LAST)


def test_a_heavy_run_on_its_own_workers_gives_the_numbers_of_one_process(tmp_path):
    settings = {"models": ["SeasonalNaive", "Naive"], "combinations": ["blend"], "backtest": {"windows": 2}}
    config = write_parcels(tmp_path / "workers", 12_500, holidays="US", reconcilers=["flowrec"], **settings)
    alone = load_config(shutil.copytree(config.parent, tmp_path / "alone") / config.name)
    said = flowrec("run", config).stderr
    assert said.index("Starting a local Dask cluster") < said.index("As of") and "warning" not in said
    nightly(alone, Executor(), tracking=False)
    pd.testing.assert_frame_equal(export(load_config(config)), export(alone), rtol=1e-6)
    assert not list((config.parent / "store").glob("outbox/*"))
