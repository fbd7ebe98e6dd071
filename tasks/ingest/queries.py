"""Runs the config's queries, and leaves each result in a Parquet file that is then read like any other file.

A query of history or regressors may take the parameter `:since`, so that a night fetches only what is new:

    select shop, item, day as ds, sold as y from sales where day >= :since
"""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from flowrec import limits
from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.config.databases import Query
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.store.database import transaction
from flowrec.tasks.store.history import History, regressor_of

CHUNK_ROWS = 50_000  # so many rows at a time are held as Python objects, before they become Arrow arrays
EARLIEST_TIME = datetime(1753, 1, 1)  # the earliest that every database can hold
EARLIEST_STEP = -(2**31)  # the smallest 32-bit integer
EPOCH = datetime(1970, 1, 1)
# SQLAlchemy does not see the parameter in PostgreSQL's cast `:since::date`, but does in `(:since)::date`.
PARAMETER_WITH_CAST = re.compile(r"(?<![:\w])(:\w+)::")


def fetch_queries(reading: Reading, stored: History | None, folder: Path) -> None:
    """Writes each query's result into the folder, and makes `reading.config` find it there under the query's name."""
    queries = reading.config.queries
    for name, query in queries.items():
        pq.write_table(_run_query(reading, name, query, stored), folder / name)
    reading.config = reading.config.with_substitutes({name: folder / name for name in queries})


def _run_query(reading: Reading, name: str, query: Query, stored: History | None) -> pa.Table:
    """Runs one query, with `:since` filled in, and gathers its rows chunk by chunk."""
    import sqlalchemy

    statement = sqlalchemy.text(PARAMETER_WITH_CAST.sub(r"(\1)::", query.query))
    parameters = list(statement.compile().params)
    _require_allowed_parameters(reading.config, name, parameters)
    with transaction(reading.config, query.database, name) as connection:
        arguments: dict[str, int | date | str] = {}
        if parameters:
            since = _since(reading, name, stored)
            as_text = connection.dialect.name == "sqlite" and not isinstance(since, int)  # it compares times as text
            arguments[parameters[0]] = str(since) if as_text else since
        cursor = connection.execution_options(yield_per=CHUNK_ROWS).execute(statement, arguments)
        header = list(cursor.keys())
        chunks_by_column: list[list[pa.Array]] = [[] for _ in header]
        row_count = 0
        for rows in cursor.partitions(CHUNK_ROWS):
            row_count += len(rows)
            limits.require_within(row_count, limits.ROWS, f"rows of {name}")
            for chunks, values in zip(chunks_by_column, zip(*rows, strict=True), strict=True):
                chunks.append(_to_arrow(values))
    return pa.table([_join_chunks(chunks) for chunks in chunks_by_column], header)


def _require_allowed_parameters(config: Config, name: str, parameters: list[str]) -> None:
    takes_since = name in (config.history.file, config.history.aggregates, config.regressors.file)
    max_parameters = 1 if takes_since else 0
    if len(parameters) > max_parameters:
        raise InputError(
            f"{name} has the parameters {quote_some(parameters)}, but "
            "only a query of history or regressors takes one, `:since`; write any other colon as `\\:`"
        )


def _since(reading: Reading, name: str, stored: History | None) -> int | date:
    """Returns the value of `:since`: the last stored time, or a time before all data if everything must be fetched.

    Where a query could otherwise give only a part of the last stored period, the value lies just before that period.
    The query is then noted in `reading.resumed_at`, because it may also give a part of the period before.
    """
    config = reading.config
    calendar = stored.calendar if stored else Calendar(config.freq, config.timezone)
    last_period = None
    if stored and not config.history.replace:
        last_period = _last_stored_period(config, name, stored)
    if last_period is None:
        return EARLIEST_STEP if calendar.unit == "step" else EARLIEST_TIME

    start = int(calendar.begins(np.array([last_period]))[0])
    if calendar.unit == "step":
        return start
    moment = EPOCH + timedelta(seconds=start)
    longer_than_a_day = calendar.unit == "month" or (calendar.unit == "day" and calendar.step > 1)
    if not (longer_than_a_day or calendar.timezone or config.history.roll_up):
        return moment if calendar.unit == "second" else moment.date()

    reading.resumed_at[name] = last_period
    moment -= timedelta(seconds=1)  # the query may say > and not >=
    if calendar.timezone:
        moment -= timedelta(days=1)  # the database may keep its times in any zone
    return moment


def _last_stored_period(config: Config, name: str, stored: History) -> int | None:
    """Returns the period up to which the store has all that this query gives, or None if it lacks a part altogether.

    A query of history may give regressors too, and one that was just added to the config has nothing stored yet.
    """
    contents = []  # names of streams and of regressors
    if name == config.history.aggregates:
        contents.append("aggregates")
    elif name == config.history.file:
        contents.append("rows")
    if name == (config.regressors.file or config.history.file):
        contents += config.regressors.names

    last_periods: dict[str, int] = {}
    for stream, cells in stored.streams.items():
        if len(cells):
            content = regressor_of(stream) or stream  # a regressor has a stream for each set of keys that it came by
            last_period = int(cells.period[-1])
            last_periods[content] = max(last_periods.get(content, last_period), last_period)
    if any(content not in last_periods for content in contents):
        return None
    return min(stored.last, *(last_periods[content] for content in contents))


def _to_arrow(values: Sequence[object]) -> pa.Array:
    """Converts one column of a chunk. Values that have no plain Arrow type in common, such as UUIDs, become text."""
    first_value = next((value for value in values if value is not None), None)
    if isinstance(first_value, Decimal):
        values = [_to_number(value) if isinstance(value, Decimal) else value for value in values]
    try:
        array = pa.array(values)
    except (pa.ArrowException, OverflowError, TypeError):
        array = None
    if array is None or isinstance(array.type, pa.BaseExtensionType):
        return pa.array([None if value is None else str(value) for value in values], pa.string())
    has_zone = getattr(array.type, "tz", None)
    return array.cast(pa.timestamp("us", "UTC")) if has_zone else array


def _to_number(value: Decimal) -> int | float:
    """Keeps an integer exact, because it may be an id that a float would round."""
    return int(value) if value.is_finite() and value == int(value) else float(value)


def _join_chunks(chunks: list[pa.Array]) -> pa.ChunkedArray:
    """Brings a column's chunks to one type. They may differ, because SQLite types each value by itself."""
    types = {chunk.type for chunk in chunks} - {pa.null()}
    if len(types) == 1:
        common_type = types.pop()
    elif types == {pa.int64(), pa.float64()}:
        common_type = pa.float64()
    else:
        common_type = pa.string()
    return pa.chunked_array([chunk.cast(common_type, safe=False) for chunk in chunks], common_type)
