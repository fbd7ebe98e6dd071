"""Holds the standing version, the history and the earlier forecasts in memory, so that the page answers quickly."""

import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.frequencies import CoarserFrequency
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.ledger import read_timeline
from flowrec.tasks.export.explanation import explain
from flowrec.tasks.export.frame import find_version
from flowrec.tasks.export.periods import at_frequency
from flowrec.tasks.prepare.panel import build_panel
from flowrec.tasks.prepare.tables import last_periods
from flowrec.tasks.store.files import Store, StoreError
from flowrec.tasks.store.forecasts import HOLIDAYS, Forecasts, read_forecasts, read_state
from flowrec.tasks.store.history import latest_snapshot, read_history
from flowrec.tasks.store.tiles import HistoryBySeries
from flowrec.tasks.store.versions import (
    FORECAST,
    Manifest,
    Version,
    all_versions,
    despite_pruning,
    mark_withdrawn,
    standing_version,
)
from flowrec.tasks.views.report.prices import upper_bounds
from flowrec.updates.engine import LiveState

Json = dict[str, Any]  # an object that the page is sent; `to_json` converts the NumPy values in it

MAX_HISTORY_PERIODS = 1_100  # The page can show this much of the history.
MAX_EARLIER_FORECASTS = 7
COMMON_FREQUENCIES = ("D", "W", "MS", "QS", "YS")  # The page offers sums over these, whatever `temporal` names.


@dataclass(frozen=True)
class Actuals:
    """What flowed in the history's last periods. They may go on beyond the forecast's as-of."""

    structure: Structure
    values: Floats  # (series, periods)
    last: int  # the period of the last column
    history_start: int  # the first period of the whole history, which may be longer than `values`

    @property
    def periods(self) -> Ints:
        """The period of each column."""
        return np.arange(self.last + 1 - self.values.shape[1], self.last + 1)

    def of(self, ids: list[str], periods: Ints) -> Floats:
        """Returns the flows of shape (ids, periods), with NaN for a series or a period that is not held."""
        column_count = self.values.shape[1]
        rows = self.structure.find(ids)
        columns = periods - (self.last + 1 - column_count)
        is_held = (rows >= 0)[:, None] & (columns >= 0) & (columns < column_count)
        flows = self.values[np.ix_(rows, columns.clip(0, column_count - 1))]
        return np.where(is_held, flows, np.nan)


class PreviousVersion(NamedTuple):
    """The version that stood until the standing one was published."""

    number: int
    forecasts: Forecasts


@dataclass(frozen=True)
class View:
    """All that the page's questions need. A *row* is a row of the published forecast, `published`."""

    config: Config
    store: Store
    version: Version
    manifest: Manifest
    run_manifest: Manifest
    published: Forecasts
    live: LiveState
    parts: dict[str, Floats]  # the forecast as `explain` splits it
    actuals: Actuals
    earlier: list[Forecasts]  # those of earlier as-ofs, the newest first
    previous: PreviousVersion | None
    holidays: list[tuple[int, str]]  # each one's day since 1970, and its name
    _by_frequency: dict[str, Forecasts] = field(default_factory=dict)  # the results of `across_time`

    @cached_property
    def periods(self) -> Ints:
        """The periods of the horizon."""
        return self.published.periods

    @cached_property
    def totals(self) -> Floats:
        """Each series' forecast, summed over the horizon."""
        return np.asarray(self.published.tables["forecast"].sum(axis=1))

    @cached_property
    def upper(self) -> Floats:
        """The upper bounds, of shape (series, steps)."""
        return upper_bounds(self.live)

    @cached_property
    def lowercase_ids(self) -> pd.Series:
        return pd.Series(self.published.ids, dtype="string[pyarrow]").str.lower()

    @cached_property
    def temporal_names(self) -> list[str]:
        """The frequencies across which the run reconciled."""
        return [frequency["name"] for frequency in self.run_manifest.get("temporal", ())]

    @cached_property
    def coarser(self) -> dict[str, CoarserFrequency]:
        """The coarser frequencies that the page offers, by name: those of `temporal`, and then the common ones."""
        offered: dict[str, CoarserFrequency] = {}
        for name in (*self.temporal_names, *COMMON_FREQUENCIES):
            with suppress(InputError):  # the forecast's steps do not add up to its periods
                coarser = CoarserFrequency.of(name, self.published.calendar, self.actuals.history_start)
                is_repeat = any(other.calendar.has_frequency_of(coarser.calendar) for other in offered.values())
                if not is_repeat and self._covers_first_period(coarser):
                    offered[name] = coarser
        return offered

    def _covers_first_period(self, coarser: CoarserFrequency) -> bool:
        """Tells whether the actuals that are held, and the forecast, span the period in which the horizon begins."""
        cutoff = self.published.cutoff
        ends_in_horizon = coarser.stretches(cutoff, len(self.periods))[0].ends
        steps_held = cutoff - self.actuals.last + self.actuals.values.shape[1]
        return ends_in_horizon and coarser.steps_elapsed(cutoff) <= steps_held

    def across_time(self, freq: str) -> Forecasts | None:
        """Returns the forecast and its intervals at a frequency of `temporal`, and None for any other."""
        if freq not in self.temporal_names:
            return None
        if freq not in self._by_frequency:
            self._by_frequency[freq] = at_frequency(self.store, self.version, self.published, freq)
        return self._by_frequency[freq]

    def entry(self, row: int) -> Json:
        """Describes a series as the page lists it."""
        return {"id": self.published.ids[row], "level": self.published.levels[row], "total": self.totals[row]}

    def capacity(self, row: int) -> Floats:
        """Returns a series' upper bound at each step, with NaN where it has none."""
        return np.where(np.isfinite(self.upper[row]), self.upper[row], np.nan)

    def times(self, periods: ArrayLike, calendar: Calendar | None = None) -> list[str | int]:
        """Labels periods, by default of the forecast's calendar, in local time. Plain steps stay numbers."""
        calendar = calendar or self.published.calendar
        labels = calendar.labels(periods)
        if calendar.unit == "step":
            return list(labels)
        return list(labels.strftime("%Y-%m-%d %H:%M" if calendar.unit == "second" else "%Y-%m-%d"))

    def time(self, period: int) -> str | int:
        return self.times([period])[0]


