"""The checks of a regressor that a forecast is about to use: that it has values, and that they are not unheard of."""

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.blocks import rowwise
from flowrec.errors import InputError, quote_some
from flowrec.tasks.config.schema import Config
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.path_flows import has_flow, has_value
from flowrec.tasks.prepare.regressor_values import Regressor, past_range
from flowrec.tasks.prepare.tables import rows_from
from flowrec.tasks.store.tiles import HistoryBySeries


def require_values(config: Config, history: HistoryBySeries, panel: Panel, regressor: Regressor) -> None:
    """Raises an `InputError` if a future value that is needed is missing, or if the past has no value at all."""
    calendar = history.calendar
    missing = _missing_future_values(config, history, panel, regressor)
    if missing.any():
        ids = (_bottom_id(panel, path) for path in np.flatnonzero(missing.any(axis=1)))
        times = (calendar.text(panel.cutoff + 1 + int(step)) for step in np.flatnonzero(missing.any(axis=0)))
        raise InputError(
            f"the known regressor {regressor.name!r} has no value for {quote_some(ids, 3)} at {quote_some(times, 4)}; "
            "add rows for the whole horizon, or list it under `regressors.past`"
        )
    lowest, _ = past_range(regressor.values, regressor.past_count)
    if np.isnan(lowest):
        raise InputError(
            f"the regressor {regressor.name!r} has no value for any series up to {calendar.text(panel.cutoff)}"
        )


def _missing_future_values(config: Config, history: HistoryBySeries, panel: Panel, regressor: Regressor) -> Mask:
    """Marks the values `(bottom series, steps)` after the cutoff that are needed and missing.

    A series needs none if it has stopped along with its regressor, or if an event opened it and it has no value at all.
    """
    structure = panel.structure
    past_count = regressor.past_count
    recent = slice(-config.enough_periods, None)
    in_transaction_rows = config.network.keys and not config.regressors.file

    def missing_in(values: Floats, present: Mask, flows: Floats, opened: Mask) -> Mask:
        running = has_flow(flows[:, recent], axis=1) | has_value(values[:, :past_count][:, recent], axis=1)
        needed = running & (~opened | has_value(values, axis=1))
        missing = np.isnan(values[:, past_count:]) & needed[:, None]
        if in_transaction_rows:
            # A backfill's horizon lies within the history, where a period with no sale has no row to hold a value.
            after_history = panel.cutoff + 1 + np.arange(missing.shape[1]) > history.last
            missing &= present[:, past_count:] | after_history
        return np.asarray(missing)

    opened_ids = (series_id for ids_by_name in panel.evidence.paths.values() for series_id in ids_by_name.values())
    opened = np.isin(np.arange(structure.n_bottom), structure.find(opened_ids) - structure.n_aggregates)
    flows = rows_from(panel.values, structure.n_aggregates)
    return rowwise(missing_in, regressor.values, regressor.present, flows, opened)


def unseen_value_warnings(history: HistoryBySeries, panel: Panel, regressor: Regressor) -> list[str]:
    """Returns a warning if a future value is unlike any in the past, because nothing can have learnt its effect."""
    future = rowwise(lambda block: block[:, regressor.past_count :].copy(), regressor.values)
    paths, steps = np.nonzero(_is_unseen(regressor, future))
    if not len(paths):
        return []
    value = future[paths[0], steps[0]]
    shown_value = repr(regressor.labels[int(value)]) if regressor.labels else f"{value:g}"
    ids = (_bottom_id(panel, path) for path in np.unique(paths))
    time = history.calendar.text(panel.cutoff + 1 + int(steps[0]))
    return [
        f"the regressor {regressor.name!r} is {shown_value} for {quote_some(ids, 3)} at {time}, unlike anything in the "
        "history, so its effect there is not known; check those forecasts, and bound or override them"
    ]


def _is_unseen(regressor: Regressor, future: Floats) -> Mask:
    """Marks the categories that the past lacks, and the numbers that lie outside its range by more than its width.

    A zero is also unseen if the past is positive throughout.
    """
    if regressor.labels:
        seen_categories = np.flatnonzero(regressor.category_counts())
        return ~np.isin(future, seen_categories) & ~np.isnan(future)
    lowest, highest = past_range(regressor.values, regressor.past_count)
    return (future < 2 * lowest - highest) | (future > 2 * highest - lowest) | ((future == 0) & (lowest > 0))


def _bottom_id(panel: Panel, path: int | np.integer) -> str:
    return panel.structure.ids[panel.structure.n_aggregates + path]
