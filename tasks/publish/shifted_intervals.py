"""Moves a run's intervals along with an update."""

from collections.abc import Mapping

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.tasks.reconcile.limits import idle_series
from flowrec.tasks.store.forecasts import Forecasts
from flowrec.updates.engine import LiveState


def shifted_intervals(run_forecast: Forecasts, live: LiveState) -> dict[str, Floats]:
    """Returns the intervals' ends by name, `(series, steps)`, moved with the forecast and within its bounds."""
    offsets = {
        name: table - run_forecast.tables["forecast"]
        for name, table in run_forecast.tables.items()
        if name.startswith(("lo-", "hi-"))
    }
    if not offsets:
        return {}
    values = live.values
    rows = _rows_to_borrow(run_forecast, offsets, live.structure.ids, values)

    sheet = live.routing.sheet
    _, slots = live.view()
    lower = np.minimum(sheet.lower[slots], values)
    upper = np.maximum(sheet.upper[slots], values)
    if live.routing.joint_limits.integer:
        lower = np.ceil(lower)
        upper = np.floor(upper)
    idle = idle_series(live)
    return {
        name: np.where(idle, values, np.clip(values + offset[rows], lower, upper)) for name, offset in offsets.items()
    }


def _rows_to_borrow(run_forecast: Forecasts, offsets: Mapping[str, Floats], ids: list[str], values: Floats) -> Ints:
    """Returns, for each series of the update, the row of the run whose intervals it takes.

    That is its own, unless it is new or has only now come to carry flow. It then borrows from the next larger series
    whose intervals have a width, or else from the largest.
    """
    has_width = sum(np.abs(offset).sum(axis=1) for offset in offsets.values()) > 0
    lenders = np.flatnonzero(has_width) if np.any(has_width) else np.zeros(1, int)
    run_sizes = np.abs(run_forecast.tables["forecast"]).mean(axis=1)
    lenders = lenders[np.argsort(run_sizes[lenders], kind="stable")]
    next_larger = np.searchsorted(run_sizes[lenders], np.abs(values).mean(axis=1))
    borrowed_rows = lenders[np.minimum(next_larger, len(lenders) - 1)]

    rows = run_forecast.rows(ids)
    borrows = (rows < 0) | ((run_sizes[rows] == 0) & values.any(axis=1))
    return np.where(borrows, borrowed_rows, rows)
