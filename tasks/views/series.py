"""Finds a series for the page, and gives its numbers over time, their explanation, and its parents and parts."""

import numpy as np
import pandas as pd

from flowrec.arrays import Ints, Mask
from flowrec.errors import InputError
from flowrec.frequencies import CoarserFrequency
from flowrec.network import Network
from flowrec.structure import Structure
from flowrec.tasks.export.explanation import member_weights
from flowrec.tasks.prepare.holidays import local_days
from flowrec.tasks.views.view import Json, View

MAX_SEARCH_WORDS = 8
MAX_MATCHES = 40
MAX_RELATIVES_PER_LEVEL = 8


def search(view: View, text: str) -> Json:
    """Lists the series whose id has every word, in any case. An exact match comes first, and then the largest."""
    has_words = np.ones(len(view.totals), dtype=bool)
    for word in text.lower().split()[:MAX_SEARCH_WORDS]:
        has_words &= view.lowercase_ids.str.contains(word, regex=False).to_numpy(bool)
    largest_rows = _largest(view, np.flatnonzero(has_words), MAX_MATCHES)
    exact_rows = view.live.structure.find([text.strip()])
    rows = pd.unique(np.append(exact_rows[exact_rows >= 0], largest_rows))[:MAX_MATCHES]
    return {"count": max(int(has_words.sum()), len(rows)), "matches": [view.entry(row) for row in rows]}


def _largest(view: View, rows: Ints, count: int) -> Ints:
    """Returns that many of the rows, those with the largest absolute totals first."""
    order = np.argsort(-np.abs(view.totals[rows]), kind="stable")
    return rows[order[:count]]


def describe(view: View, name: str, freq: str = "") -> Json:
    """Describes one series, by the forecast's own steps or by the periods of a coarser frequency."""
    row = int(view.live.structure.find([name])[0])
    if row < 0:
        raise InputError(f"version {view.version.number} has no series {name!r}")
    if freq and freq not in view.coarser:
        raise InputError(f"this forecast cannot be shown by {freq!r}")
    numbers = _by_period(view, row, view.coarser[freq]) if freq else _by_step(view, row)
    parents, parts = _parents_and_parts(view.live.structure, row)
    return view.entry(row) | numbers | {"parents": _by_level(view, parents), "parts": _by_level(view, parts)}


def _by_step(view: View, row: int) -> Json:
    series_id = view.published.ids[row]
    past_periods = view.actuals.periods
    forecast = {name: table[row] for name, table in view.published.tables.items()}
    return {
        "history": {"ds": view.times(past_periods), "y": view.actuals.of([series_id], past_periods)[0]},
        "forecast": {"ds": view.times(view.periods), **forecast},
        "capacity": view.capacity(row),
        "earlier": _earlier_forecasts(view, series_id),
        "holidays": _holidays(view, np.arange(past_periods[0], view.periods[-1] + 1)),
        "why": {name: table[row] for name, table in view.parts.items()},
        "weights": member_weights(view.run_manifest),
    }


def _earlier_forecasts(view: View, series_id: str) -> list[Json]:
    lines = []
    for forecasts in view.earlier:
        row = forecasts.rows([series_id])[0]
        if row >= 0:
            values = forecasts.tables["forecast"][row]
            lines.append({"as_of": view.time(forecasts.cutoff), "ds": view.times(forecasts.periods), "y": values})
    return lines


def _holidays(view: View, periods: Ints) -> list[Json]:
    """Names the holidays in these consecutive periods. One whose day has several periods is put at the first."""
    if not view.holidays:
        return []
    start_days = local_days(view.published.calendar, np.append(periods, periods[-1] + 1))
    names_by_period: dict[int, list[str]] = {}
    for day, name in view.holidays:
        if start_days[0] <= day < start_days[-1]:
            position = np.searchsorted(start_days, day)
            if start_days[position] > day:  # no period begins on that day, so the one before holds it
                position -= 1
            names_by_period.setdefault(int(periods[position]), []).append(name)
    return [
        {"ds": view.time(period), "name": ", ".join(dict.fromkeys(names))}
        for period, names in sorted(names_by_period.items())
    ]


