"""Finds MLflow, and gives a client that fails quickly when it is not there.

In MLflow, a version is a *parent* run, and each model × reconciler that it scored is a *child* run.
"""

import logging
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from flowrec.tasks.config.schema import Config
from flowrec.tasks.secrets import redact
from flowrec.tasks.store.files import Store, digest
from flowrec.tasks.store.locks import machine_lock
from flowrec.tasks.tracking import sqlite

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

# These environment variables are set for MLflow, unless the user has set them.
ENVIRONMENT_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
SQLITE_SCHEME = "sqlite:///"
PARENT_TAG = "mlflow.parentRunId"
LOCK_SECONDS = 600  # how long to wait for another process that has the client
MAX_KEY_LENGTH = 200


def home(config: Config) -> Path:
    """Returns the folder for what cannot live in a remote store: a local store itself, or else `.flowrec`."""
    return Store.of(config).local or config.file(".flowrec")


def database(config: Config) -> Path | None:
    """Returns MLflow's SQLite file, or None if MLflow is elsewhere. After `sqlite:///`, a config has a plain path."""
    uri = config.services.mlflow
    if not uri:
        return home(config) / "mlflow.db"
    if uri.startswith(SQLITE_SCHEME):
        return config.file(uri.removeprefix(SQLITE_SCHEME))
    return None


def address(config: Config) -> str:
    """Returns MLflow's tracking URI."""
    path = database(config)
    return sqlite.url_of(path) if path else str(config.services.mlflow)


def how_to_open(config: Config) -> str:
    """Returns the address of MLflow's page, or the command that serves it."""
    uri = redact(address(config))
    return uri if uri.startswith("http") else f"mlflow ui --backend-store-uri {shlex.quote(uri)}"


def preload(config: Config) -> None:
    """Does the slow part of `connect`, which is mostly importing. It changes neither the store nor MLflow's data."""
    for key, value in ENVIRONMENT_DEFAULTS.items():
        os.environ.setdefault(key, value)
    import_module("mlflow")
    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    path = database(config)
    if path is None:
        return
    if path.exists():
        import_module("mlflow.store.tracking.sqlalchemy_store")
    else:
        sqlite.empty_database()  # it is cached for `connect`


@contextmanager
def connect(config: Config) -> Iterator["MlflowClient"]:
    """Gives a client, which one process of a user on a machine has at a time."""
    preload(config)
    import sqlalchemy
    from mlflow import MlflowClient

    uri = address(config)
    user = os.getuid() if hasattr(os, "getuid") else ""
    with machine_lock(user, uri, timeout=LOCK_SECONDS):
        path = database(config)
        if path and not path.exists():
            sqlite.create(path)
        elif path and path.resolve().parent == home(config).resolve():  # a database elsewhere is its owner's to change
            sqlite.upgrade(path)
            sqlite.relocate(path, home(config) / sqlite.ARTIFACTS)
        elif uri.startswith(("postgresql", "mysql", "mssql")):  # if it is down, MLflow would wait for minutes
            sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect().close()
        yield MlflowClient(uri)


def ensure_experiment(client: "MlflowClient", config: Config) -> str:
    """Returns the id of the experiment with the config's name, which it creates or restores if need be."""
    experiment = client.get_experiment_by_name(config.name)
    if experiment is None:
        server_keeps_artifacts = address(config).startswith(("http", "databricks"))
        artifacts = None if server_keeps_artifacts else (home(config) / sqlite.ARTIFACTS).as_uri()
        return str(client.create_experiment(config.name, artifacts))
    if experiment.lifecycle_stage != "active":
        client.restore_experiment(experiment.experiment_id)
        _delete_aborted(client, experiment.experiment_id)
    return str(experiment.experiment_id)


def _delete_aborted(client: "MlflowClient", experiment_id: str) -> None:
    """Deletes the runs of attempts that were cut short, which restoring an experiment revives with all the others."""
    flowrec_runs = [run for run in all_runs(client, experiment_id) if "version_id" in run.data.tags]
    finished_ids = {run.info.run_id for run in flowrec_runs if run.info.status == "FINISHED"}
    for run in flowrec_runs:
        if top_run_id(run) not in finished_ids:
            client.delete_run(run.info.run_id)


def all_runs(client: "MlflowClient", experiment_id: str, where: str = "") -> list["Run"]:
    """Lists every run that passes the MLflow filter `where`, however many pages that takes."""
    page = client.search_runs([experiment_id], where)
    runs = list(page)
    while page.token:
        page = client.search_runs([experiment_id], where, page_token=page.token)
        runs += page
    return runs


def is_child(run: "Run") -> bool:
    return PARENT_TAG in run.data.tags


def top_run_id(run: "Run") -> str:
    """Returns the id of a child's parent, or a parent's own."""
    return str(run.data.tags.get(PARENT_TAG, run.info.run_id))


def safe_key(name: str) -> str:
    """Returns a key that MLflow accepts. A name that has to change gets a digest, so that names stay distinct."""
    parts = [re.sub(r"[^A-Za-z0-9_\- ]", "_", part) or "_" for part in name.split("/")]
    key = "/".join(parts)
    if key == name and len(name) <= MAX_KEY_LENGTH:
        return name
    return f"{key[:MAX_KEY_LENGTH]}-{digest(name)[:6]}"
