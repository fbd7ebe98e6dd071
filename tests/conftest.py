import os
import socket

import pytest

from flowrec.flows.processes.interpreter import collect_garbage_rarely, skip_collection_at_exit

# No test may reach a service of the developer's, or report usage.
for name in (
    "PREFECT_API_URL",
    "DASK_SCHEDULER_ADDRESS",
    "MLFLOW_TRACKING_URI",
    "FLOWREC_STORE",
    "FLOWREC_DEBUG",
    "FLOWREC_WEBHOOK",
):
    os.environ.pop(name, None)
os.environ |= {"MLFLOW_DISABLE_TELEMETRY": "true", "AWS_EC2_METADATA_DISABLED": "true", "OMP_NUM_THREADS": "1"}

# These files take longest. They start first, so that no worker is left with one while the other has finished.
LONGEST_FILES = {
    "test_cli.py",
    "test_crashes.py",
    "test_golden.py",
    "test_large_runs.py",
    "test_many_nights.py",
    "test_without_prefect.py",
}


def pytest_configure():
    collect_garbage_rarely()


def pytest_unconfigure():
    skip_collection_at_exit()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda test: test.path.name not in LONGEST_FILES)


@pytest.fixture(scope="session", autouse=True)
def unsynced():
    """Skips waiting for the disk, which only matters if the power fails. A test of `fsync` puts in its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        yield


@pytest.fixture
def refusing_port():
    """A loopback port that refuses connections. It stays bound during the test, so nothing else can listen on it."""
    with socket.socket() as reservation:
        reservation.bind(("127.0.0.1", 0))
        yield reservation.getsockname()[1]


@pytest.fixture
def project(tmp_path):
    from tests.projects import Project

    return Project(tmp_path)


@pytest.fixture
def steady(project):
    """A project of constant flows."""
    from tests.projects import flat

    return project.write("history.csv", flat())


@pytest.fixture
def noisy(tmp_path):
    """A project of noisy, seasonal flows, whose first run is published."""
    from tests.noisy import published

    return published(tmp_path)


@pytest.fixture
def go_large(monkeypatch):
    """From its call on, any run is heavy, with unread blocks, tiles and tables on disk."""
    sizes = {
        "store.history.MIN_INDEXED_CELLS": 0,
        "store.history.BLOCK_PERIODS": 8,
        "store.tiles.ROW_GROUP_CELLS": 16,
        "ingest.sources.RECENT_PERIODS": 4,
    }
    sizes |= {"prepare.tables.MAX_VALUES_IN_MEMORY": 100, "run.sizing.HEAVY": 0}
    return lambda: [monkeypatch.setattr(f"flowrec.tasks.{name}", size) for name, size in sizes.items()]


@pytest.fixture(scope="module")
def s3():
    """moto on loopback, with one bucket."""
    import logging

    import fsspec
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    settings = {"endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}", "key": "test", "secret": "test"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(fsspec.config.conf, "s3", settings)
        (system := fsspec.filesystem("s3")).makedirs("bucket", exist_ok=True)
        yield system
    server.stop()


@pytest.fixture(scope="module")
def postgres_port():
    from tests.databases import postgres

    with postgres() as port:
        yield port


@pytest.fixture(
    params=["sqlite", pytest.param("postgresql", marks=[pytest.mark.slow, pytest.mark.xdist_group("postgresql")])]
)
def database(request, tmp_path, monkeypatch):
    from sqlalchemy import URL

    from tests.databases import PASSWORD, Database

    if request.param == "sqlite":
        return Database("sqlite:///data.db", f"sqlite:///{tmp_path / 'data.db'}")
    port = request.getfixturevalue("postgres_port")
    monkeypatch.setenv("DB_PASSWORD", PASSWORD)
    own = URL.create("postgresql+psycopg2", "planner", PASSWORD, "127.0.0.1", port, "postgres")
    found = Database(f"postgresql://planner:${{DB_PASSWORD}}@127.0.0.1:{port}/postgres", own)
    found.do("drop schema public cascade", "create schema public")
    return found
