"""Where MLflow is, and a client that fails quickly when it is not there."""

import logging
import os
import re
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from filelock import FileLock

from flowrec.tasks.config.schema import Config
from flowrec.tasks.secrets import redact
from flowrec.tasks.store.files import Store, digest
from flowrec.tasks.tracking import sqlite

SETTINGS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
SQLITE = "sqlite:///"


def home(config: Config) -> Path:
    """The folder for what cannot live in a remote store."""
    return Store.of(config).local or config.file(".flowrec")


def database(config: Config) -> Path | None:
    """MLflow's file, if it has one. The config gives it as a plain path."""
    given = config.services.mlflow
    if given and not given.startswith(SQLITE):
        return None
    return config.file(given.removeprefix(SQLITE)) if given else home(config) / "mlflow.db"


def address(config: Config) -> str:
    path = database(config)
    return sqlite.url_of(path) if path else str(config.services.mlflow)


def how_to_open(config: Config) -> str:
    uri = redact(address(config))
    return uri if uri.startswith("http") else f"mlflow ui --backend-store-uri {shlex.quote(uri)}"


def prepare(config: Config) -> None:
    """Does the slow part of `connect`, and writes nothing."""
    for key, value in SETTINGS.items():
        os.environ.setdefault(key, value)
    import_module("mlflow")
    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if path := database(config):
        import_module("mlflow.store.tracking.sqlalchemy_store") if path.exists() else sqlite.blank()


@contextmanager
def connect(config: Config) -> Iterator[Any]:
    """One process of a machine at a time has the client. The system frees the lock when its holder dies."""
    prepare(config)
    import sqlalchemy
    from mlflow import MlflowClient

    uri, user = address(config), getattr(os, "getuid", str)()
    with FileLock(Path(tempfile.gettempdir()) / f"flowrec-{digest(user, uri)[:16]}.lock", timeout=600):
        if (path := database(config)) and not path.exists():
            sqlite.create(path)
        elif path and path.resolve().parent == home(config).resolve():  # anyone else's is theirs to change
            sqlite.upgrade(path)
            sqlite.relocate(path, home(config) / "mlartifacts")
        elif uri.startswith(("postgresql", "mysql", "mssql")):  # MLflow would wait minutes for these
            sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect().close()
        yield MlflowClient(uri)


def experiment(client: Any, config: Config) -> str:
    found = client.get_experiment_by_name(config.name)
    if found is None:
        served = address(config).startswith(("http", "databricks"))
        return str(client.create_experiment(config.name, None if served else (home(config) / "mlartifacts").as_uri()))
    if found.lifecycle_stage != "active":
        client.restore_experiment(found.experiment_id)
        _delete_aborted(client, found.experiment_id)
    return str(found.experiment_id)


def all_runs(client: Any, experiment_id: str, where: str = "") -> list[Any]:
    runs, token = [], None
    while True:
        runs += (page := client.search_runs([experiment_id], where, page_token=token))
        if not (token := page.token):
            return runs


def _delete_aborted(client: Any, experiment_id: str) -> None:
    """Restoring an experiment revives all its runs, those of attempts that were cut short too."""
    ours = [run for run in all_runs(client, experiment_id) if "version_id" in run.data.tags]
    finished = {run.info.run_id for run in ours if run.info.status == "FINISHED"}
    for run in ours:
        if run.data.tags.get("mlflow.parentRunId", run.info.run_id) not in finished:
            client.delete_run(run.info.run_id)


def safe_key(name: str) -> str:
    """A key that MLflow accepts. Names that had to change get a digest, so that they stay distinct."""
    parts = [re.sub(r"[^A-Za-z0-9_\- ]|^$", "_", part) for part in name.split("/")]
    plain = "/".join(parts)
    return name if plain == name and len(name) <= 200 else f"{plain[:200]}-{digest(name)[:6]}"
