"""The program of a local Prefect server: `python -m <this module> SOCKET [FOLDER]`. `LocalServer` starts it.

It listens on the inherited socket with that file descriptor, and ends when its standard input closes. With a folder, it
keeps its database there and serves Prefect's UI. Without one it is temporary, and lasts for a single command.
"""

import os
import shutil
import socket
import sys
import tempfile
import threading
from importlib import metadata
from pathlib import Path

from flowrec.flows.processes import interpreter

# `_create_tables` uses Prefect's internals, and was tested on these releases. Any other runs its own migrations.
TESTED_RELEASES = "3.9."


def main(socket_descriptor: str, folder: str | None = None) -> None:
    interpreter.collect_garbage_rarely()
    temporary = not folder
    home = Path(folder or tempfile.mkdtemp(prefix="flowrec-"))
    listener = socket.socket(fileno=int(socket_descriptor))
    home.mkdir(parents=True, exist_ok=True)
    threading.Thread(target=_exit_when_input_closes, args=(home, temporary), daemon=True).start()
    _configure(home, temporary)

    # Prefect reads its settings when it is imported.
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=temporary, final=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning", access_log=False)).run([listener])


def _exit_when_input_closes(home: Path, temporary: bool) -> None:
    os.read(0, 1)
    if temporary:
        shutil.rmtree(home, ignore_errors=True)
    os._exit(0)


def _configure(home: Path, temporary: bool) -> None:
    """Sets Prefect's environment variables. A temporary server skips what it can of the start-up."""
    database = home / "prefect.db"
    os.environ["PREFECT_HOME"] = str(home)
    os.environ["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = f"sqlite+aiosqlite:///{database}"
    os.environ["PREFECT_SERVER_UI_ENABLED"] = str(not temporary)
    os.environ["PREFECT_SERVER_UI_STATIC_DIRECTORY"] = str(home / "ui")
    if not temporary:
        return
    skip_migrations = metadata.version("prefect").startswith(TESTED_RELEASES)
    os.environ["PREFECT_API_BLOCKS_REGISTER_ON_START"] = "false"
    os.environ["PREFECT_SERVER_DATABASE_MIGRATE_ON_START"] = str(not skip_migrations)
    if skip_migrations:
        _create_tables(database)


def _create_tables(database: Path) -> None:
    """Creates Prefect's tables in their newest form.

    A database that will never be upgraded can so do without Prefect's migrations, which take ten seconds.
    """
    import sqlalchemy
    from prefect.server.database.orm_models import Base
    from sqlalchemy.schema import CreateIndex, CreateTable

    engine = sqlalchemy.create_engine(f"sqlite:///{database}", poolclass=sqlalchemy.NullPool)
    with engine.begin() as connection:
        for table in Base.metadata.tables.values():
            connection.execute(CreateTable(table))
            for index in table.indexes:
                if index.unique:  # the others only speed up searches
                    connection.execute(CreateIndex(index))


if __name__ == "__main__":
    main(*sys.argv[1:])
