"""Tables of the shape `(series, periods)` that need not fit in memory.

A table is read and written by rows. A small one is a plain array. A large one is a `DiskTable`, which lies in a
temporary file, or a `LazyTable`, whose rows are computed from other tables each time they are read.
"""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from flowrec.arrays import Floats, Ints
from flowrec.blocks import Table, blocks, by_blocks, rowwise
from flowrec.errors import FlowRecError
from flowrec.solvers.kernels import kernel

MAX_VALUES_IN_MEMORY = 4_000_000  # the most values of one table that are in memory together


def _fits_in_memory(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] <= MAX_VALUES_IN_MEMORY


def in_memory_slices(count: int, width: int) -> list[slice]:
    """Splits `count` rows of `width` values into slices that each fit in memory."""
    return blocks(count, width, MAX_VALUES_IN_MEMORY)


def _row_numbers(rows: slice | Ints, row_count: int) -> Ints:
    if isinstance(rows, slice):
        return np.arange(*rows.indices(row_count))
    return np.asarray(rows)


class DiskTable:
    """A table in a temporary file, all zeros at first. The file has no name, so even a killed command leaves none."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._row_bytes = shape[1] * self.dtype.itemsize
        self._lock = threading.Lock()  # threads share the file's position
        with _explaining_disk_errors():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._file.truncate(shape[0] * self._row_bytes)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Ints) -> np.ndarray:
        numbers = _row_numbers(rows, len(self))
        values = np.empty((len(numbers), self.shape[1]), self.dtype)
        self._transfer(self._file.readinto, numbers, values)
        return values

    def __setitem__(self, rows: slice | Ints, values: np.ndarray) -> None:
        self._transfer(self._file.write, _row_numbers(rows, len(self)), np.ascontiguousarray(values, self.dtype))

    def _transfer(self, read_or_write: Callable[[Any], int], rows: Ints, values: np.ndarray) -> None:
        """Moves values between these rows of the file and the array, with one call for all consecutive rows."""
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)  # no row follows -2, so the first is always a start
        ends = np.append(starts[1:], len(rows))
        with self._lock, _explaining_disk_errors():
            for start, end in zip(starts, ends, strict=False):
                self._file.seek(int(rows[start]) * self._row_bytes)
                read_or_write(values[start:end])


@contextmanager
def _explaining_disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot keep a large run's tables in {tempfile.gettempdir()} ({error.strerror})"
        raise FlowRecError(f"{cause}; free some space, or set TMPDIR to another folder") from None


@dataclass(frozen=True)
class LazyTable:
    """A table that holds no values, and computes the rows that are asked for from their numbers."""

    shape: tuple[int, ...]
    compute_rows: Callable[[Ints], np.ndarray]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Ints) -> np.ndarray:
        return self.compute_rows(_row_numbers(rows, len(self)))


def zero_table(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray | DiskTable:
    """Returns a table of zeros that can be written to."""
    return np.zeros(shape, dtype) if _fits_in_memory(shape) else DiskTable(shape, dtype)


def computed_table(shape: tuple[int, ...], compute_rows: Callable[[Ints], np.ndarray]) -> Table:
    """Returns the table whose rows this function computes: at once if it is small, and otherwise lazily."""
    if _fits_in_memory(shape):
        return compute_rows(np.arange(shape[0]))
    return LazyTable(shape, compute_rows)


def map_rows(work: Callable[..., np.ndarray], *tables: Table) -> Table:
    """Returns `work(*tables)`, for cheap work that treats each row by itself.

    On large tables the work is done anew whenever rows are read.
    """
    if all(isinstance(table, np.ndarray) for table in tables) and _fits_in_memory(tables[0].shape):
        return work(*tables)

    def compute_rows(rows: slice | Ints) -> np.ndarray:
        return work(*(table[rows] for table in tables))

    first_row = compute_rows(slice(1))
    return LazyTable((len(tables[0]), first_row.shape[1]), compute_rows)


def tabulate_rows(work: Callable[..., tuple[Any, ...]], *tables: Table) -> list[Any]:
    """Returns the outputs of `work(*tables)`, for costly work that treats each row by itself.

    The work is done once, and its outputs are kept. One of the shape `(series,)` is always an array, and one of the
    shape `(series, periods)` is a table.
    """
    if _fits_in_memory(tables[0].shape):
        return [np.concatenate(pieces) for pieces in zip(*by_blocks(work, *tables), strict=True)]
    row_count = len(tables[0])
    first_rows = work(*(table[:1] for table in tables))
    outputs = [_zeros_like_row(first_row, row_count) for first_row in first_rows]

    def fill_rows(rows: Ints, *inputs: np.ndarray) -> None:
        for output, values in zip(outputs, work(*inputs), strict=True):
            output[rows] = values

    by_blocks(fill_rows, np.arange(row_count), *tables)
    return outputs


def _zeros_like_row(row: np.ndarray, row_count: int) -> np.ndarray | DiskTable:
    if row.ndim == 1:
        return np.zeros(row_count, row.dtype)
    return zero_table((row_count, row.shape[1]), row.dtype)


def rows_from(table: Table, first: int) -> Table:
    """Returns the rows from `first` on, without reading or copying them."""
    if isinstance(table, np.ndarray):
        return table[first:]
    return LazyTable((len(table) - first, table.shape[1]), lambda rows: table[rows + first])


def with_rows_replaced(table: Table, rows: Ints, replacements: np.ndarray) -> Table:
    """Returns a table that has other values in these rows, which must ascend. The given table is not changed."""
    if not len(rows):
        return table

    def compute_rows(wanted: Ints) -> np.ndarray:
        values = table[wanted]
        positions = np.searchsorted(rows, wanted).clip(max=len(rows) - 1)
        replaced = rows[positions] == wanted
        values[replaced] = replacements[positions[replaced]]
        return values

    return computed_table(table.shape, compute_rows)


def stack_tables(top: np.ndarray, bottom: Table) -> Table:
    """Returns the rows of `top`, followed by those of `bottom`."""
    width = top.shape[1]

    def compute_rows(rows: Ints) -> np.ndarray:
        values = np.empty((len(rows), width), top.dtype)
        in_top = rows < len(top)
        values[in_top] = top[rows[in_top]]
        values[~in_top] = bottom[rows[~in_top] - len(top)]
        return values

    return computed_table((len(top) + len(bottom), width), compute_rows)


def last_periods(table: Table, periods: int) -> np.ndarray:
    """Returns a table's last columns as an array."""
    return rowwise(lambda block: block[:, -periods:].copy(), table)  # a view would keep its whole block alive


