"""The history, read by series.

The store keeps the history in order of time, but a run works through it some series at a time. So each block of a long
stream gets a *tile*: a cached copy in order of series, from which some series can be read without the others. A short
stream is reordered in memory, as a single tile.

A stored tile is a folder with two files. One has the columns `period` and `y`, in Parquet row groups of equal size. The
other lists the series in that order, with the number of cells of each.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from flowrec.arrays import Floats, Ints, Mask
from flowrec.calendar import Calendar
from flowrec.solvers.kernels import kernel
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.store.files import CacheLost, Store, StoreError, digest
from flowrec.tasks.store.history import History, read_snapshot
from flowrec.tasks.store.history_blocks import read_blocks, read_blocks_cached
from flowrec.tasks.store.index import Index, KeyFile, read_index, read_key_file, write_key_file

ROW_GROUP_CELLS = 2**17  # cells in a row group, which is the least that can be read
KEY_FILE = "keys.parquet"  # is written last, so a tile that has it is complete; it names the file of values


class SeriesCells(NamedTuple):
    """Cells in order of series. Those of the k-th series are at `starts[k]:ends[k]`, and there may be others."""

    starts: Ints  # (series,)
    ends: Ints  # (series,)
    periods: Ints  # (cells,), counted from the tile's first period
    values: Floats  # (cells,)


@dataclass(frozen=True)
class Tile:
    """The cells of some periods of a stream, in order of series."""

    first_period: int
    read: Callable[[Ints], SeriesCells]  # takes the numbers of the series in the stream's index


@dataclass(frozen=True)
class Stream:
    """One stream of a history. Its tiles are opened when values are first asked for."""

    index: Index
    open_tiles: Callable[[], list[Tile]]

    @cached_property
    def _tiles(self) -> list[Tile]:
        return self.open_tiles()

    def read(self, series: Ints, first: int, last: int) -> tuple[Floats, Mask]:
        """Returns these series' values from the first to the last period, and which of the values have a row.

        Both have the shape `(series, periods)`. A value without a row is NaN. The series number -1 has no rows.
        """
        values = np.full((len(series), last - first + 1), np.nan)
        present = np.zeros(values.shape, dtype=bool)
        rows = np.flatnonzero(series >= 0)
        for tile in self._tiles:
            if len(rows) and tile.first_period <= last:
                _scatter(values, present, rows, *tile.read(series[rows]), tile.first_period - first)
        return values, present


@kernel
def _scatter(
    table: Floats, present: Mask, rows: Ints, starts: Ints, ends: Ints, periods: Ints, values: Floats, offset: int
) -> None:
    """Copies the cells of the k-th series into row `rows[k]` of the table. `offset` turns a period into a column."""
    for k, row in enumerate(rows):
        for cell in range(starts[k], ends[k]):
            column = periods[cell] + offset
            if 0 <= column < table.shape[1]:
                table[row, column] = values[cell]
                present[row, column] = True


@dataclass(frozen=True)
class HistoryBySeries:
    """A history that is ready to be read by series. Its fields mean what those of `History` do."""

    calendar: Calendar
    streams: dict[str, Stream]
    categories: dict[str, list[str]]

    @classmethod
    def of(cls, history: History) -> "HistoryBySeries":
        """Reads the rest of a history, and holds all of it in memory. This needs no stored tiles."""
        history = history.read_back_to(history.first)
        streams = {name: _stream_in_memory(cells, history.indexes[name]) for name, cells in history.streams.items()}
        return cls(history.calendar, streams, history.categories)

    @property
    def indexes(self) -> dict[str, Index]:
        return {name: stream.index for name, stream in self.streams.items()}

    @property
    def first(self) -> int:
        """The first period that has a row."""
        return int(self.streams["rows"].index.periods[0])

    @property
    def last(self) -> int:
        """The last period that has a row."""
        return int(self.streams["rows"].index.periods[-1])


def read_by_series(store: Store, snapshot: int, order: str) -> HistoryBySeries:
    """Opens the history of the snapshot with this number. `tile_folders` explains `order`.

    No value of a long stream is read until it is asked for, and by then its tiles must have been written.
    """
    contents = read_snapshot(store, snapshot)
    calendar = Calendar(**contents["calendar"])
    all_folders = tile_folders(store, snapshot, order)

    def open_stream(name: str) -> Stream:
        blocks = contents["streams"][name]
        if name not in contents.get("indexes", {}):
            cells = read_blocks_cached(store, calendar, *blocks)
            return _stream_in_memory(cells, Index.of(cells))
        index = read_index(store, contents["indexes"][name])
        folders = [_tile_folder(block, order) for block in blocks]
        return Stream(index, lambda: [_open_tile(store, folder, index, all_folders) for folder in folders])

    streams = {name: open_stream(name) for name in contents["streams"]}
    return HistoryBySeries(calendar, streams, contents.get("categories", {}))


def _stream_in_memory(cells: Cells, index: Index) -> Stream:
    def open_tiles() -> list[Tile]:
        starts, ends, periods, values = _sort_by_series(cells)
        return [Tile(int(cells.period[0]), lambda series: SeriesCells(starts[series], ends[series], periods, values))]

    return Stream(index, open_tiles)


def _sort_by_series(cells: Cells, ranks: Ints | None = None) -> SeriesCells:
    """Reorders cells from time to series. `ranks` gives each series another place in that order than its number."""
    period_starts = np.searchsorted(cells.period, np.arange(cells.period[0], cells.period[-1] + 2))
    series = cells.series if ranks is None else ranks.astype(np.int32)[cells.series]
    # The cells are the columns of a sparse (series, periods) matrix, so its conversion to rows sorts them.
    shape = (len(cells.keys), len(period_starts) - 1)
    matrix = sparse.csc_matrix((cells.value, series, period_starts), shape).tocsr()
    boundaries = matrix.indptr.astype(np.int64)
    return SeriesCells(boundaries[:-1], boundaries[1:], matrix.indices.astype(np.int32, copy=False), matrix.data)


def tile_folders(store: Store, snapshot: int, order: str) -> dict[str, str]:
    """Maps the folder of each tile that a snapshot needs to the block that it copies. Streams may share one.

    `order` is a digest of whatever decides the order of the series.
    """
    contents = read_snapshot(store, snapshot)
    long_streams = contents.get("indexes", {})
    return {_tile_folder(block, order): block for stream in long_streams for block in contents["streams"][stream]}


def _tile_folder(block: str, order: str) -> str:
    return f"cache/tiles/{PurePosixPath(block).stem}-{order}"


def has_tile(store: Store, folder: str) -> bool:
    return store.exists(f"{folder}/{KEY_FILE}")


def write_tile(
    store: Store, calendar: Calendar, block: str, folder: str, place: Callable[[pd.DataFrame], Ints]
) -> None:
    """Writes a block's tile.

    `place` takes keys, and returns numbers that sort them in the order in which they will be read. Any order gives the
    right values, but another one is slow.
    """
    cells = read_blocks(store, calendar, block)
    assert cells.period[-1] - cells.period[0] < ROW_GROUP_CELLS  # so that a series lies in two row groups at most
    order = np.argsort(place(cells.keys), kind="stable")
    tile = _sort_by_series(cells, ranks=np.argsort(order))
    values_file = f"{digest(order, ROW_GROUP_CELLS)}.parquet"
    store.write_table(f"{folder}/{values_file}", pa.table({"period": tile.periods, "y": tile.values}), ROW_GROUP_CELLS)
    record = {"start": int(cells.period[0]), "group": ROW_GROUP_CELLS, "file": values_file}
    write_key_file(store, f"{folder}/{KEY_FILE}", KeyFile(cells.keys.iloc[order], tile.ends - tile.starts, record))


def _open_tile(store: Store, folder: str, index: Index, all_folders: Collection[str]) -> Tile:
    """Reads a stored tile's keys, and returns a tile that reads the values as they are asked for."""
    try:
        keys, cell_counts, record = read_key_file(store, f"{folder}/{KEY_FILE}")
    except StoreError as error:
        raise _give_up_tiles(store, all_folders, error) from None
    group_size = record["group"]

    # Each of the stream's series has its cells at starts:ends in the file. One that this tile lacks has 0:0.
    starts = np.zeros(len(index.keys), int)
    ends = np.zeros(len(index.keys), int)
    tile_series = index.find(keys)
    ends[tile_series] = cell_counts.cumsum()
    starts[tile_series] = ends[tile_series] - cell_counts

    def read(series: Ints) -> SeriesCells:
        file_starts = starts[series]
        file_ends = ends[series]
        has_cells = file_ends > file_starts
        groups = np.union1d(file_starts[has_cells] // group_size, (file_ends[has_cells] - 1) // group_size)
        try:
            table = store.read_groups(f"{folder}/{record['file']}", groups.tolist())
        except StoreError as error:
            raise _give_up_tiles(store, all_folders, error) from None
        # The table holds only these row groups, one after another.
        table_starts = np.searchsorted(groups, file_starts // group_size) * group_size + file_starts % group_size
        table_ends = table_starts + file_ends - file_starts
        return SeriesCells(table_starts, table_ends, np.array(table["period"]), np.array(table["y"]))

    return Tile(record["start"], read)


def _give_up_tiles(store: Store, all_folders: Collection[str], error: StoreError) -> StoreError:
    """Returns the error to raise for a tile that could not be read.

    Unless the fault is transient, the tile was pruned or damaged, and the others may be too. So all are discarded, and
    `CacheLost` makes the run start over.
    """
    if error.passing:
        return error
    for folder in all_folders:
        store.discard(folder)
    return CacheLost(str(error))
