"""Runs the config's queries, and leaves each result in a file that the readers take like any other."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from flowrec import limits
from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from tasks.config.databases import Query
from tasks.config.schema import Config
from tasks.store.database import transaction
from tasks.store.history import History, regressor_of

CHUNK = 50_000  # rows
EARLIEST = datetime(1753, 1, 1)  # that every database can hold
EARLIEST_STEP = -(2**31)


def fetch(config: Config, stored: History | None, folder: Path) -> Config:
    """The config, with the place of each result."""
    for name, query in config.queries.items():
        pq.write_table(_result(config, name, query, stored), folder / name)
    return config.holding({name: folder / name for name in config.queries})


def _result(config: Config, name: str, query: Query, stored: History | None) -> pa.Table:
    import sqlalchemy

    statement = sqlalchemy.text(re.sub(r"(?<![:\w])(:\w+)::", r"(\1)::", query.query))
    wanted = list(statement.compile().params)
    if len(wanted) > (name in (config.history.file, config.history.aggregates, config.regressors.file)):
        allowed = "only a query of history or regressors takes one, `:since`; write any other colon as `\\:`"
        raise InputError(f"{name} has the parameters {some(wanted)}, but {allowed}")
    with transaction(config, query.database, name) as connection:
        since = _since(config, name, stored)
        if connection.dialect.name == "sqlite" and not isinstance(since, int):
            since = str(since)  # it compares times as text
        rows = connection.execution_options(yield_per=CHUNK).execute(statement, dict.fromkeys(wanted, since))
        header, chunks, count = list(rows.keys()), [], 0
        for part in rows.partitions(CHUNK):
            limits.require_within(count := count + len(part), limits.ROWS, f"rows of {name}")
            chunks.append([_array(cells) for cells in zip(*part, strict=True)])
    return pa.table([_joined([chunk[k] for chunk in chunks]) for k in range(len(header))], header)


def _since(config: Config, name: str, stored: History | None) -> Any:
    """The last stored time; or one before all others, if nothing is stored or the query replaces it."""
    calendar = stored.calendar if stored else Calendar(config.freq, config.timezone)
    streams = stored.streams if stored and not config.history.replace else {}
    if name == config.regressors.file:
        own = [
            max(
                (
                    int(cells.period[-1])
                    for stream, cells in streams.items()
                    if regressor_of(stream) == one and len(cells)
                ),
                default=None,
            )
            for one in config.regressors.names
        ]
    else:
        cells = streams.get("rows" if name == config.history.file else "aggregates")
        own = [int(cells.period[-1]) if cells else None]
    if not stored or None in own:
        return EARLIEST_STEP if calendar.unit == "step" else EARLIEST
    last = min(stored.last, *(one for one in own if one is not None))
    # Rows that are rolled up must come for whole periods, whether the query says > or >=.
    seconds = int(calendar.begins(np.array([last]))[0] - 1 if config.history.roll_up else calendar.seconds([last])[0])
    if calendar.unit == "step":
        return seconds
    moment = datetime.fromtimestamp(seconds, UTC)
    if calendar.zoned:
        return moment.astimezone(ZoneInfo(str(calendar.timezone)))
    return moment.replace(tzinfo=None) if calendar.unit == "second" or config.history.roll_up else moment.date()


def _array(cells: Sequence[Any]) -> pa.Array:
    first = next((one for one in cells if one is not None), None)
    if isinstance(first, Decimal):  # whole ones may be ids, which a float would round
        cells = [
            one if not isinstance(one, Decimal) else int(one) if one.is_finite() and one == int(one) else float(one)
            for one in cells
        ]
    try:
        array = pa.array(cells)
    except (pa.ArrowException, OverflowError, TypeError):
        array = None
    if array is None or isinstance(array.type, pa.BaseExtensionType):
        return pa.array([None if one is None else str(one) for one in cells], pa.string())
    return array.cast(pa.timestamp("us", "UTC")) if getattr(array.type, "tz", None) else array


def _joined(chunks: list[pa.Array]) -> pa.ChunkedArray:
    """SQLite types each value by itself, so chunks may differ."""
    kinds = {one.type for one in chunks} - {pa.null()}
    kind = pa.float64() if kinds == {pa.int64(), pa.float64()} else kinds.pop() if len(kinds) == 1 else pa.string()
    return pa.chunked_array([one.cast(kind, safe=False) for one in chunks], kind)