def _by_period(view: View, row: int, coarser: CoarserFrequency) -> Json:
    """Gives the history and the forecast at a coarser frequency. Only one that `temporal` names has intervals."""
    sums = _period_sums(view, row, coarser)
    first_forecast_period = coarser.periods_of(view.periods)[0]
    past = sums[sums.index < first_forecast_period]
    history = {"ds": view.times(past.index, coarser.calendar), "y": past.to_numpy()}

    reconciled = view.across_time(coarser.name)
    if reconciled:
        tables = {name: table[row] for name, table in reconciled.tables.items() if name != "so_far"}
        forecast = {"ds": view.times(reconciled.periods, reconciled.calendar), **tables}
    else:
        ahead = sums[sums.index >= first_forecast_period]
        forecast = {"ds": view.times(ahead.index, coarser.calendar), "forecast": ahead.to_numpy()}
    return {"history": history, "forecast": forecast}


def _period_sums(view: View, row: int, coarser: CoarserFrequency) -> pd.Series:
    """Sums a series' actuals up to the cutoff, and its forecast after that, by period.

    A period that is cut off at either end is left out, and one with an unknown step is NaN.
    """
    cutoff = view.published.cutoff
    past_steps = np.arange(min(view.actuals.periods[0], cutoff), cutoff + 1)
    steps = np.append(past_steps, view.periods)
    actuals = view.actuals.of([view.published.ids[row]], past_steps)[0]
    flows = pd.Series(np.append(actuals, view.published.tables["forecast"][row]))
    periods = coarser.periods_of(steps)
    cut_off_periods = coarser.periods_of(np.array([steps[0] - 1, steps[-1] + 1]))
    sums = flows.groupby(periods).sum().drop(cut_off_periods, errors="ignore")
    has_unknown_step = flows.isna().groupby(periods).any()
    return sums.mask(has_unknown_step[sums.index])


def _parents_and_parts(structure: Structure, row: int) -> tuple[Mask, Mask]:
    """Marks a series' parents, which have all its bottom series, and its parts, which have no others."""
    summing = structure.S
    bottom_counts = np.diff(summing.indptr)
    in_series = np.zeros(summing.shape[1])
    in_series[summing[row].indices] = 1
    shared_counts = (summing != 0) @ in_series
    lies_within = shared_counts == bottom_counts
    rows = np.arange(len(bottom_counts))

    if isinstance(structure, Network) and row < structure.n_aggregates:
        # An edge's parents are its two ends, whatever else happens to hold all its paths.
        related = _incident(structure, row) | (rows >= structure.n_aggregates)
        return related & (rows < row), related & (rows > row) & lies_within

    holds_series = (shared_counts == bottom_counts[row]) & (rows < structure.n_aggregates)
    # Of two with the same bottom series, the earlier is the parent.
    parents = holds_series & ((bottom_counts > bottom_counts[row]) | (rows < row))
    return parents, lies_within & (rows != row) & ~parents


def _incident(network: Network, row: int) -> Mask:
    """Marks, among all rows, the edges at a node or the two ends of an edge."""
    node_count = len(network.nodes)
    incident = np.zeros(len(network), dtype=bool)
    if row < node_count:
        node = network.nodes[row]
        incident[node_count : network.n_aggregates] = [node in edge for edge in network.edges]
    else:
        for end in network.edges[row - node_count]:
            incident[network.nodes.index(end)] = True
    return incident


def _by_level(view: View, marked: Mask) -> list[Json]:
    """Counts the marked series of each level that has any, and lists the largest."""
    groups = []
    for level, level_rows in view.published.rows_by_level.items():
        rows = level_rows[marked[level_rows]]
        if len(rows):
            listed = [view.entry(row) for row in _largest(view, rows, MAX_RELATIVES_PER_LEVEL)]
            groups.append({"level": level, "count": len(rows), "series": listed})
    return groups