def sum_over_blocks(work: Callable[..., Any], *tables: Table) -> Any:
    """Calls `work` on each block of rows of the tables, and adds up the numbers or arrays that it returns."""
    return np.sum(by_blocks(work, *tables), axis=0)


def matrix_product(matrix: sparse.spmatrix, table: Table) -> Floats:
    """Returns `matrix @ table`, with the same digits whether the table is an array or is read in blocks."""
    by_column = sparse.csc_matrix(matrix)
    if isinstance(table, np.ndarray):
        return np.asarray(by_column @ table.astype(float, copy=False))
    sums = np.zeros((matrix.shape[0], table.shape[1]))
    for rows in blocks(*table.shape):
        columns = by_column[:, rows]
        _add_product(
            sums,
            columns.indptr.astype(np.int64),
            columns.indices.astype(np.int64),
            columns.data.astype(float),
            kernel_floats(table[rows]),
        )
    return sums


@kernel
def _add_product(sums: Floats, indptr: Ints, indices: Ints, factors: Floats, block: Floats) -> None:
    """Adds `matrix @ block` to the sums, term by term in SciPy's order. The matrix comes as its three CSC arrays."""
    for column in range(len(block)):
        for entry in range(indptr[column], indptr[column + 1]):
            target = sums[indices[entry]]
            factor = factors[entry]
            source = block[column]
            for period in range(len(source)):
                target[period] += factor * source[period]


def kernel_floats(values: np.ndarray) -> Floats:
    """Returns the values as contiguous, writable floats, because numba compiles a kernel anew for any other kind."""
    return np.require(values, float, ["C", "W"])
