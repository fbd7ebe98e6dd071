"""Tells the page what a planner should look at first: changes, misses, binding limits and stranded flow."""

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.network import Network
from flowrec.tasks.views.report.prices import BindingLimit, binding_limits
from flowrec.tasks.views.versions import differences, largest_differences, shared_periods
from flowrec.tasks.views.view import Json, View

MAX_ROWS = 10  # in each of the page's lists


def summary(view: View) -> Json:
    """Describes the standing version as a whole."""
    version = view.version
    manifest = view.manifest
    return {
        "name": view.config.name,
        "version": version.number,
        "kind": version.shown_kind,
        "as_of": view.time(version.cutoff),
        "published": f"{manifest['model']} × {manifest['reconciler']}",
        "levels": {level: len(rows) for level, rows in view.published.rows_by_level.items()},
        "times": view.times(view.periods),
        "freq": str(view.published.calendar.freq),
        "coarser": list(view.coarser),
        "season": view.run_manifest["config"]["season"],
        "network": isinstance(view.live.structure, Network),
        "stale": manifest["intervals"] == "stale",
        "largest": view.published.ids[int(np.abs(view.totals).argmax())],
    }


def attention(view: View, level: str = "") -> Json:
    """Returns the page's lists. If a level is given, the changes and the misses are of that level alone."""
    run_manifest = view.run_manifest
    warnings = [*run_manifest["failures"], *run_manifest.get("warnings", ()), *view.manifest.get("warnings", ())]
    stranded = {path: sum(amounts) for path, amounts in view.manifest["stranded"].items()}
    most_stranded = sorted(stranded, key=lambda path: -abs(stranded[path]))[:MAX_ROWS]
    return {
        "warnings": list(dict.fromkeys(warnings)),
        "changes": _changes(view, level),
        "misses": _misses(view, level),
        "binding": limit_rows(view, binding_limits(view.live, view.published, run_manifest)),
        "stranded": [(path, stranded[path]) for path in most_stranded],
    }


def limit_rows(view: View, limits: list[BindingLimit]) -> list[Json]:
    """Lists the first limits, and says of each whether it is on a series, as opposed to a constraint."""
    return [limit._asdict() | {"series": view.published.rows([limit.name])[0] >= 0} for limit in limits[:MAX_ROWS]]


def _changes(view: View, level: str) -> Json | None:
    """Lists the series that changed most since the previous version, if that forecast any of the same periods."""
    previous = view.previous
    if previous is None or not shared_periods(previous.forecasts, view.published):
        return None
    changes = differences(previous.forecasts, view.published)
    if level:
        changes = changes[changes["level"] == level]
    return {"since": previous.number, "rows": largest_differences(changes, MAX_ROWS).to_dict("records")}


def _misses(view: View, level: str) -> Json | None:
    """Lists the series with the largest single errors in the history's last periods, as many as the horizon has."""
    history_stop = view.actuals.last + 1
    periods = np.arange(history_stop - len(view.periods), history_stop)
    rows = view.published.rows_by_level.get(level, np.zeros(0, int)) if level else np.arange(len(view.published.ids))
    ids = [view.published.ids[row] for row in rows]
    forecast = _newest_forecast(view, ids, periods)
    actual = view.actuals.of(ids, periods)
    errors = np.abs(actual - forecast)
    if np.isnan(errors).all():
        return None

    errors = np.nan_to_num(errors)
    misses = []
    for position in np.argsort(-errors.max(axis=1), kind="stable")[:MAX_ROWS]:
        if errors[position].any():
            column = errors[position].argmax()
            miss = {
                "ds": view.time(periods[column]),
                "forecast": forecast[position, column],
                "actual": actual[position, column],
            }
            misses.append(view.entry(rows[position]) | miss)
    return {"rows": misses}


def _newest_forecast(view: View, ids: list[str], periods: Ints) -> Floats:
    """Returns the newest forecast that was made for each series and period, of shape (ids, periods), or NaN."""
    newest = np.full((len(ids), len(periods)), np.nan)
    oldest_first = [*reversed(view.earlier), view.published]
    for forecasts in oldest_first:
        values = forecasts.tables["forecast"]
        steps = periods - forecasts.cutoff - 1
        in_horizon = (steps >= 0) & (steps < values.shape[1])
        if in_horizon.any():
            rows = forecasts.rows(ids)
            has_series = rows >= 0
            newest[np.ix_(has_series, in_horizon)] = values[np.ix_(rows[has_series], steps[in_horizon])]
    return newest
