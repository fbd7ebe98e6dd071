"""Lower and upper bounds on a table of series, and which of them can matter.

A bound is (series, columns), or (series, 1) if it is the same in every column. It is infinite where there is none.
"""

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.solvers.equations import Equations
from flowrec.solvers.problem import COHERENCE_TOLERANCE
from flowrec.solvers.solution import Conflict

Bounds = tuple[Floats, Floats]  # lower, upper


def unbounded(shape: tuple[int, ...]) -> Bounds:
    return np.full(shape, -np.inf), np.full(shape, np.inf)


def has_bound(lower: Floats, upper: Floats) -> Mask:
    """Marks the rows that have a finite bound in some column."""
    return np.asarray(np.isfinite(lower).any(axis=1) | np.isfinite(upper).any(axis=1))


def select_columns(table: Floats, columns: list[int]) -> Floats:
    """Returns these columns of a table. A table with only one is returned as it is, since that stands for all."""
    return table if table.shape[1] == 1 else table[:, columns]


def without_implied_bounds(equations: Equations, lower: Floats, upper: Floats) -> Bounds:
    """Lifts the bounds on aggregates that follow from the bottom series' own bounds.

    Raises `Conflict` if the bottom series' bounds keep an aggregate from meeting its own.
    """
    m = equations.m
    if not (np.isfinite(lower[:m]).any() or np.isfinite(upper[:m]).any()):
        return lower, upper

    lower, upper = np.broadcast_arrays(lower, upper)
    least, most = equations.implied_bounds(lower[m:], upper[m:])
    _require_room(equations, upper[:m] - least, least)
    _require_room(equations, most - lower[:m], most)
    return (
        np.concatenate([np.where(lower[:m] <= least, -np.inf, lower[:m]), lower[m:]]),
        np.concatenate([np.where(upper[:m] >= most, np.inf, upper[:m]), upper[m:]]),
    )


def _require_room(equations: Equations, room: Floats, implied_bound: Floats) -> None:
    """Blames the first aggregate whose `room` is negative beyond roundoff, together with its bottom series."""
    short_cells = np.argwhere(room < -COHERENCE_TOLERANCE * np.abs(implied_bound))
    if len(short_cells):
        aggregate, column = short_cells[0]
        parts = equations.m + equations.A[aggregate].indices
        raise Conflict(np.append(aggregate, parts), column)
