"""History as numbered snapshots. Each lists blocks of periods, so a new day rewrites only the last block."""

import json
import threading
import uuid
from dataclasses import asdict, dataclass, field
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from cachetools import LRUCache, cached

from flowrec.arrays import Floats, Ints
from flowrec.blocks import rowwise
from flowrec.calendar import Calendar
from flowrec.readers.cells import Cells, common_keys
from tasks.config.schema import Config
from tasks.store.files import Store, StoreError, digest, to_json
from tasks.store.versions import despite_pruning

BLOCK = 64  # periods
KEPT_CELLS = 30_000_000  # that stay in memory once read


@dataclass(frozen=True)
class History:
    calendar: Calendar
    streams: dict[str, Cells]  # "rows", and perhaps "aggregates" and regressors
    categories: dict[str, list[str]] = field(default_factory=dict)  # of the regressors that are not numbers
    totals: list[list[str]] = field(default_factory=list)  # the keys of series that proved to be sums of others
    settled: dict[str, str] = field(default_factory=dict)  # files that it holds as they are, with a digest of each

    @property
    def first(self) -> int:
        return int(self.streams["rows"].period[0])

    @property
    def last(self) -> int:
        return int(self.streams["rows"].period[-1])


def regressor_stream(name: str, keys: list[str]) -> str:
    return f"regressor:{json.dumps([name, *keys])}"


def regressor_of(stream: str) -> str | None:
    return json.loads(stream.removeprefix("regressor:"))[0] if stream.startswith("regressor:") else None


def snapshot_file(number: int) -> str:
    return f"history/{number:08}.json"


def snapshots(store: Store) -> list[int]:
    return [int(stem) for name in store.list("history") if (stem := name[len("history/") : -len(".json")]).isdigit()]


def latest_snapshot(store: Store) -> int:
    return max(snapshots(store), default=0)


def cells_digest(cells: Cells) -> str:
    names = "\n".join([*cells.keys.columns, *cells.keys.to_numpy().ravel()])
    values = cells.value
    if np.isnan(values).any() or np.signbit(values).any():  # NaN and zero have several spellings
        values = rowwise(lambda own: np.where(np.isnan(own), np.nan, own + 0.0), values)
    return digest(names, np.asarray(cells.series, np.int32), np.asarray(cells.period, np.int64), values)


def history_digest(config: Config, history: History, cutoff: int) -> list[str]:
    """Of all that a run as of this cutoff may see."""
    ahead = {name: config.horizon * (regressor_of(name) in config.regressors.known) for name in history.streams}
    return [cells_digest(cells.until(cutoff + ahead[name])) for name, cells in history.streams.items()]


