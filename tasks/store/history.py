"""History as numbered snapshots. Each lists blocks of periods, so a new day rewrites only the last block.

A long stream also has an index, so that a night can leave the earlier blocks unread.
"""

import json
import threading
import uuid
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from cachetools import LRUCache, cached

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.solvers.threads import each
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.cells import Cells, common_keys, stacked
from flowrec.tasks.store.arrays import read_record
from flowrec.tasks.store.files import Store, StoreError, digest, to_json
from flowrec.tasks.store.index import Index, one_spelling, read_index, write_index
from flowrec.tasks.store.versions import despite_pruning

BLOCK = 64  # periods
LONG = 1_000_000  # values; a stream with fewer is always read whole
KEPT_CELLS = 30_000_000  # that stay in memory once read


@dataclass(frozen=True)
class Unread:
    """The first blocks of the stored rows."""

    store: Store
    blocks: list[str]
    index: Index


@dataclass(frozen=True)
class History:
    calendar: Calendar
    streams: dict[str, Cells]  # "rows", and perhaps "aggregates" and regressors
    known: Index | None = None  # of all the rows, if that has been worked out
    categories: dict[str, list[str]] = field(default_factory=dict)  # of the regressors that are not numbers
    totals: list[list[str]] = field(default_factory=list)  # the keys of series that proved to be sums of others
    settled: dict[str, str] = field(default_factory=dict)  # files that it holds as they are, with a digest of each
    clean: str = ""  # a digest of the settings under which it drew no remark
    unread: Unread | None = None  # what comes before the cells of "rows", whose keys include its series

    @property
    def first(self) -> int:
        return int(self.unread.index.periods[0] if self.unread else self.streams["rows"].period[0])

    @property
    def last(self) -> int:
        return int(self.streams["rows"].period[-1])

    @property
    def long(self) -> bool:
        return bool(self.unread) or len(self.streams["rows"]) >= LONG

    @cached_property
    def index(self) -> Index:
        """Of all the rows, read or not."""
        return self.known or Index.of(self.streams["rows"])

    @cached_property
    def indexes(self) -> dict[str, Index]:
        return {name: self.index if name == "rows" else Index.of(cells) for name, cells in self.streams.items()}

    def reaching(self, period: int) -> "History":
        """With the rows from this period on read, at least."""
        if not (unread := self.unread) or period > unread.index.periods[-1]:
            return self
        numbers = block_numbers(unread.index)
        count = int(np.searchsorted(numbers, period // BLOCK))
        cells = stacked([read_blocks(unread.store, self.calendar, *unread.blocks[count:]), self.streams["rows"]])
        rest = Unread(unread.store, unread.blocks[:count], unread.index.until(numbers[count] * BLOCK - 1))
        return replace(self, streams=self.streams | {"rows": cells}, unread=rest if count else None)


def block_numbers(index: Index) -> Ints:
    return np.unique(index.periods // BLOCK)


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
    names, values = "\n".join([*cells.keys.columns, *cells.keys.to_numpy().ravel()]), one_spelling(cells.value)
    return digest(names, np.asarray(cells.series, np.int32), np.asarray(cells.period, np.int64), values)


def history_digest(config: Config, indexes: dict[str, Index], cutoff: int) -> list[str]:
    """Of all that a run as of this cutoff may see."""
    ahead = {name: config.horizon * (regressor_of(name) in config.regressors.known) for name in indexes}
    return [index.digest(cutoff + ahead[name]) for name, index in indexes.items()]


def write_history(store: Store, history: History, over: int, sources: dict[str, str]) -> int | None:
    """The snapshot that holds this history: `over` if it did already, and None if another run was faster.

    A file is taken over from `over`, or else gets a name that was never used. So `prune` cannot take a new one for
    an old one with the same content.
    """
    try:
        before = store.read_json(snapshot_file(over)) if over else {"streams": {}}
    except StoreError:
        if latest_snapshot(store) > over:  # overtaken, and pruned
            return None
        raise
    stored = {PurePosixPath(name).stem.partition("-")[0]: name for name in files_of(before)}

    def kept(content: str, write: Callable[[str], None]) -> str:
        if content not in stored:
            write(name := f"history/blocks/{content}-{uuid.uuid4().hex[:8]}.parquet")
        return stored.get(content) or name

    def kept_block(cells: Cells, rows: slice) -> str:
        block = cells.only(rows)
        return kept(cells_digest(block), lambda name: store.write_table(name, _table(block, history.calendar)))

    record: dict[str, Any] = {"calendar": asdict(history.calendar), "streams": {}}
    record |= {"categories": history.categories} if history.categories else {}
    record |= {"totals": history.totals} if history.totals else {}
    for stream, cells in history.streams.items():
        ends = np.searchsorted(cells.period, np.arange(cells.period[0] // BLOCK, cells.period[-1] // BLOCK + 2) * BLOCK)
        stretches = [slice(start, end) for start, end in pairwise(ends) if end > start]
        unread = history.unread.blocks if history.unread and stream == "rows" else []
        record["streams"][stream] = unread + each(partial(kept_block, cells), stretches, len(cells) >= LONG)
        if unread or len(cells) >= LONG:
            index = history.indexes[stream]
            name = kept(index.digest(index.periods[-1]), partial(write_index, store, index=index))
            record.setdefault("indexes", {})[stream] = name
    record |= {"clean": history.clean} if history.long and history.clean else {}
    if all(before.get(key) == record.get(key) for key in {*record, "totals", "clean"}):
        return over
    record |= {"sources": sources} | ({"settled": history.settled} if history.settled else {})
    return over + 1 if store.create(snapshot_file(over + 1), to_json(record)) else None


def files_of(snapshot: dict[str, Any]) -> list[str]:
    return [*chain.from_iterable(snapshot["streams"].values()), *snapshot.get("indexes", {}).values()]


def _table(cells: Cells, calendar: Calendar) -> pa.Table:
    columns = {}
    for name, labels in cells.keys.items():
        codes, distinct = pd.factorize(labels)
        columns[name] = pa.DictionaryArray.from_arrays(codes.astype(np.int32)[cells.series], distinct.tolist())
    seconds = calendar.seconds(np.arange(cells.period[0], cells.period[-1] + 1))[cells.period - cells.period[0]]
    stamps = pa.timestamp("ms", "UTC" if calendar.zoned else None)
    times = seconds if calendar.unit == "step" else pa.array(seconds * 1000, stamps)
    return pa.table({**columns, "ds": times, "y": cells.value})


def read_history(store: Store, number: int, last: int | None = None) -> History:
    """With `last`, rows that have an index may be read no further back than that many periods."""
    record, index, unread = store.read_json(snapshot_file(number)), None, None
    calendar, blocks = Calendar(**record["calendar"]), dict(record["streams"])
    if last and (name := record.get("indexes", {}).get("rows")):
        numbers = block_numbers(index := read_index(store, name))
        if count := int(np.searchsorted(numbers, (index.periods[-1] + 1 - last) // BLOCK)):
            unread = Unread(store, blocks["rows"][:count], index.until(numbers[count] * BLOCK - 1))
            blocks["rows"] = blocks["rows"][count:]
    streams = {name: read_blocks(store, calendar, *names) for name, names in blocks.items()}
    if unread and index:
        rows = streams["rows"]
        streams["rows"] = Cells(
            index.keys, index.find(rows.keys).astype(np.int32)[rows.series], rows.period, rows.value
        )
    others = record.get("categories", {}), record.get("totals", []), record.get("settled", {}), record.get("clean", "")
    return History(calendar, streams, index, *others, unread)


def read_latest(store: Store, last: int | None = None) -> tuple[int, History | None]:
    """With its snapshot's number, which is 0 if there is none."""

    def read() -> tuple[int, History | None]:
        number = latest_snapshot(store)
        return number, read_history(store, number, last) if number else None

    return despite_pruning(store, read)


def stored_end(store: Store) -> int:
    """The last period of the latest history."""

    def read() -> int:
        record = store.read_json(snapshot_file(latest_snapshot(store)))
        if name := record.get("indexes", {}).get("rows"):
            return int(read_record(store.read_table(name, []))["periods"][-1])
        return int(
            _periods(store.read_table(record["streams"]["rows"][-1], ["ds"])[-1:], Calendar(**record["calendar"]))[0]
        )

    return despite_pruning(store, read)


# Blocks are named by their content, and a backfill reads them for every cutoff.
@cached(LRUCache(KEPT_CELLS, len), lock=threading.Lock())
def read_blocks(store: Store, calendar: Calendar, *blocks: str) -> Cells:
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
