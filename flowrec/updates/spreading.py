"""Spreads a change equally over paths, as far as their bounds and those of their nodes and edges allow."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints
from flowrec.updates.sheet import Sheet


def spread(sheet: Sheet, rows: Sequence[Ints], wanted: Floats) -> Floats:
    """What each path takes of the equal shares in `wanted` (path × step). `rows` holds each path's slots.

    All paths move together; one that meets a bound stops, and the others take over its share.
    """
    slots, where = np.unique(np.concatenate(rows), return_inverse=True)
    starts = np.cumsum([0, *map(len, rows)])
    uses = sparse.csc_matrix((np.ones(len(where)), where, starts), shape=(len(slots), len(rows)))
    total, values = wanted.sum(axis=0), sheet.values[slots]
    rooms = np.maximum(np.where(total > 0, sheet.upper[slots] - values, values - sheet.lower[slots]), 0)
    taken = wanted.copy()
    for step in np.flatnonzero((uses @ np.abs(wanted) > rooms).any(axis=0)):
        room, left, moving = rooms[:, step], abs(total[step]), wanted[:, step] != 0
        taken[:, step] = 0
        while moving.any():
            load = uses @ moving
            limit = np.divide(room, load, out=np.full(len(load), np.inf), where=load > 0)
            rise = min(limit.min(), left / moving.sum())
            taken[moving, step] += rise * np.sign(total[step])
            if rise < limit.min():
                break
            room, left = np.maximum(room - rise * load, 0), left - rise * moving.sum()
            moving &= uses.T @ (limit <= rise) == 0
    return taken
