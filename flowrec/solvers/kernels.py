"""The `kernel` decorator, which compiles a loop with numba, and the compiled products with the matrix A.

A sparse matrix reaches a kernel as three arrays, by columns: the entries of column j are at the places k from
`start[j]` up to `start[j + 1]`, in row `index[k]` and with the value `value[k]`.

A has many more columns (bottom series) than rows (aggregates). By columns, the long side of a product streams by
once, while the short side stays in cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles a function at its first call. It releases the GIL, and divides by zero as NumPy does."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # there is no folder to cache the compiled code in
        return numba.njit(nogil=True, error_model="numpy")(function)


class SparseColumns(NamedTuple):
    """A sparse matrix as kernels take it. Unsigned indices spare each access numba's test for a negative one."""

    start: Ints
    indices: Ints
    value: Floats

    @classmethod
    def of(cls, matrix: sparse.spmatrix) -> "SparseColumns":
        by_column = matrix.tocsc()
        return cls(by_column.indptr.astype(np.uint64), by_column.indices.astype(np.uint32), by_column.data)


@kernel
def column_peaks(table: Floats) -> Floats:
    """Returns the largest magnitude in each column, or NaN if it holds one. NumPy is slow at this on short rows."""
    peaks = np.zeros(table.shape[1])
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            size = abs(table[row, column])
            is_nan = size != size
            peaks[column] = size if size > peaks[column] or is_nan else peaks[column]
    return peaks


@kernel
def product(start: Ints, index: Ints, value: Floats, bottom: Floats, n_rows: int) -> Floats:
    """Returns A · bottom as (n_rows, columns), where `bottom` is (bottom series, columns)."""
    sums = np.zeros((n_rows, bottom.shape[1]))
    for series in range(len(bottom)):
        if bottom.shape[1] > 1:
            for k in range(start[series], start[series + 1]):
                row = index[k]
                entry = value[k]
                for column in range(bottom.shape[1]):
                    sums[row, column] += entry * bottom[series, column]
        elif bottom[series, 0] != 0:
            flow = bottom[series, 0]
            for k in range(start[series], start[series + 1]):
                sums[index[k], 0] += value[k] * flow
    return sums


@kernel
def negative_transpose_product(start: Ints, index: Ints, value: Floats, multipliers: Floats, out: Floats) -> None:
    """Writes −Aᵀ · multipliers into `out`. They are (aggregates, columns) and (bottom series, columns)."""
    for series in range(len(out)):
        if out.shape[1] > 1:
            for column in range(out.shape[1]):
                out[series, column] = 0.0
            for k in range(start[series], start[series + 1]):
                row = index[k]
                entry = value[k]
                for column in range(out.shape[1]):
                    out[series, column] -= entry * multipliers[row, column]
        else:
            total = 0.0
            for k in range(start[series], start[series + 1]):
                total -= value[k] * multipliers[index[k], 0]
            out[series, 0] = total


@kernel
def gram_product(start: Ints, index: Ints, value: Floats, diagonal: Floats, multipliers: Floats) -> Floats:
    """Returns A · diag(diagonal) · Aᵀ · multipliers, for one vector of multipliers."""
    sums = np.zeros(len(multipliers))
    for series in range(len(diagonal)):
        total = 0.0
        for k in range(start[series], start[series + 1]):
            total += value[k] * multipliers[index[k]]
        total *= diagonal[series]
        for k in range(start[series], start[series + 1]):
            sums[index[k]] += value[k] * total
    return sums
