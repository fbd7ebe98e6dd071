"""Moves a run's intervals along with an update."""

import numpy as np

from flowrec.arrays import Floats
from flowrec.tasks.reconcile.limits import idle_series
from flowrec.tasks.store.forecasts import Forecasts
from flowrec.updates.engine import LiveState


def carried_intervals(start: Forecasts, live: LiveState) -> dict[str, Floats]:
    """The run's intervals, moved with the forecast. A series that had none borrows those of one of its size."""
    ends = {
        name: table - start.tables["forecast"] for name, table in start.tables.items() if name[:3] in ("lo-", "hi-")
    }
    if not ends:
        return {}
    sheet, slots, values = live.routing.sheet, live.view()[1], live.values
    wide, rows = sum(np.abs(end).sum(axis=1) for end in ends.values()) > 0, start.rows(live.structure.ids)
    lenders = np.flatnonzero(wide) if np.any(wide) else np.zeros(1, int)
    sizes = np.abs(start.tables["forecast"]).mean(axis=1)
    lenders = lenders[np.argsort(sizes[lenders], kind="stable")]
    nearest = lenders[np.minimum(np.searchsorted(sizes[lenders], np.abs(values).mean(axis=1)), len(lenders) - 1)]
    rows = np.where((rows < 0) | ((sizes[rows] == 0) & values.any(axis=1)), nearest, rows)
    unused = idle_series(live)
    low, high = np.minimum(sheet.lower[slots], values), np.maximum(sheet.upper[slots], values)
    if live.routing.sharing.whole:
        low, high = np.ceil(low), np.floor(high)
    return {name: np.where(unused, values, np.clip(values + end[rows], low, high)) for name, end in ends.items()}
