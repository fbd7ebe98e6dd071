"""Runs the config's queries, and leaves each result in a file that the readers take like any other."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from flowrec import limits
from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.tasks.config.databases import Query
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.store.database import transaction
from flowrec.tasks.store.history import History, regressor_of

CHUNK = 50_000  # rows
EARLIEST = datetime(1753, 1, 1)  # that every database can hold
EPOCH = datetime(1970, 1, 1)
EARLIEST_STEP = -(2**31)


def fetch(found: Reading, stored: History | None, folder: Path) -> None:
    """Gives the reading's config the place of each result."""
    for name, query in found.config.queries.items():
        pq.write_table(_result(found, name, query, stored), folder / name)
    found.config = found.config.holding({name: folder / name for name in found.config.queries})


def _result(found: Reading, name: str, query: Query, stored: History | None) -> pa.Table:
    import sqlalchemy

    config = found.config
    statement = sqlalchemy.text(re.sub(r"(?<![:\w])(:\w+)::", r"(\1)::", query.query))
    wanted = list(statement.compile().params)
    if len(wanted) > (name in (config.history.file, config.history.aggregates, config.regressors.file)):
        allowed = "only a query of history or regressors takes one, `:since`; write any other colon as `\\:`"
        raise InputError(f"{name} has the parameters {some(wanted)}, but {allowed}")
    with transaction(config, query.database, name) as connection:
        since = _since(found, name, stored) if wanted else 0
        if connection.dialect.name == "sqlite" and not isinstance(since, int):
            since = str(since)  # it compares times as text
        rows = connection.execution_options(yield_per=CHUNK).execute(statement, dict.fromkeys(wanted, since))
        header, chunks, count = list(rows.keys()), [], 0
        for part in rows.partitions(CHUNK):
            limits.require_within(count := count + len(part), limits.ROWS, f"rows of {name}")
            chunks.append([_array(cells) for cells in zip(*part, strict=True)])
    return pa.table([_joined([chunk[k] for chunk in chunks]) for k in range(len(header))], header)


def _since(found: Reading, name: str, stored: History | None) -> Any:
    """The last stored time; or one before all others, if there is none."""
    config = found.config
    calendar = stored.calendar if stored else Calendar(config.freq, config.timezone)
    if not stored or config.history.replace or (last := _last_stored(config, name, stored)) is None:
        return EARLIEST_STEP if calendar.unit == "step" else EARLIEST
    start = int(calendar.begins(np.array([last]))[0])
    if calendar.unit == "step":
        return start
    long = calendar.unit == "month" or (calendar.unit == "day" and calendar.step > 1)
    if not (long or calendar.timezone or config.history.roll_up):
        moment = EPOCH + timedelta(seconds=start)
        return moment if calendar.unit == "second" else moment.date()
    # That period must come whole, whether the query says > or >=, and in whichever zone its database keeps time.
    found.resumed[name] = last
    return EPOCH + timedelta(days=-bool(calendar.timezone), seconds=start - 1)


def _last_stored(config: Config, name: str, stored: History) -> int | None:
    """The period up to which the store has all that this query gives."""
    wanted = {config.history.file: ["rows"], config.history.aggregates: ["aggregates"]}.get(name, [])
    wanted += config.regressors.names if name == (config.regressors.file or config.history.file) else []
    ends: dict[str, int] = {}
    for stream, cells in stored.streams.items():
        if len(cells):
            key = regressor_of(stream) or stream
            ends[key] = max(ends.get(key, cells.period[-1]), cells.period[-1])
    return int(min(stored.last, *map(ends.__getitem__, wanted))) if set(wanted) <= ends.keys() else None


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
