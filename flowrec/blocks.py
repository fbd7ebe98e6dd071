"""Works through large tables a block of rows at a time, so that temporaries stay small and both cores are used."""

import math
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from flowrec.solvers.threads import each

Outcome = TypeVar("Outcome")
CELLS = 200_000  # of a block that stays in the processor's cache


class Table(Protocol):
    """An array, or anything else that gives its rows for a slice or for their numbers."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> Any: ...


def blocks(count: int, width: int = 1, cells: int | None = None) -> list[slice]:
    """At least one, so that an empty table still gives a result of the right shape."""
    size = max((cells or CELLS) // max(width, 1), 1)
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]


def by_blocks(work: Callable[..., Outcome], *tables: Table) -> list[Outcome]:
    """`work` on the same rows of each table. It may change an array's in place."""
    parts = blocks(len(tables[0]), max(math.prod(table.shape[1:]) for table in tables))
    return each(lambda rows: work(*(table[rows] for table in tables)), parts, threaded=len(parts) > 8)


def rowwise(work: Callable[..., np.ndarray], *tables: Table) -> Any:
    """As `work(*tables)`, for work that treats each row by itself."""
    return np.concatenate(by_blocks(work, *tables))
