"""History by series. The store keeps it by time, so each block of a long stream gets a copy in the other order: a tile.

A tile is made once and cached, and a block of series is read from it without the others.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.calendar import Calendar
from flowrec.solvers.kernels import kernel
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.store.files import CacheLost, Store, StoreError, digest
from flowrec.tasks.store.history import History, read_blocks, snapshot_file
from flowrec.tasks.store.index import Index, read_index, read_keyed, write_keyed

GROUP = 2**17  # values that are read together
KEYS = "keys.parquet"  # written last, and names the file of values

# From the first and last place of each of some series: the periods and values, and where each series now begins.
Fetch = Callable[[Ints, Ints], tuple[Ints, Floats, Ints]]


@dataclass(frozen=True)
class Tile:
    start: int  # its periods count from this one
    begins: Ints  # where the values of each of the stream's series are
    ends: Ints
    fetch: Fetch


@dataclass(frozen=True)
class Stream:
    index: Index
    tiles: Callable[[], list[Tile]]

    @cached_property
    def _tiles(self) -> list[Tile]:
        return self.tiles()

    def take(self, series: Ints, first: int, last: int) -> tuple[Floats, Mask]:
        """Series × period: the values, and which of them have a row. A series of -1 has none."""
        values = np.full((len(series), last - first + 1), np.nan)
        present, rows = np.zeros(values.shape, dtype=bool), np.flatnonzero(series >= 0)
        for tile in (one for one in self._tiles if one.start <= last and len(rows)):
            begins, ends = tile.begins[series[rows]], tile.ends[series[rows]]
            period, value, moved = tile.fetch(begins, ends)
            _scatter(values, present, rows, moved, moved + ends - begins, period, value, tile.start - first)
        return values, present


@kernel
def _scatter(
    values: Floats, present: Mask, rows: Ints, begins: Ints, ends: Ints, period: Ints, value: Floats, shift: int
) -> None:
    for k, row in enumerate(rows):
        for place in range(begins[k], ends[k]):
            column = period[place] + shift
            if 0 <= column < values.shape[1]:
                values[row, column], present[row, column] = value[place], True


@dataclass(frozen=True)
class BySeries:
    """A history, ready to be read by series."""

    calendar: Calendar
    streams: dict[str, Stream]
    categories: dict[str, list[str]]

    @classmethod
    def of(cls, history: History) -> "BySeries":
        history = history.reaching(history.first)
        streams = {name: _in_memory(cells, history.indexes[name]) for name, cells in history.streams.items()}
        return cls(history.calendar, streams, history.categories)

    @property
    def indexes(self) -> dict[str, Index]:
        return {name: stream.index for name, stream in self.streams.items()}

    @property
    def first(self) -> int:
        return int(self.streams["rows"].index.periods[0])

    @property
    def last(self) -> int:
        return int(self.streams["rows"].index.periods[-1])


def _by_series(cells: Cells, rank: Ints | None = None) -> tuple[Ints, Ints, Floats]:
    """Where each series begins, and the last ends; each value's period, from the first on; and the values."""
    starts = np.searchsorted(cells.period, np.arange(cells.period[0], cells.period[-1] + 2))
    series = cells.series if rank is None else rank.astype(np.int32)[cells.series]
    table = sparse.csc_matrix((cells.value, series, starts), (len(cells.keys), len(starts) - 1)).tocsr()
    return table.indptr.astype(np.int64), table.indices.astype(np.int32, copy=False), table.data


def _in_memory(cells: Cells, index: Index) -> Stream:
    def tiles() -> list[Tile]:
        places, period, value = _by_series(cells)
        return [Tile(int(cells.period[0]), places[:-1], places[1:], lambda begins, _: (period, value, begins))]

    return Stream(index, tiles)


def tile_folders(store: Store, snapshot: int, order: str) -> dict[str, str]:
    """Each with its block, which streams may share. `order` is a digest of what decides the order of the series."""
    record = store.read_json(snapshot_file(snapshot))
    return {_folder(block, order): block for stream in record.get("indexes", ()) for block in record["streams"][stream]}


def _folder(block: str, order: str) -> str:
    return f"cache/tiles/{PurePosixPath(block).stem}-{order}"


def has_tile(store: Store, folder: str) -> bool:
    return store.exists(f"{folder}/{KEYS}")


def write_tile(
    store: Store, calendar: Calendar, block: str, folder: str, place: Callable[[pd.DataFrame], Ints]
) -> None:
    """`place` orders the series as they will be read. Any order is right, but another is slow."""
    cells = read_blocks.__wrapped__(store, calendar, block)
    assert cells.period[-1] - cells.period[0] < GROUP  # so that a series lies in two groups at most
    order = np.argsort(place(cells.keys), kind="stable")
    places, period, value = _by_series(cells, np.argsort(order))
    record: dict[str, Any] = {"start": int(cells.period[0]), "group": GROUP, "file": f"{digest(order, GROUP)}.parquet"}
    store.write_table(f"{folder}/{record['file']}", pa.table({"period": period, "y": value}), GROUP)
    write_keyed(store, f"{folder}/{KEYS}", cells.keys.iloc[order], np.diff(places), record)


def _stored(store: Store, folder: str, index: Index, every: Collection[str]) -> Tile:
    def lost(error: StoreError) -> StoreError:
        for one in () if error.passing else every:  # pruned or damaged, as the others may be
            store.discard(one)
        return error if error.passing else CacheLost(str(error))

    def fetch(begins: Ints, ends: Ints) -> tuple[Ints, Floats, Ints]:
        size, some = record["group"], ends > begins
        groups = np.union1d(begins[some] // size, (ends[some] - 1) // size)
        try:
            table = store.read_groups(f"{folder}/{record['file']}", groups.tolist())
        except StoreError as error:
            raise lost(error) from None
        return (
            np.array(table["period"]),
            np.array(table["y"]),
            np.searchsorted(groups, begins // size) * size + begins % size,
        )

    try:
        keys, counts, record = read_keyed(store, f"{folder}/{KEYS}")
    except StoreError as error:
        raise lost(error) from None
    begins, ends, own = np.zeros(len(index.keys), int), np.zeros(len(index.keys), int), index.find(keys)
    begins[own], ends[own] = counts.cumsum() - counts, counts.cumsum()
    return Tile(record["start"], begins, ends, fetch)


def read_by_series(store: Store, snapshot: int, order: str) -> BySeries:
    """No value of a long stream is read until it is asked for, and by then its tiles must be there."""
    record, folders = store.read_json(snapshot_file(snapshot)), tile_folders(store, snapshot, order)
    calendar = Calendar(**record["calendar"])

    def stream(name: str) -> Stream:
        if name not in record.get("indexes", ()):
            return _in_memory(cells := read_blocks(store, calendar, *record["streams"][name]), Index.of(cells))
        index = read_index(store, record["indexes"][name])
        own = [_folder(block, order) for block in record["streams"][name]]
        return Stream(index, lambda: [_stored(store, folder, index, folders) for folder in own])

    return BySeries(calendar, {name: stream(name) for name in record["streams"]}, record.get("categories", {}))
