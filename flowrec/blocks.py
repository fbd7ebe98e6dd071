"""Works through large tables a block of rows at a time, so that temporaries stay small and both cores are used."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from flowrec.solvers.threads import each

Outcome = TypeVar("Outcome")
CELLS = 200_000  # of a block that stays in the processor's cache


def blocks(count: int, width: int = 1, cells: int | None = None) -> list[slice]:
    """At least one, so that an empty table still gives a result of the right shape."""
    size = max((cells or CELLS) // max(width, 1), 1)
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]


def by_blocks(work: Callable[..., Outcome], *tables: np.ndarray) -> list[Outcome]:
    """`work` on views of the same rows of each table. It may change them in place."""
    parts = blocks(len(tables[0]), max(table[:1].size for table in tables))
    return each(lambda rows: work(*(table[rows] for table in tables)), parts, threaded=len(parts) > 8)


def rowwise(work: Callable[..., np.ndarray], *tables: np.ndarray) -> Any:
    """As `work(*tables)`, for work that treats each row by itself."""
    return np.concatenate(by_blocks(work, *tables))
