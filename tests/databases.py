"""A database for a test: a SQLite file, or a PostgreSQL server of its own on loopback."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy

from tests.processes import free_port

PASSWORD = "p@ss:w/rd %41 secret"


class Database:
    """`url` is for the config, and has no password."""

    def __init__(self, url, own):
        self.url, self.engine = url, sqlalchemy.create_engine(own, poolclass=sqlalchemy.NullPool)

    def put(self, name, frame, mode="replace"):
        frame.to_sql(name, self.engine, index=False, if_exists=mode)

    def get(self, name):
        return pd.read_sql(f'select * from "{name}"', self.engine)

    def do(self, *statements):
        with self.engine.begin() as connection:
            for statement in statements:
                connection.exec_driver_sql(statement)


@contextmanager
def postgres():
    """Gives its port. PostgreSQL refuses to run as root."""
    found = [shutil.which("initdb"), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    if not (initdb := next(filter(None, found), None)):
        pytest.fail("these tests need PostgreSQL's programs: apt install postgresql")
    programs, port = Path(initdb).resolve().parent, free_port()
    with tempfile.TemporaryDirectory() as name:
        user = "nobody" if os.geteuid() == 0 else None
        (secret := Path(name, "password")).write_text(PASSWORD)
        for path in (name, secret) if user else ():
            shutil.chown(path, user)

        def run(program, *arguments):
            command = [programs / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=name, user=user, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "-U", "planner", "--pwfile", secret, "-A", "scram-sha-256", "-E", "UTF8", "--no-sync")
        run("pg_ctl", "-w", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {name} -F", "start")
        try:
            yield port
        finally:
            run("pg_ctl", "-w", "-m", "immediate", "stop")
