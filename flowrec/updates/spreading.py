"""Spreads a change equally over paths, as far as their bounds and those of their nodes and edges allow."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from flowrec.arrays import TINY, Floats, Ints, Mask
from flowrec.updates.sheet import SeriesSheet

# A shortfall below this share of the wanted change is rounding error, and is not reported as stranded.
SHORTFALL_TOLERANCE = 1e-12


def spread_within_bounds(sheet: SeriesSheet, slots_of_paths: Sequence[Ints], wanted: Floats) -> Floats:
    """Returns the change that each path can take, `(paths, steps)`.

    Args:
        slots_of_paths: for each path, its own slot and those of its nodes and edges.
        wanted: `(paths, steps)`, each path's equal share of the change, or zero if the path takes no part.
    """
    slots, rows = np.unique(np.concatenate(slots_of_paths), return_inverse=True)
    starts = np.cumsum([0, *map(len, slots_of_paths)])
    incidence = sparse.csc_matrix((np.ones(len(rows)), rows, starts), shape=(len(slots), len(slots_of_paths)))

    total = wanted.sum(axis=0)
    values = sheet.values[slots]
    distance_to_bound = np.where(total > 0, sheet.upper[slots] - values, values - sheet.lower[slots])
    room = np.maximum(distance_to_bound, 0)

    taken = wanted.copy()
    lacks_room = (incidence @ np.abs(wanted) > room).any(axis=0)
    for step in np.flatnonzero(lacks_room):
        taken[:, step] = _fill_evenly(incidence, room[:, step], total[step], wanted[:, step] != 0)
    return taken


def _fill_evenly(incidence: sparse.csc_matrix, room: Floats, total: float, moving: Mask) -> Floats:
    """Divides one step's change among the paths, and returns each one's part, `(paths,)`.

    All paths move together. When a series meets its bound, the paths that count in it stop and the others go on.

    Args:
        incidence: `(series, paths)`, 1 where a path counts in a series.
        room: `(series,)`, how far each series may move in the direction of `total`.
        moving: `(paths,)`, the paths that take part.
    """
    taken = np.zeros(len(moving))
    remaining = abs(total)
    while moving.any():
        moving_in_series = incidence @ moving
        room_per_path = np.divide(room, moving_in_series, out=np.full(len(room), np.inf), where=moving_in_series > 0)
        increment = min(room_per_path.min(), remaining / moving.sum())
        taken[moving] += increment * np.sign(total)
        if increment < room_per_path.min():  # the whole change was placed before any series became full
            break
        room = np.maximum(room - increment * moving_in_series, 0)
        remaining = remaining - increment * moving.sum()
        is_full = room_per_path <= increment
        moving = moving & (incidence.T @ is_full == 0)
    return taken


def stranded_by_path(wanted: Floats, taken: Floats) -> Floats:
    """Returns the flow that is stranded for each path. All arrays are `(paths, steps)`.

    Where some paths are full, others take more than their share. So only the shortfall of all paths together is
    stranded, and it is divided among the paths in proportion to what each of them lacks.
    """
    lacking = np.maximum(wanted - taken, 0)
    shortfall = np.maximum((wanted - taken).sum(axis=0), 0)
    shortfall = np.where(shortfall > SHORTFALL_TOLERANCE * np.abs(wanted).sum(axis=0), shortfall, 0)
    return lacking * shortfall / np.maximum(lacking.sum(axis=0), TINY)
