"""Connects to a user's database. Its password is fetched from the environment only here, and is never shown."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any
from urllib.parse import quote

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks import secrets
from flowrec.tasks.config.schema import Config

VARIABLE = re.compile(r"\$\{(\w+)\}")
PATIENCE = 20  # seconds to wait for a connection, or for SQLite's lock
LASTING = re.compile(r"(?i)password|authentication|access denied|does not exist|unknown database|unable to open")


class Unreachable(FlowRecError):
    passing = True


@contextmanager
def transaction(config: Config, address: str, what: str, writing: bool = False) -> Iterator[Any]:
    """One that reads cannot write, where the database can be told so, and is never committed."""
    import sqlalchemy

    engine, connected = _engine(config, address, what, writing), False
    try:
        with engine.connect() as connection:
            connected = True
            if engine.dialect.name == "postgresql" and not writing:
                connection.execution_options(postgresql_readonly=True)
            connection.begin()
            if engine.dialect.name == "sqlite":  # whose driver would begin none before a `create`
                connection.exec_driver_sql("begin immediate" if writing else "pragma query_only = on")
            yield connection
            connection.commit() if writing else connection.rollback()
    except sqlalchemy.exc.SQLAlchemyError as error:
        cause = secrets.redact(" ".join(str(getattr(error, "orig", None) or error.args[0]).split()))[:300]
        lost = getattr(error, "connection_invalidated", False) or "is locked" in cause
        if lost or not (connected or LASTING.search(cause)):
            raise Unreachable(f"{what}: the database cannot be reached: {cause}") from None
        raise InputError(f"{what}: {cause}") from None
    finally:
        engine.dispose()


def _expanded(address: str, what: str) -> str:
    def value(found: re.Match[str]) -> str:
        if (text := os.environ.get(found[1])) is None:
            raise InputError(f"{what}: the environment has no variable {found[1]}")
        before, after = address[: found.start()], address[found.end() :]
        secrets.remember(text)
        if re.search(r"(://[^/@]*:|(pass|pwd|secret|token)\w*=)$", before, re.IGNORECASE) and (
            "@" in after or "?" in before
        ):
            secrets.remember_value(text)
        return quote(text, safe="") if "://" in before and ("@" in after or "?" in before) else text

    return VARIABLE.sub(value, address)


def _engine(config: Config, address: str, what: str, writing: bool) -> Any:
    import sqlalchemy

    text, options = re.sub("^postgres:", "postgresql:", _expanded(address, what)), {}
    try:
        url = sqlalchemy.make_url(text)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError(f"{what}: `database` must be a URL such as postgresql://host/name or sqlite:///file") from None
    if url.host and "@" in f"{url.host}{url.database}":
        raise InputError(f"{what}: write an @ in the password as %40, or give the password a variable of its own")
    if url.get_backend_name() == "sqlite":
        path = config.file(url.database or "")
        if not (writing or path.is_file()):
            raise InputError(f"{what}: there is no database file {path}")
        url, options = url.set(database=str(path)), {"timeout": PATIENCE}
    elif url.drivername == "postgresql":
        url = url.set(drivername="postgresql+psycopg" if find_spec("psycopg") else "postgresql+psycopg2")
        options = {} if "connect_timeout" in url.query else {"connect_timeout": PATIENCE}
    try:
        return sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool, connect_args=options, hide_parameters=True)
    except (ImportError, sqlalchemy.exc.ArgumentError) as error:
        remedy = (
            "run `pip install 'flowrec[postgres]'`"
            if text.startswith("postgresql")
            else "install its SQLAlchemy driver"
        )
        raise InputError(f"{what}: {secrets.describe(error)}; {remedy}") from None
