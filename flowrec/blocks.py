"""Works through large tables a block of rows at a time, so that temporaries stay small and all cores are used."""

import math
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from flowrec.solvers.threads import map_in_threads

Outcome = TypeVar("Outcome")

BLOCK_CELLS = 200_000  # a block of this many values stays in the processor's cache
MAX_SERIAL_BLOCKS = 8  # threads are started only for more blocks than this


class Table(Protocol):
    """An array, or anything else that gives its rows for a slice or for their numbers."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> Any: ...


def blocks(count: int, width: int = 1, cells: int | None = None) -> list[slice]:
    """Splits `count` rows of `width` values each into blocks of about `cells` values, by default `BLOCK_CELLS`.

    There is always a block, so that an empty table still gives a result of the right shape.
    """
    rows_per_block = max((cells or BLOCK_CELLS) // max(width, 1), 1)
    starts = range(0, max(count, 1), rows_per_block)
    return [slice(start, min(start + rows_per_block, count)) for start in starts]


def by_blocks(work: Callable[..., Outcome], *tables: Table) -> list[Outcome]:
    """Calls `work` with the same block of rows of each table, and lists what it returned for each block.

    The block of an array is a view, so `work` may change the array in place.
    """
    width = max(math.prod(table.shape[1:]) for table in tables)
    row_blocks = blocks(len(tables[0]), width)

    def work_on(rows: slice) -> Outcome:
        return work(*(table[rows] for table in tables))

    return map_in_threads(work_on, row_blocks, threaded=len(row_blocks) > MAX_SERIAL_BLOCKS)


def rowwise(work: Callable[..., np.ndarray], *tables: Table) -> Any:
    """Returns the array `work(*tables)`, computed in blocks. `work` must treat each row by itself."""
    return np.concatenate(by_blocks(work, *tables))
