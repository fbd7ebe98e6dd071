"""`services: {prefect: none}` runs the same steps, and never imports Prefect."""

from pathlib import Path

import pandas as pd
import pytest

import flowrec
from flowrec import InputError
from flowrec.flows.processes import services, tracker
from flowrec.tasks import pipeline
from flowrec.tasks.run import executor
from flowrec.tasks.store.versions import all_versions
from flowrec.tasks.tracking.connection import connect
from tests.flows.commands import printed_by
from tests.flows.user_project import SCRIPT, SLOW_MODEL, UserProject
from tests.projects import Project

REPOSITORY = Path(flowrec.__file__).parents[1]
NAMED_SERVER = "http://127.0.0.1:1/api"


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    """A project on which `Project`'s methods and `forecast` have run, in a process of their own."""
    project = UserProject(tmp_path_factory.mktemp("user"), REPOSITORY)
    project.log = project.python("-c", SCRIPT).stderr
    return project


@pytest.fixture
def plain(project, monkeypatch):
    """A project without Prefect for commands in this process, which they must neither fork nor change."""
    monkeypatch.setattr(services, "DEFAULT_ENVIRONMENT", {})
    monkeypatch.setattr(tracker, "CAN_FORK", False)
    monkeypatch.setattr(pipeline, "track", lambda _: True)
    monkeypatch.setattr(services, "LocalServer", lambda *_: pytest.fail("it started a server"))
    return project.set(services={"prefect": "none"})


def test_no_process_imports_prefect_or_the_users_own_tasks_and_flows(user):
    assert "rollback to 1" in user.python("-m", "flowrec", "versions", "flowrec.yaml").stdout
    assert user.imported_traps() == []


def test_the_run_uses_dask_workers_and_no_server(user):
    assert "Starting a local Dask cluster of 2 workers" in user.log
    assert "Prefect" not in user.log


def test_the_numbers_are_those_of_one_process(user, tmp_path):
    alone = Project(tmp_path, models=SLOW_MODEL, backtest={"windows": 2})
    alone.run()
    pd.testing.assert_frame_equal(user.export(), alone.export())


def test_the_forecast_is_delivered(user):
    assert user.delivered().forecast.tolist() == pytest.approx(user.export().forecast.tolist())


def test_every_version_is_logged_to_mlflow(user):
    with connect(user.config) as client:
        runs = client.search_runs([client.get_experiment_by_name(user.config.name).experiment_id])
    assert {run.data.tags["kind"] for run in runs} == {"nightly", "update", "rollback"}


@pytest.mark.parametrize(
    ("setting", "environment", "uses_prefect", "url"),
    [
        ({}, None, True, None),
        ({}, NAMED_SERVER, True, NAMED_SERVER),
        ({}, "none", False, None),
        ({"prefect": None}, NAMED_SERVER, True, None),
        ({"prefect": "none"}, NAMED_SERVER, False, None),
        ({"prefect": "None"}, None, False, None),
    ],
)
def test_only_the_word_none_turns_prefect_off(setting, environment, uses_prefect, url, project, monkeypatch):
    if environment:
        monkeypatch.setenv("PREFECT_API_URL", environment)
    configured = project.set(services=setting).config.services
    assert configured.uses_prefect is uses_prefect
    assert configured.prefect_url == url


def test_a_backfill_goes_on_past_a_failed_date_and_reports_it(plain):
    plain.write("caps.csv", "unique_id,ds,upper\nlone,2024-02-06,1\n")
    plain.set(reconcilers={"flowrec": {"bounds": "caps.csv", "fixed": ["lone"]}})
    with pytest.raises(InputError, match="1 of 2 dates failed.*\n2024-02-05: "):
        printed_by("backfill", plain.path, "--start", "2024-02-05", "--end", "2024-02-09", "--every", 4)
    assert [version.as_of for version in all_versions(plain.store)] == ["2024-02-09"]
    assert flowrec.Project(plain.path).status()["last_runs"]["backfill"]["outcome"] == "failed"


def test_a_transient_fault_is_tried_again(plain, monkeypatch):
    faults = [ConnectionError("reset"), TimeoutError("slow")]

    def flaky_track(config):
        if faults:
            raise faults.pop()
        return True

    monkeypatch.setattr(pipeline, "track", flaky_track)
    monkeypatch.setattr(executor.time, "sleep", lambda _: None)
    assert "Published version 1" in printed_by("run", plain.path)
    assert not faults


def test_serve_says_that_it_needs_prefect(plain):
    with pytest.raises(InputError, match="`flowrec serve` needs Prefect.*`services.prefect` is `none`"):
        printed_by("serve", plain.path)


def test_check_says_that_serve_cannot_run(plain):
    assert "`flowrec serve` cannot run" in printed_by("check", plain.path)
    assert "`flowrec serve` cannot run" in flowrec.Project(plain.path).check()[-1]
