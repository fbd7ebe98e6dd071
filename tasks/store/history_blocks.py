"""The file format of a block of history: the cells of some periods as a Parquet table, in order of time.

The table has a column for each key, then `ds` and `y`. `ds` is a timestamp, or an integer where the calendar only
counts steps.
"""

import threading
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from cachetools import LRUCache, cached

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.tasks.ingest.formats.cells import Cells, common_keys
from flowrec.tasks.store.files import Store, digest
from flowrec.tasks.store.index import canonical_floats

MAX_CACHED_CELLS = 30_000_000  # that stay in memory once they have been read
MILLISECONDS = 1000  # in a second


def block_digest(cells: Cells) -> str:
    """Returns the digest of a block's content, with which its file's name begins."""
    labels = "\n".join([*cells.keys.columns, *cells.keys.to_numpy().ravel()])
    series = np.asarray(cells.series, np.int32)
    periods = np.asarray(cells.period, np.int64)
    return digest(labels, series, periods, canonical_floats(cells.value))


def write_block(store: Store, name: str, cells: Cells, calendar: Calendar) -> None:
    key_columns = {}
    for column, labels in cells.keys.items():
        codes, distinct = pd.factorize(labels)
        key_columns[column] = pa.DictionaryArray.from_arrays(codes.astype(np.int32)[cells.series], distinct.tolist())
    store.write_table(name, pa.table({**key_columns, "ds": _encode_periods(cells.period, calendar), "y": cells.value}))


def _encode_periods(periods: Ints, calendar: Calendar) -> Ints | pa.Array:
    """Converts ascending periods to the column `ds`."""
    first = periods[0]
    seconds = calendar.seconds(np.arange(first, periods[-1] + 1))[periods - first]
    if calendar.unit == "step":
        return seconds
    return pa.array(seconds * MILLISECONDS, pa.timestamp("ms", "UTC" if calendar.zoned else None))


def _decode_periods(table: pa.Table, calendar: Calendar) -> Ints:
    """Converts the column `ds` to periods. Equal times are neighbours, so each is converted only once."""
    times = table["ds"].cast(pa.int64()).to_numpy()
    starts = np.flatnonzero(np.append(True, times[1:] != times[:-1]))
    seconds = times[starts] if calendar.unit == "step" else times[starts] // MILLISECONDS
    return np.repeat(calendar.periods(seconds), np.diff(starts, append=len(times)))


class _DecodedBlock(NamedTuple):
    """A block's cells. Unlike those of `Cells`, its keys are not sorted."""

    keys: pd.DataFrame  # a row for each series
    series: Ints  # (cells,): each cell's row in `keys`
    period: Ints  # (cells,)
    value: Floats  # (cells,)


def _decode_block(table: pa.Table, calendar: Calendar) -> _DecodedBlock:
    # All cells start as one series, and each key column in turn splits the series by its labels.
    keys = pd.DataFrame(index=[0])
    series = np.zeros(len(table), np.int32)
    for name in table.column_names[:-2]:
        column = table[name].unify_dictionaries().combine_chunks()
        labels = column.dictionary.to_numpy(zero_copy_only=False)
        series, pairs = pd.factorize(series.astype(np.int64) * len(labels) + column.indices.to_numpy())
        unsplit_series, label_codes = np.divmod(pairs, len(labels))
        keys = keys.iloc[unsplit_series].assign(**{name: labels[label_codes]})
    return _DecodedBlock(keys, series.astype(np.int32), _decode_periods(table, calendar), np.array(table["y"]))


def read_blocks(store: Store, calendar: Calendar, *names: str) -> Cells:
    """Reads blocks that are given in order of time, and joins their cells."""
    blocks = [_decode_block(store.read_table(name), calendar) for name in names]
    keys, renumberings = common_keys([block.keys for block in blocks])
    cell_count = sum(len(block.value) for block in blocks)
    cells = Cells(keys, np.empty(cell_count, np.int32), np.empty(cell_count, np.int64), np.empty(cell_count))
    start = 0
    for renumbering in renumberings:
        block = blocks.pop(0)  # so that each is freed once it has been copied
        end = start + len(block.value)
        cells.series[start:end] = renumbering[block.series]
        cells.period[start:end] = block.period
        cells.value[start:end] = block.value
        start = end
    return cells


@cached(LRUCache(MAX_CACHED_CELLS, getsizeof=len), lock=threading.Lock())
def read_blocks_cached(store: Store, calendar: Calendar, *names: str) -> Cells:
    """Reads blocks and keeps them in memory, because a backfill needs them for every cutoff.

    Blocks are named by their content, so what is kept cannot go stale.
    """
    return read_blocks(store, calendar, *names)


def read_last_block_period(store: Store, calendar: Calendar, name: str) -> int:
    """Reads a block's last period, without its keys and values."""
    last_row = store.read_table(name, ["ds"])[-1:]
    return int(_decode_periods(last_row, calendar)[0])