class _StoreState(NamedTuple):
    """What changes in a store whenever a view of it becomes outdated."""

    version_count: int
    snapshot: int


class Viewer:
    """Gives the `View` when it is called. It reads anew once a version was published or the history has changed."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.store = Store.of(config)
        self._lock = threading.Lock()
        self._view: View | None = None
        self._viewed_state: _StoreState | None = None

    def __call__(self) -> View:
        with self._lock:
            if self._view is None or self._viewed_state != self._store_state():
                self._view = despite_pruning(self.store, self._read)
            return self._view

    def _store_state(self) -> _StoreState:
        return _StoreState(len(self.store.list("versions")), latest_snapshot(self.store))

    def _read(self) -> View:
        """Reads a view of the standing version, and notes which state of the store it shows."""
        store = self.store
        state = self._store_state()  # taken first, so that any change during the reading causes another
        version = find_version(self.config)
        versions = all_versions(store)
        published = read_forecasts(store, version.file(FORECAST))
        live = read_state(store, version)
        view = View(
            config=self.config,
            store=store,
            version=version,
            published=published,
            live=live,
            actuals=self._actuals(state.snapshot, versions, live),
            earlier=_read_earlier(store, versions, version),
            previous=_read_previous(store, versions, version),
            holidays=_read_holidays(store, version),
            run_manifest=version.run_manifest(store),
            manifest=version.manifest(store),
            parts=explain(store, version, published),
        )
        self._viewed_state = state
        return view

    def _actuals(self, snapshot: int, versions: list[Version], live: LiveState) -> Actuals:
        """Reads the actuals from a snapshot of the history, unless the last view had the same snapshot."""
        if self._view and self._viewed_state and self._viewed_state.snapshot == snapshot:
            return self._view.actuals
        history = HistoryBySeries.of(read_history(self.store, snapshot))
        timeline = read_timeline(self.store, versions)
        topology = live.routing.topology
        panel = build_panel(self.config, topology.initial, history, history.last, timeline, topology.costs)
        return Actuals(panel.structure, last_periods(panel.flow, MAX_HISTORY_PERIODS), history.last, history.first)


def _read_earlier(store: Store, versions: list[Version], standing: Version) -> list[Forecasts]:
    """Reads the forecasts that stand for the latest earlier as-ofs, the newest first. Pruned ones are left out."""
    cutoffs = {version.cutoff for version in versions if version.withdrawn_to is None}
    earlier_cutoffs = sorted((cutoff for cutoff in cutoffs if cutoff < standing.cutoff), reverse=True)
    earlier = [
        _read_if_kept(store, standing_version(versions, cutoff)) for cutoff in earlier_cutoffs[:MAX_EARLIER_FORECASTS]
    ]
    return [forecasts for forecasts in earlier if forecasts]


def _read_previous(store: Store, versions: list[Version], standing: Version) -> PreviousVersion | None:
    # Before the standing version, the log had none of the withdrawals that came with it or after it.
    log_before = [replace(version, withdrawn_to=None) for version in versions[: standing.number - 1]]
    previous = standing_version(mark_withdrawn(log_before))
    forecasts = _read_if_kept(store, previous)
    return PreviousVersion(previous.number, forecasts) if previous and forecasts else None


def _read_if_kept(store: Store, version: Version | None) -> Forecasts | None:
    """Reads a version's table `forecast`, and drops its other tables."""
    if version is None:
        return None
    try:
        forecasts = read_forecasts(store, version.file(FORECAST))
    except StoreError:  # it was pruned
        return None
    return replace(forecasts, tables={"forecast": forecasts.tables["forecast"]})


def _read_holidays(store: Store, version: Version) -> list[tuple[int, str]]:
    file = version.run_file(HOLIDAYS)
    return store.read_json(file) if store.exists(file) else []
