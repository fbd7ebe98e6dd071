"""What a stream of history holds, without its values: small enough to read whole every night."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from flowrec.arrays import Floats, Ints
from flowrec.tasks.ingest.formats.cells import Cells, common_keys
from flowrec.tasks.store.arrays import read_record
from flowrec.tasks.store.files import Store, digest, to_json

NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Index:
    keys: pd.DataFrame  # sorted, as in `Cells`
    born: Ints  # each one's first period
    periods: Ints  # those that have rows
    counts: Ints  # the rows of each
    digests: list[str]  # of each

    @classmethod
    def of(cls, cells: Cells, earlier: "Index | None" = None) -> "Index":
        """`earlier` is that of the periods before these cells."""
        periods, counts = cells.census()
        born, digests, ends = np.full(len(cells.keys), NEVER), [], counts.cumsum()
        marks = pd.util.hash_pandas_object(cells.keys, index=False).to_numpy()
        for period, start, end in zip(periods[::-1], (ends - counts)[::-1], ends[::-1], strict=True):
            born[series := cells.series[start:end].astype(np.intp)] = period
            (total := hashlib.sha256(marks[series])).update(one_spelling(cells.value[start:end]).data)
            digests.append(total.hexdigest()[:24])
        found = cls(cells.keys, born, periods, counts, digests[::-1])
        return earlier.followed_by(found) if earlier else found

    def followed_by(self, later: "Index") -> "Index":
        keys, (ours, theirs) = common_keys([self.keys, later.keys])
        born = np.full(len(keys), NEVER)
        born[theirs], born[ours] = later.born, self.born
        periods, counts = np.append(self.periods, later.periods), np.append(self.counts, later.counts)
        return Index(keys, born, periods, counts, self.digests + later.digests)

    def series(self, cutoff: int) -> Ints:
        return np.flatnonzero(self.born <= cutoff)

    def until(self, cutoff: int) -> "Index":
        """As if nothing later had ever been read."""
        end, own = int(np.searchsorted(self.periods, cutoff, side="right")), self.series(cutoff)
        keys = self.keys if len(own) == len(self.keys) else self.keys.iloc[own].reset_index(drop=True)
        return Index(keys, self.born[own], self.periods[:end], self.counts[:end], self.digests[:end])

    def digest(self, cutoff: int) -> str:
        """Of all that it holds up to this period."""
        end = int(np.searchsorted(self.periods, cutoff, side="right"))
        return digest(list(self.keys), np.asarray(self.periods[:end], np.int64), "".join(self.digests[:end]))

    def find(self, keys: pd.DataFrame) -> Ints:
        """The place of each row among its own, or -1."""
        return np.asarray(self._labels.get_indexer(pd.MultiIndex.from_frame(keys)))

    @cached_property
    def _labels(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(self.keys)


def one_spelling(values: Floats) -> Floats:
    """NaN and zero have several, which a digest would tell apart."""
    plain = not (np.isnan(values).any() or np.signbit(values).any())
    return np.ascontiguousarray(values if plain else np.where(np.isnan(values), np.nan, values + 0.0))


def write_keyed(store: Store, name: str, keys: pd.DataFrame, numbers: Ints, record: object) -> None:
    """Keys, a number for each, and anything else."""
    table = pa.table([*(pa.array(one, pa.string()) for _, one in keys.items()), numbers], [*keys, "#"])
    store.write_table(name, table.replace_schema_metadata({"flowrec": to_json(record)}))


def read_keyed(store: Store, name: str) -> tuple[pd.DataFrame, Ints, dict]:
    table = store.read_table(name)
    return table.select(range(table.num_columns - 1)).to_pandas(), np.array(table.columns[-1]), read_record(table)


def write_index(store: Store, name: str, index: Index) -> None:
    record = {"periods": index.periods, "counts": index.counts, "digests": index.digests}
    write_keyed(store, name, index.keys, index.born, record)


def read_index(store: Store, name: str) -> Index:
    keys, born, record = read_keyed(store, name)
    return Index(keys, born, np.array(record["periods"]), np.array(record["counts"]), record["digests"])
