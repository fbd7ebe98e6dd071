"""Keeps the store's own MLflow database. It is built and upgraded as a draft, so a kill leaves none half made."""

import shutil
import sqlite3
import subprocess
import sys
import tempfile
import uuid
from contextlib import closing
from functools import cache
from pathlib import Path

from flowrec.errors import FlowRecError
from flowrec.tasks.progress import say

ARTIFACTS = "mlartifacts"  # the folder in which MLflow keeps the runs' files
LOCATION_COLUMNS = {"experiments": "artifact_location", "runs": "artifact_uri"}  # by table
BUSY_SECONDS = 60  # how long to wait for another writer
MAX_ERROR_LENGTH = 300


def url_of(path: Path) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(path)).render_as_string()


def _new_draft(path: Path) -> Path:
    """Names a draft beside the database, and removes those that killed commands have left."""
    prefix = f".{path.name}."
    path.parent.mkdir(parents=True, exist_ok=True)
    for neighbour in path.parent.iterdir():
        if neighbour.name.startswith(prefix):
            neighbour.unlink()
    return path.with_name(prefix + uuid.uuid4().hex[:8])


@cache
def empty_database() -> bytes:
    """Returns the content of an empty database, which takes MLflow's migrations a second or two to build."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory(prefix="flowrec-") as folder:
        path = Path(folder, "mlflow.db")
        mlflow_store = SqlAlchemyStore(url_of(path), Path(folder, ARTIFACTS).as_uri())
        mlflow_store.engine.dispose()
        return path.read_bytes()


def create(path: Path) -> None:
    draft = _new_draft(path)
    draft.write_bytes(empty_database())
    relocate(draft, path.parent / ARTIFACTS)
    draft.replace(path)


def upgrade(path: Path) -> None:
    """Brings the database to the schema of the installed MLflow. A copy of it as it was stays beside it."""
    from alembic.script import ScriptDirectory
    from mlflow.store import db_migrations

    migrations = ScriptDirectory(str(Path(db_migrations.__file__).parent))
    with closing(sqlite3.connect(path)) as database:
        (revision,) = database.execute("select version_num from alembic_version").fetchone()
        if revision in migrations.get_heads():
            return
        if revision not in {migration.revision for migration in migrations.walk_revisions()}:
            raise FlowRecError(f"{path} was written by a later MLflow; upgrade MLflow")
        draft = _new_draft(path)
        with closing(sqlite3.connect(draft)) as draft_database:
            database.backup(draft_database)

    backup = path.with_name(f"{path.name}.before-{revision}")
    shutil.copyfile(draft, backup)
    say(f"Upgrading MLflow's database; {backup.name} keeps it as it was")
    command = [sys.executable, "-m", "mlflow", "db", "upgrade", url_of(draft)]
    process = subprocess.run(command, capture_output=True, text=True)
    if process.returncode:
        cause = process.stderr.strip()[-MAX_ERROR_LENGTH:]
        raise FlowRecError(f"`mlflow db upgrade` failed on a copy of {path}: {cause}")
    draft.replace(path)


def relocate(path: Path, artifacts: Path) -> None:
    """Points the experiments and runs at this folder. MLflow keeps absolute locations, which fail in a moved store."""
    new = artifacts.as_uri()
    with closing(sqlite3.connect(path, timeout=BUSY_SECONDS)) as database, database:
        for (old,) in database.execute("select distinct artifact_location from experiments").fetchall():
            set_by_flowrec = old and old.startswith("file:") and old.endswith(f"/{ARTIFACTS}")
            if not set_by_flowrec or old == new:
                continue
            for table, column in LOCATION_COLUMNS.items():
                database.execute(
                    f"update {table} set {column} = :new || substr({column}, :size + 1)"
                    f" where substr({column}, 1, :size) = :old",
                    {"new": new, "old": old, "size": len(old)},
                )
