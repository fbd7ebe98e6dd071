"""Tables of series × period that need not fit in memory. They are read and written by rows, a block at a time.

A small one is a plain array. A large one lies in a temporary file, or is worked out from others as it is read.
"""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints
from flowrec.blocks import Table, blocks, by_blocks, rowwise
from flowrec.errors import FlowRecError
from flowrec.solvers.kernels import kernel

BLOCK = 4_000_000  # values that are in memory together


def fits(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] <= BLOCK


def parts_of(count: int, width: int) -> list[slice]:
    return blocks(count, width, BLOCK)


def _numbers(rows: Any, count: int) -> Ints:
    return np.arange(*rows.indices(count)) if isinstance(rows, slice) else np.asarray(rows)


class OnDisk:
    """Its file has no name, so not even a killed command leaves it behind."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype, self._lock = shape, np.dtype(dtype), threading.Lock()
        with _temporary():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._file.truncate(shape[0] * shape[1] * self.dtype.itemsize)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Any:
        found = np.empty((len(rows := _numbers(rows, len(self))), self.shape[1]), self.dtype)
        self._move(self._file.readinto, rows, found)
        return found

    def __setitem__(self, rows: Any, values: Any) -> None:
        self._move(self._file.write, _numbers(rows, len(self)), np.ascontiguousarray(values, self.dtype))

    def _move(self, how: Callable[[Any], Any], rows: Ints, array: np.ndarray) -> None:
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
        with self._lock, _temporary():
            for start, end in zip(starts, np.append(starts[1:], len(rows)), strict=False):
                self._file.seek(int(rows[start]) * self.shape[1] * self.dtype.itemsize)
                how(array[start:end])


@contextmanager
def _temporary() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot keep a large run's tables in {tempfile.gettempdir()} ({error.strerror})"
        raise FlowRecError(f"{cause}; free some space, or set TMPDIR to another folder") from None


@dataclass(frozen=True)
class Derived:
    shape: tuple[int, ...]
    rows: Callable[[Ints], np.ndarray]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Any:
        return self.rows(_numbers(rows, len(self)))


def zeros(shape: tuple[int, ...], dtype: Any = float) -> Any:
    return np.zeros(shape, dtype) if fits(shape) else OnDisk(shape, dtype)


def derived(shape: tuple[int, ...], rows: Callable[[Ints], np.ndarray]) -> Table:
    return rows(np.arange(shape[0])) if fits(shape) else Derived(shape, rows)


def mapped(work: Callable[..., np.ndarray], *tables: Table) -> Table:
    """As `work(*tables)`, for cheap work that treats each row by itself. It is done anew whenever rows are read."""
    if all(isinstance(table, np.ndarray) for table in tables) and fits(tables[0].shape):
        return work(*tables)
    width = work(*(table[:1] for table in tables)).shape[1]
    return Derived((len(tables[0]), width), lambda rows: work(*(table[rows] for table in tables)))


def tabulated(work: Callable[..., tuple[np.ndarray, ...]], *tables: Table) -> list[Any]:
    """Likewise for costly work, which is done once and gives several results. Those of one axis are arrays."""
    if fits(tables[0].shape):
        return [np.concatenate(one) for one in zip(*by_blocks(work, *tables), strict=True)]
    count, samples = len(tables[0]), work(*(table[:1] for table in tables))
    found = [
        np.zeros(count, one.dtype) if one.ndim == 1 else zeros((count, one.shape[1]), one.dtype) for one in samples
    ]

    def fill(rows: Ints, *parts: np.ndarray) -> None:
        for table, own in zip(found, work(*parts), strict=True):
            table[rows] = own

    by_blocks(fill, np.arange(count), *tables)
    return found


def below(table: Table, first: int) -> Table:
    if isinstance(table, np.ndarray):
        return table[first:]
    return Derived((len(table) - first, table.shape[1]), lambda rows: table[rows + first])


def patched(table: Table, rows: Ints, own: np.ndarray) -> Table:
    """With other values in these rows, which ascend."""

    def read(wanted: Ints) -> np.ndarray:
        found, places = table[wanted], np.searchsorted(rows, wanted).clip(max=len(rows) - 1)
        ours = rows[places] == wanted
        found[ours] = own[places[ours]]
        return found

    return derived(table.shape, read) if len(rows) else table


def joined(top: np.ndarray, rest: Table) -> Table:
    def read(rows: Ints) -> np.ndarray:
        found, above = np.empty((len(rows), top.shape[1]), top.dtype), rows < len(top)
        found[above], found[~above] = top[rows[above]], rest[rows[~above] - len(top)]
        return found

    return derived((len(top) + len(rest), top.shape[1]), read)


def last_periods(table: Table, periods: int) -> Any:
    return rowwise(lambda own: own[:, -periods:].copy(), table)


def total(work: Callable[..., Any], *tables: Table) -> Any:
    return np.sum(by_blocks(work, *tables), axis=0)


def product(matrix: sparse.spmatrix, table: Table) -> Floats:
    """`matrix @ table`, with the same digits however the table is divided."""
    if isinstance(table, np.ndarray):
        return np.asarray(sparse.csc_matrix(matrix) @ table.astype(float, copy=False))
    columns, sums = sparse.csc_matrix(matrix), np.zeros((matrix.shape[0], table.shape[1]))
    for rows in blocks(*table.shape):
        add_product(sums, columns[:, rows], table[rows])
    return sums


def add_product(sums: Floats, columns: sparse.csc_matrix, block: np.ndarray) -> None:
    starts, rows = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
    _add_product(sums, starts, rows, columns.data.astype(float), np.require(block, float, ["C", "W"]))


@kernel
def _add_product(sums: Floats, starts: Ints, rows: Ints, factors: Floats, block: Floats) -> None:
    for column in range(len(block)):
        for k in range(starts[column], starts[column + 1]):
            into, factor, own = sums[rows[k]], factors[k], block[column]
            for period in range(len(own)):
                into[period] += factor * own[period]
