"""The store's own MLflow database. It is built and upgraded under another name, so a kill leaves none half made."""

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


def url_of(path: Path) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(path)).render_as_string()


def _draft(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    for left in (one for one in path.parent.iterdir() if one.name.startswith(f".{path.name}.")):
        left.unlink()
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")


@cache
def blank() -> bytes:
    """An empty database, which takes MLflow's migrations a second or two."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory(prefix="flowrec-") as folder:
        SqlAlchemyStore(
            url_of(path := Path(folder, "mlflow.db")), Path(folder, "mlartifacts").as_uri()
        ).engine.dispose()
        return path.read_bytes()


def create(path: Path) -> None:
    (draft := _draft(path)).write_bytes(blank())
    relocate(draft, path.parent / "mlartifacts")
    draft.replace(path)


def upgrade(path: Path) -> None:
    """To the schema of the MLflow that is installed. The database as it was stays beside it."""
    from alembic.script import ScriptDirectory
    from mlflow.store import db_migrations

    scripts = ScriptDirectory(str(Path(db_migrations.__file__).parent))
    with closing(sqlite3.connect(path)) as old:
        (found,) = old.execute("select version_num from alembic_version").fetchone()
        if found in scripts.get_heads():
            return
        if found not in {script.revision for script in scripts.walk_revisions()}:
            raise FlowRecError(f"{path} was written by a later MLflow; upgrade MLflow")
        with closing(sqlite3.connect(draft := _draft(path))) as new:
            old.backup(new)
    shutil.copyfile(draft, copy := path.with_name(f"{path.name}.before-{found}"))
    say(f"Upgrading MLflow's database; {copy.name} keeps it as it was")
    command = [sys.executable, "-m", "mlflow", "db", "upgrade", url_of(draft)]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        raise FlowRecError(f"`mlflow db upgrade` failed on a copy of {path}: {done.stderr.strip()[-300:]}")
    draft.replace(path)


def relocate(path: Path, artifacts: Path) -> None:
    """MLflow keeps the absolute place of each experiment's and run's files, which a moved store no longer has."""
    with closing(sqlite3.connect(path, timeout=60)) as database, database:
        for (place,) in database.execute("select distinct artifact_location from experiments").fetchall():
            if place and place.startswith("file:") and place.endswith("/mlartifacts") and place != artifacts.as_uri():
                for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                    database.execute(
                        f"update {table} set {column} = :new || substr({column}, :size + 1)"
                        f" where substr({column}, 1, :size) = :old",
                        {"new": artifacts.as_uri(), "old": place, "size": len(place)},
                    )
