"""A Prefect server on a socket that it inherits. It ends when its standard input closes.

With a folder it keeps its database there and serves the UI. Without one it lasts for a single command.
"""

import gc
import os
import shutil
import socket
import sys
import tempfile
import threading
from importlib import metadata
from pathlib import Path

TESTED = "3.9."  # `_create_tables` uses Prefect's internals, so any other release migrates as it likes


def _create_tables(path: Path) -> None:
    """As they are today. A database that is never upgraded can skip Prefect's ten seconds of migrations."""
    import sqlalchemy
    from prefect.server.database.orm_models import Base
    from sqlalchemy.schema import CreateIndex, CreateTable

    with sqlalchemy.create_engine(f"sqlite:///{path}", poolclass=sqlalchemy.NullPool).begin() as connection:
        for table in Base.metadata.tables.values():
            connection.execute(CreateTable(table))
            for index in table.indexes:
                if index.unique:  # the others only speed up searches
                    connection.execute(CreateIndex(index))


def main(descriptor: str, folder: str | None = None) -> None:
    gc.set_threshold(100_000)  # a fifth of the start-up
    home, listener = Path(folder or tempfile.mkdtemp(prefix="flowrec-")), socket.socket(fileno=int(descriptor))
    home.mkdir(parents=True, exist_ok=True)

    def end() -> None:
        os.read(0, 1)
        if not folder:
            shutil.rmtree(home, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=end, daemon=True).start()
    os.environ["PREFECT_HOME"] = str(home)
    os.environ["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = f"sqlite+aiosqlite:///{home / 'prefect.db'}"
    os.environ["PREFECT_SERVER_UI_ENABLED"] = str(bool(folder))
    os.environ["PREFECT_SERVER_UI_STATIC_DIRECTORY"] = str(home / "ui")
    if not folder:
        os.environ["PREFECT_API_BLOCKS_REGISTER_ON_START"] = "false"
        os.environ["PREFECT_SERVER_DATABASE_MIGRATE_ON_START"] = str(
            not (quick := metadata.version("prefect").startswith(TESTED))
        )
        if quick:
            _create_tables(home / "prefect.db")

    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not folder, final=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning", access_log=False)).run([listener])


if __name__ == "__main__":
    main(*sys.argv[1:])
