"""Replaces the rows of a database table with an export, in one transaction, if FlowRec created that table.

FlowRec knows its tables by an index whose name derives from the table's. A copy of the table, or another table in its
place, has no such index.
"""

import uuid
from typing import TYPE_CHECKING

import pandas as pd

from flowrec.blocks import blocks
from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.config.databases import Target
from flowrec.tasks.config.schema import Config
from flowrec.tasks.store.database import transaction
from flowrec.tasks.store.files import digest

if TYPE_CHECKING:
    from sqlalchemy import Connection, Inspector, Table
    from sqlalchemy.types import TypeEngine

ROWS_PER_INSERT = 20_000
TEXT_COLUMNS = ("unique_id", "level", "model", "reconciler")
TIME_TEXT_LENGTH = 32  # enough for a time with its offset from UTC


def replace_rows(config: Config, target: Target, frame: pd.DataFrame) -> None:
    """Makes the target's table hold these rows alone, and creates the table if it is missing."""
    import sqlalchemy as sql

    with transaction(config, str(target.database), "`deliver`", writing=True) as connection:
        frame, time_type = _with_database_times(frame, Calendar(target.freq or config.freq), connection.dialect.name)
        table = _define_table(str(target.table), list(frame.columns), time_type)
        inspector = sql.inspect(connection)
        if inspector.has_table(table.name, table.schema):
            _require_created_by_flowrec(inspector, table)
            if connection.dialect.name == "postgresql":
                # Without this lock, the rows of two writers would both stay. It does not hold up readers.
                connection.execute(sql.DDL("lock table %(fullname)s in exclusive mode").against(table))
            _add_missing_columns(connection, inspector, table)
            connection.execute(table.delete())
        else:
            table.create(connection)
        if len(frame):
            for rows in blocks(len(frame), 1, ROWS_PER_INSERT):
                connection.execute(table.insert(), frame.iloc[rows].to_dict("records"))


def _index_prefix(table_name: str) -> str:
    return f"flowrec_{digest(table_name.lower())[:10]}_"


def _define_table(qualified_name: str, column_names: list[str], time_type: "TypeEngine") -> "Table":
    import sqlalchemy as sql

    schema, _, table_name = qualified_name.rpartition(".")
    types = {"ds": time_type} | dict.fromkeys(TEXT_COLUMNS, sql.UnicodeText)
    columns = [sql.Column(name, types.get(name, sql.Double)) for name in column_names]
    index = sql.Index(_index_prefix(table_name) + uuid.uuid4().hex[:6], "ds")
    return sql.Table(table_name, sql.MetaData(), *columns, index, schema=schema or None)


def _require_created_by_flowrec(inspector: "Inspector", table: "Table") -> None:
    indexes = inspector.get_indexes(table.name, table.schema)
    if not any(str(index["name"]).startswith(_index_prefix(table.name)) for index in indexes):
        raise InputError("FlowRec did not create that table, and leaves it alone; name another, or drop it")


def _add_missing_columns(connection: "Connection", inspector: "Inspector", table: "Table") -> None:
    """Adds the columns of intervals that the config has gained since the table was created."""
    import sqlalchemy as sql

    dialect = connection.dialect
    existing = {column["name"] for column in inspector.get_columns(table.name, table.schema)}
    for column in table.columns:
        if column.name not in existing:
            definition = f"{dialect.identifier_preparer.format_column(column)} {column.type.compile(dialect)}"
            connection.execute(sql.DDL(f"alter table %(fullname)s add {definition}").against(table))


def _with_database_times(frame: pd.DataFrame, calendar: Calendar, dialect: str) -> tuple[pd.DataFrame, "TypeEngine"]:
    """Returns the frame with `ds` in the form in which this database can hold it, and that column's type."""
    import sqlalchemy as sql

    if calendar.unit == "step":
        return frame, sql.BigInteger()
    if calendar.unit != "second":
        return frame.assign(ds=frame["ds"].dt.date), sql.Date()
    has_zone = frame["ds"].dt.tz is not None
    if has_zone and dialect != "postgresql":  # other databases would drop the offset
        return frame.assign(ds=frame["ds"].astype(str)), sql.String(TIME_TEXT_LENGTH)
    return frame, sql.DateTime(timezone=has_zone)
