"""Where MLflow is, and a client that fails quickly when it is not there."""

import logging
import os
import re
import shlex
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from tasks.config.schema import Config
from tasks.secrets import redact
from tasks.store.files import Store, digest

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


def address(config: Config) -> str:
    given = config.services.mlflow or SQLITE + str(home(config) / "mlflow.db")
    return SQLITE + str(config.file(given.removeprefix(SQLITE))) if given.startswith(SQLITE) else given


def how_to_open(config: Config) -> str:
    uri = redact(address(config))
    return uri if uri.startswith("http") else f"mlflow ui --backend-store-uri {shlex.quote(uri)}"


@contextmanager
def connect(config: Config) -> Iterator[Any]:
    """One process of a machine at a time has the client. The system frees the lock when its holder dies."""
    for key, value in SETTINGS.items():
        os.environ.setdefault(key, value)
    import sqlalchemy
    from mlflow import MlflowClient

    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    uri, user = address(config), getattr(os, "getuid", str)()
    with FileLock(Path(tempfile.gettempdir()) / f"flowrec-{digest(user, uri)[:16]}.lock", timeout=600):
        if uri.startswith(SQLITE) and not (path := Path(uri.removeprefix(SQLITE))).exists():
            _create(path)
        elif uri.startswith(("postgresql", "mysql", "mssql")):  # MLflow would wait minutes for these
            sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect().close()
        yield MlflowClient(uri)


def _create(path: Path) -> None:
    """Under another name first: a database that is killed half built could never be opened."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    path.parent.mkdir(parents=True, exist_ok=True)
    for left in path.parent.glob(f".{path.name}.*"):
        left.unlink()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    SqlAlchemyStore(SQLITE + str(draft), (path.parent / "mlartifacts").as_uri()).engine.dispose()
    draft.replace(path)


def experiment(client: Any, config: Config) -> str:
    found = client.get_experiment_by_name(config.name)
    if found is None:
        served = address(config).startswith(("http", "databricks"))
        return str(client.create_experiment(config.name, None if served else (home(config) / "mlartifacts").as_uri()))
    if found.lifecycle_stage != "active":
        client.restore_experiment(found.experiment_id)
    return str(found.experiment_id)


def safe_key(name: str) -> str:
    """A key that MLflow accepts. Names that had to change get a digest, so that they stay distinct."""
    parts = [re.sub(r"[^A-Za-z0-9_\- ]|^$", "_", part) for part in name.split("/")]
    plain = "/".join(parts)
    return name if plain == name and len(name) <= 200 else f"{plain[:200]}-{digest(name)[:6]}"