def write_history(store: Store, history: History, over: int, sources: dict[str, str]) -> int | None:
    """The snapshot that holds this history: `over` if it did already, and None if another run was faster.

    A block is taken over from `over`, or else gets a name that was never used. So `prune` cannot take a new block for
    an old one with the same content.
    """
    try:
        before = store.read_json(snapshot_file(over)) if over else {"streams": {}}
    except StoreError:
        if latest_snapshot(store) > over:  # overtaken, and pruned
            return None
        raise
    record: dict[str, Any] = {"calendar": asdict(history.calendar), "streams": {}}
    record |= {"categories": history.categories} if history.categories else {}
    record |= {"totals": history.totals} if history.totals else {}
    for stream, cells in history.streams.items():
        blocks = record["streams"][stream] = []
        stored = {PurePosixPath(name).stem.partition("-")[0]: name for name in before["streams"].get(stream, ())}
        ends = np.searchsorted(cells.period, np.arange(cells.period[0] // BLOCK, cells.period[-1] // BLOCK + 2) * BLOCK)
        for block in (cells.only(slice(start, end)) for start, end in zip(ends, ends[1:], strict=False) if end > start):
            content = cells_digest(block)
            blocks.append(stored.get(content, f"history/blocks/{content}-{uuid.uuid4().hex[:8]}.parquet"))
            if content not in stored:
                store.write_table(blocks[-1], _table(block, history.calendar))
    if all(before.get(key) == record.get(key) for key in {*record, "totals"}):
        return over
    record |= {"sources": sources} | ({"settled": history.settled} if history.settled else {})
    return over + 1 if store.create(snapshot_file(over + 1), to_json(record)) else None


def _table(cells: Cells, calendar: Calendar) -> pa.Table:
    columns = {}
    for name, labels in cells.keys.items():
        codes, distinct = pd.factorize(labels)
        columns[name] = pa.DictionaryArray.from_arrays(codes.astype(np.int32)[cells.series], distinct.tolist())
    seconds = calendar.seconds(np.arange(cells.period[0], cells.period[-1] + 1))[cells.period - cells.period[0]]
    stamps = pa.timestamp("ms", "UTC" if calendar.zoned else None)
    times = seconds if calendar.unit == "step" else pa.array(seconds * 1000, stamps)
    return pa.table({**columns, "ds": times, "y": cells.value})


def read_history(store: Store, number: int) -> History:
    record = store.read_json(snapshot_file(number))
    calendar = Calendar(**record["calendar"])
    streams = {name: _read(store, calendar, *blocks) for name, blocks in record["streams"].items()}
    return History(calendar, streams, record.get("categories", {}), record.get("totals", []), record.get("settled", {}))


def read_latest(store: Store) -> tuple[int, History | None]:
    """With its snapshot's number, which is 0 if there is none."""

    def read() -> tuple[int, History | None]:
        number = latest_snapshot(store)
        return number, read_history(store, number) if number else None

    return despite_pruning(store, read)


def stored_end(store: Store) -> int:
    """The last period of the latest history."""

    def read() -> int:
        record = store.read_json(snapshot_file(latest_snapshot(store)))
        return int(
            _periods(store.read_table(record["streams"]["rows"][-1], ["ds"])[-1:], Calendar(**record["calendar"]))[0]
        )

    return despite_pruning(store, read)


# Blocks are named by their content, and a backfill reads them for every cutoff.
@cached(LRUCache(KEPT_CELLS, len), lock=threading.Lock())
def _read(store: Store, calendar: Calendar, *blocks: str) -> Cells:
    parts = [_block(store.read_table(name), calendar) for name in blocks]
    keys, codes = common_keys([part[0] for part in parts])
    ends = np.cumsum([len(part[1]) for part in parts])
    found = Cells(keys, np.empty(ends[-1], np.int32), np.empty(ends[-1], np.int64), np.empty(ends[-1]))
    for own, end in zip(codes, ends, strict=True):  # each part is freed as it is copied
        _, series, period, value = parts.pop(0)
        place = slice(end - len(series), end)
        found.series[place], found.period[place], found.value[place] = own[series], period, value
    return found


def _block(table: pa.Table, calendar: Calendar) -> tuple[pd.DataFrame, Ints, Ints, Floats]:
    """Its distinct keys; and each row's place among them, period and value."""
    keys, series = pd.DataFrame(index=[0]), np.zeros(len(table), np.int32)
    for name in table.column_names[:-2]:
        column = table[name].unify_dictionaries().combine_chunks()
        labels = column.dictionary.to_numpy(zero_copy_only=False)
        series, pairs = pd.factorize(series.astype(np.int64) * len(labels) + column.indices.to_numpy())
        keys = keys.iloc[pairs // len(labels)].assign(**{name: labels[pairs % len(labels)]})
    return keys, series.astype(np.int32), _periods(table, calendar), np.array(table["y"])


def _periods(table: pa.Table, calendar: Calendar) -> Ints:
    times = table["ds"].cast(pa.int64()).to_numpy()
    starts = np.flatnonzero(np.append(True, times[1:] != times[:-1]))
    periods = calendar.periods(times[starts] if calendar.unit == "step" else times[starts] // 1000)
    return np.repeat(periods, np.diff(starts, append=len(times)))
