"""The standing version, the history and the earlier forecasts, held in memory for quick questions."""

import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.errors import InputError
from flowrec.frequencies import Coarser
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
from flowrec.tasks.store.tiles import BySeries
from flowrec.tasks.store.versions import Version, all_versions, current, despite_pruning, withdrawing
from flowrec.updates.engine import LiveState

PERIODS = 1_100  # of history that the page can show
EARLIER = 7  # forecasts of earlier as-ofs
COARSER = ("D", "W", "MS", "QS", "YS")


@dataclass(frozen=True)
class Past:
    """What flowed, up to the history's last period, which may lie beyond the forecast's as-of."""

    structure: Structure
    values: Floats
    last: int
    first: int  # of the whole history

    def of(self, ids: list[str], periods: Any) -> Floats:
        rows, columns = self.structure.find(ids), np.asarray(periods, dtype=int) - self.last - 1 + self.values.shape[1]
        known = (rows >= 0)[:, None] & (columns >= 0) & (columns < self.values.shape[1])
        return np.where(known, self.values[np.ix_(rows, columns.clip(0, self.values.shape[1] - 1))], np.nan)


@dataclass(frozen=True)
class View:
    config: Config
    store: Store
    version: Version
    run: dict[str, Any]
    own: dict[str, Any]
    now: Forecasts
    live: LiveState
    parts: dict[str, Floats]
    past: Past
    earlier: list[Forecasts]  # the newest first
    before: tuple[int, Forecasts] | None  # the version that stood until this one
    holidays: list[tuple[int, str]]
    _coarse: dict[str, Forecasts] = field(default_factory=dict)

    @cached_property
    def periods(self) -> Any:
        return self.now.cutoff + 1 + np.arange(self.now.tables["forecast"].shape[1])

    @cached_property
    def totals(self) -> Floats:
        return np.asarray(self.now.tables["forecast"].sum(axis=1))

    @cached_property
    def upper(self) -> Floats:
        return self.live.routing.sheet.upper[self.live.view()[1]]

    @cached_property
    def folded_ids(self) -> pd.Series:
        return pd.Series(self.now.ids, dtype="string[pyarrow]").str.lower()

    @cached_property
    def coarser(self) -> dict[str, Coarser]:
        """Those of `temporal`, and any other of which a period ends within the horizon."""
        found: dict[str, Coarser] = {}
        for name in (*(one["name"] for one in self.run.get("temporal", ())), *COARSER):
            with suppress(InputError):
                one = Coarser.of(name, self.now.calendar, self.past.first)
                ends = one.stretches(self.now.cutoff, len(self.periods))[0].ends
                held = one.begun(self.now.cutoff) <= self.now.cutoff - self.past.last + self.past.values.shape[1]
                if ends and held and not any(other.calendar.counts_like(one.calendar) for other in found.values()):
                    found[name] = one
        return found

    def across_time(self, freq: str) -> Forecasts | None:
        if freq not in self._coarse and any(one["name"] == freq for one in self.run.get("temporal", ())):
            self._coarse[freq] = at_frequency(self.store, self.version, self.now, freq)
        return self._coarse.get(freq)

    def entry(self, row: int) -> dict[str, Any]:
        return {"id": self.now.ids[row], "level": self.now.levels[row], "total": self.totals[row]}

    def times(self, periods: Any, calendar: Any = None) -> list[Any]:
        """As a clock on the spot shows them."""
        labels = (calendar := calendar or self.now.calendar).labels(periods)
        return list(
            labels if calendar.unit == "step" else labels.strftime("%Y-%m-%d" + " %H:%M" * (calendar.unit == "second"))
        )


class Viewer:
    """Reads anew once another version stands, or the history has grown."""

    def __init__(self, config: Config) -> None:
        self.config, self.store, self._lock = config, Store.of(config), threading.Lock()
        self._seen: tuple[int, int] | None = None
        self._view: View | None = None

    def __call__(self) -> View:
        with self._lock:
            if not self._view or self._seen != self._state():
                self._view = despite_pruning(self.store, self._read)
            return self._view

    def _state(self) -> tuple[int, int]:
        return len(self.store.list("versions")), latest_snapshot(self.store)

    def _read(self) -> View:
        state, store, version = self._state(), self.store, find_version(self.config)
        versions, now, live = (
            all_versions(store),
            read_forecasts(store, version.file("forecast.parquet")),
            read_state(store, version),
        )
        if self._view and self._seen and self._seen[1] == state[1]:
            past = self._view.past
        else:
            history, topology = BySeries.of(read_history(store, state[1])), live.routing.topology
            panel = build_panel(
                self.config, topology.origin, history, history.last, read_timeline(store, versions), topology.costs
            )
            past = Past(panel.structure, last_periods(panel.delivered, PERIODS), history.last, history.first)
        cutoffs = sorted({one.cutoff for one in versions if one.withdrawn_to is None and one.cutoff < version.cutoff})
        earlier = [found for cutoff in cutoffs[::-1][:EARLIER] if (found := self._forecasts(current(versions, cutoff)))]
        previous = current(
            withdrawing([replace(one, withdrawn_to=None) for one in versions[: version.number - 1]], None)
        )
        before = (previous.number, found) if previous and (found := self._forecasts(previous)) else None
        holidays = store.read_json(name) if store.exists(name := version.run_file(HOLIDAYS)) else []
        manifests = version.run_manifest(store), version.manifest(store)
        view = View(
            self.config,
            store,
            version,
            *manifests,
            now,
            live,
            explain(store, version, now),
            past,
            earlier,
            before,
            holidays,
        )
        self._seen = state
        return view

    def _forecasts(self, version: Version | None) -> Forecasts | None:
        with suppress(StoreError):  # pruned
            if version:
                found = read_forecasts(self.store, version.file("forecast.parquet"))
                return replace(found, tables={"forecast": found.tables["forecast"]})
        return None
