"""The index of a stream of history: which series and periods it has, and a digest of each period's values.

An index holds no values, so it is small enough to read whole every night.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from flowrec.arrays import Floats, Ints
from flowrec.tasks.ingest.formats.cells import Cells, common_keys
from flowrec.tasks.store.arrays import RECORD_KEY, read_record
from flowrec.tasks.store.files import Store, digest, to_json

NEVER = np.iinfo(np.int64).max  # the first period of a series that has no row
DIGEST_LENGTH = 24  # hexadecimal digits of a period's digest


@dataclass(frozen=True)
class Index:
    """A summary of a stream's cells. A series' number is its row in `keys`."""

    keys: pd.DataFrame  # a row for each series, sorted as in `Cells`
    first_periods: Ints  # (series,): the first period in which each series has a row
    periods: Ints  # (periods,): the periods that have rows, ascending
    counts: Ints  # (periods,): the number of rows in each
    digests: list[str]  # (periods,): a digest of the keys and values of each

    @classmethod
    def of(cls, cells: Cells, earlier: "Index | None" = None) -> "Index":
        """Builds the index of these cells, and appends it to `earlier`, the index of the periods before them."""
        periods, counts = cells.counts_by_period()
        ends = counts.cumsum()
        starts = ends - counts
        key_hashes = pd.util.hash_pandas_object(cells.keys, index=False).to_numpy()
        first_periods = np.full(len(cells.keys), NEVER)
        digests = []
        # Going backwards leaves each series with the earliest of its periods.
        for period, start, end in zip(periods[::-1], starts[::-1], ends[::-1], strict=True):
            series = cells.series[start:end].astype(np.intp)
            first_periods[series] = period
            hasher = hashlib.sha256(key_hashes[series])
            hasher.update(canonical_floats(cells.value[start:end]).data)
            digests.append(hasher.hexdigest()[:DIGEST_LENGTH])
        index = cls(cells.keys, first_periods, periods, counts, digests[::-1])
        return earlier.followed_by(index) if earlier else index

    def followed_by(self, later: "Index") -> "Index":
        """Joins this index to one of later periods."""
        keys, (earlier_series, later_series) = common_keys([self.keys, later.keys])
        first_periods = np.full(len(keys), NEVER)
        first_periods[later_series] = later.first_periods
        first_periods[earlier_series] = self.first_periods
        periods = np.append(self.periods, later.periods)
        counts = np.append(self.counts, later.counts)
        return Index(keys, first_periods, periods, counts, self.digests + later.digests)

    def series(self, cutoff: int) -> Ints:
        """Returns the numbers of the series that have a row by the cutoff."""
        return np.flatnonzero(self.first_periods <= cutoff)

    def until(self, cutoff: int) -> "Index":
        """Returns the index as it would be if nothing after the cutoff had been read."""
        end = self._count_periods(cutoff)
        series = self.series(cutoff)
        keys = self.keys
        if len(series) < len(keys):
            keys = keys.iloc[series].reset_index(drop=True)
        return Index(keys, self.first_periods[series], self.periods[:end], self.counts[:end], self.digests[:end])

    def digest(self, cutoff: int) -> str:
        """Returns a digest of all the cells up to the cutoff."""
        end = self._count_periods(cutoff)
        return digest(list(self.keys), np.asarray(self.periods[:end], np.int64), "".join(self.digests[:end]))

    def find(self, keys: pd.DataFrame) -> Ints:
        """Returns the number of the series that each row of `keys` names, or -1 if there is none."""
        return np.asarray(self._key_lookup.get_indexer(pd.MultiIndex.from_frame(keys)))

    def _count_periods(self, cutoff: int) -> int:
        return int(np.searchsorted(self.periods, cutoff, side="right"))

    @cached_property
    def _key_lookup(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(self.keys)


def canonical_floats(values: Floats) -> Floats:
    """Gives every NaN one bit pattern, and every zero too, so that equal values have equal digests."""
    if np.isnan(values).any() or np.signbit(values).any():
        values = np.where(np.isnan(values), np.nan, values + 0.0)  # -0.0 + 0.0 is 0.0
    return np.ascontiguousarray(values)


class KeyFile(NamedTuple):
    """The content of a Parquet file that lists series. Indexes and tiles both have one."""

    keys: pd.DataFrame  # a row for each series
    numbers: Ints  # (series,)
    record: dict[str, Any]  # JSON, in the file's metadata


def write_key_file(store: Store, name: str, content: KeyFile) -> None:
    key_columns = [pa.array(labels, pa.string()) for _, labels in content.keys.items()]
    table = pa.table([*key_columns, content.numbers], [*content.keys, "#"])
    store.write_table(name, table.replace_schema_metadata({RECORD_KEY: to_json(content.record)}))


def read_key_file(store: Store, name: str) -> KeyFile:
    table = store.read_table(name)
    keys = table.select(range(table.num_columns - 1)).to_pandas()
    return KeyFile(keys, np.array(table.columns[-1]), read_record(table))


def write_index(store: Store, name: str, index: Index) -> None:
    record = {"periods": index.periods, "counts": index.counts, "digests": index.digests}
    write_key_file(store, name, KeyFile(index.keys, index.first_periods, record))


def read_index(store: Store, name: str) -> Index:
    keys, first_periods, record = read_key_file(store, name)
    return Index(keys, first_periods, np.array(record["periods"]), np.array(record["counts"]), record["digests"])


def read_last_indexed_period(store: Store, name: str) -> int:
    """Reads a stored index's last period, without its keys."""
    record = read_record(store.read_table(name, []))
    return int(record["periods"][-1])
