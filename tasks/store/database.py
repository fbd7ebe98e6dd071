"""Connections to a user's database.

An address may name environment variables, as in `postgresql://me:${PASSWORD}@host/name`. They are read only here, and
a password is never shown. SQLAlchemy is imported only once a database is used.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING
from urllib.parse import quote

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks import secrets
from flowrec.tasks.config.schema import Config

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection, Engine
    from sqlalchemy.exc import SQLAlchemyError

TIMEOUT_SECONDS = 20  # to wait for a connection, or for SQLite's lock
MAX_CAUSE_LENGTH = 300  # characters of a driver's message that are shown

VARIABLE = re.compile(r"\$\{(\w+)\}")
# This matches the start of an address if a password or a secret parameter's value comes next.
BEFORE_PASSWORD = re.compile(r"(://[^/@]*:|(pass|pwd|secret|token)\w*=)$", re.IGNORECASE)
# A connection that fails with one of these messages would fail again.
PERMANENT_CAUSE = re.compile(
    r"(?i)password|authentication|access denied|does not exist|unknown database|unable to open"
)


class Unreachable(FlowRecError):
    """A transient fault: the database did not answer, dropped the connection, or was locked."""

    passing = True


@contextmanager
def transaction(config: Config, address: str, what: str, writing: bool = False) -> Iterator["Connection"]:
    """Yields a connection in a transaction. `what` names the query or setting, and starts each error's message.

    Without `writing`, the transaction is never committed, and PostgreSQL and SQLite are told to refuse writes.
    """
    from sqlalchemy.exc import SQLAlchemyError

    engine = _create_engine(config, address, what, writing)
    connected = False
    try:
        with engine.connect() as connection:
            connected = True
            _begin(connection, writing)
            yield connection
            if writing:
                connection.commit()
            else:
                connection.rollback()
    except SQLAlchemyError as error:
        raise _translate_error(error, what, connected) from None
    finally:
        engine.dispose()


def _begin(connection: "Connection", writing: bool) -> None:
    dialect = connection.dialect.name
    if dialect == "postgresql" and not writing:
        connection.execution_options(postgresql_readonly=True)
    connection.begin()
    if dialect == "sqlite":
        # SQLite's driver would begin no transaction before a `create`.
        connection.exec_driver_sql("begin immediate" if writing else "pragma query_only = on")


def _translate_error(error: "SQLAlchemyError", what: str, connected: bool) -> FlowRecError:
    """Returns `Unreachable` if trying again may help, and otherwise an `InputError`."""
    driver_message = str(getattr(error, "orig", None) or error.args[0])
    cause = secrets.redact(" ".join(driver_message.split()))[:MAX_CAUSE_LENGTH]
    dropped = getattr(error, "connection_invalidated", False)
    unanswered = not connected and not PERMANENT_CAUSE.search(cause)
    if dropped or unanswered or "is locked" in cause:
        return Unreachable(f"{what}: the database cannot be reached: {cause}")
    return InputError(f"{what}: {cause}")


def _create_engine(config: Config, address: str, what: str, writing: bool) -> "Engine":
    """Creates an engine that keeps no connection open, and leaves a statement's parameters out of its errors."""
    import sqlalchemy

    url = _parse_url(_expand_variables(address, what), what)
    options = {}
    if url.get_backend_name() == "sqlite":
        path = config.file(url.database or "")
        if not writing and not path.is_file():
            raise InputError(f"{what}: there is no database file {path}")
        url = url.set(database=str(path))
        options["timeout"] = TIMEOUT_SECONDS
    elif url.drivername == "postgresql":
        driver = "psycopg" if find_spec("psycopg") else "psycopg2"
        url = url.set(drivername=f"postgresql+{driver}")
        if "connect_timeout" not in url.query:
            options["connect_timeout"] = TIMEOUT_SECONDS
    try:
        return sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool, connect_args=options, hide_parameters=True)
    except (ImportError, sqlalchemy.exc.ArgumentError) as error:
        is_postgres = url.drivername.startswith("postgresql")
        remedy = "run `pip install 'flowrec[postgres]'`" if is_postgres else "install its SQLAlchemy driver"
        raise InputError(f"{what}: {secrets.describe_error(error)}; {remedy}") from None


def _parse_url(address: str, what: str) -> "URL":
    import sqlalchemy

    try:
        url = sqlalchemy.make_url(re.sub("^postgres:", "postgresql:", address))
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError(f"{what}: `database` must be a URL such as postgresql://host/name or sqlite:///file") from None
    if url.host and "@" in f"{url.host}{url.database}":
        raise InputError(f"{what}: write an @ in the password as %40, or give the password a variable of its own")
    return url


def _expand_variables(address: str, what: str) -> str:
    """Replaces each `${NAME}` by its value in the environment, and remembers the secrets among those values."""

    def expand(variable: re.Match[str]) -> str:
        name = variable[1]
        value = os.environ.get(name)
        if value is None:
            raise InputError(f"{what}: the environment has no variable {name}")
        before = address[: variable.start()]
        after = address[variable.end() :]
        in_login_or_query = "@" in after or "?" in before
        secrets.remember(value)  # it may be a whole URL
        if in_login_or_query and BEFORE_PASSWORD.search(before):
            secrets.remember_password(value)
        if in_login_or_query and "://" in before:
            return quote(value, safe="")
        return value

    return VARIABLE.sub(expand, address)
