"""Replaces the rows of a database table with an export, in one transaction, if the table is one that we made."""

import uuid
from typing import Any

import pandas as pd

from flowrec.blocks import blocks
from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.config.databases import Target
from flowrec.tasks.config.schema import Config
from flowrec.tasks.store.database import transaction
from flowrec.tasks.store.files import digest

CHUNK = 20_000  # rows


def replace_rows(config: Config, target: Target, frame: pd.DataFrame) -> None:
    """Our tables have an index that is named after them. A copy, or another table in its place, has none."""
    import sqlalchemy as sql

    schema, _, name = str(target.table).rpartition(".")
    mark = f"flowrec_{digest(name.lower())[:10]}_"
    with transaction(config, str(target.database), "`deliver`", writing=True) as connection:
        frame, time = _with_times(frame, Calendar(target.freq or config.freq), connection.dialect.name)
        kinds = {
            "unique_id": sql.UnicodeText,
            "level": sql.UnicodeText,
            "model": sql.UnicodeText,
            "reconciler": sql.UnicodeText,
        }
        columns = [sql.Column(key, time if key == "ds" else kinds.get(key, sql.Double)) for key in frame]
        table = sql.Table(
            name, sql.MetaData(), *columns, sql.Index(mark + uuid.uuid4().hex[:6], "ds"), schema=schema or None
        )
        seen, quoting = sql.inspect(connection), connection.dialect.identifier_preparer
        if not seen.has_table(name, table.schema):
            table.create(connection)
        elif not any(str(index["name"]).startswith(mark) for index in seen.get_indexes(name, table.schema)):
            raise InputError("FlowRec did not create that table, and leaves it alone; name another, or drop it")
        else:
            if connection.dialect.name == "postgresql":  # or two writers' rows would both stay; readers go on
                connection.execute(sql.DDL("lock table %(fullname)s in exclusive mode").against(table))
            there = {column["name"] for column in seen.get_columns(name, table.schema)}
            for column in (one for one in columns if one.name not in there):  # intervals that the config has gained
                added = f"{quoting.format_column(column)} {column.type.compile(connection.dialect)}"
                connection.execute(sql.DDL(f"alter table %(fullname)s add {added}").against(table))
            connection.execute(table.delete())
        for rows in blocks(len(frame), 1, CHUNK) if len(frame) else ():
            connection.execute(table.insert(), frame.iloc[rows].to_dict("records"))


def _with_times(frame: pd.DataFrame, calendar: Calendar, dialect: str) -> tuple[pd.DataFrame, Any]:
    import sqlalchemy as sql

    if calendar.unit == "step":
        return frame, sql.BigInteger
    if calendar.unit != "second":
        return frame.assign(ds=frame["ds"].dt.date), sql.Date
    if frame["ds"].dt.tz is None or dialect == "postgresql":
        return frame, sql.DateTime(frame["ds"].dt.tz is not None)
    return frame.assign(ds=frame["ds"].astype(str)), sql.String(32)  # others would drop the offset
