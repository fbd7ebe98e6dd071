"""One as-of's place in time and in the store."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from flowrec.calendar import DAY, Calendar
from flowrec.frequencies import Coarser
from flowrec.network import Edge
from flowrec.structure import Structure
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.config.rules import NO_SUMS, Rules
from flowrec.tasks.config.schema import Config
from flowrec.tasks.run.executor import Call, call_to
from flowrec.tasks.run.shortcuts import Shortcuts
from flowrec.tasks.store.arrays import read_structure
from flowrec.tasks.store.files import SCRATCH, Store, digest
from flowrec.tasks.store.tiles import BySeries, read_by_series, tile_folders

HEAVY = 4_000_000  # bottom series × periods, from which every step is worth sending to workers


@lru_cache(maxsize=1)
def _history(store: Store, snapshot: int, order: str, _: str) -> BySeries:
    """Once for each command."""
    return read_by_series(store, snapshot, order)


@dataclass(frozen=True)
class Inputs:
    """What was read, as it lies in the store. Workers need no file of the user's."""

    config: Config
    store: Store
    work: str  # a folder that lasts as long as the command
    snapshot: int
    calendar: Calendar
    first: int
    cutoffs: tuple[int, ...]
    sources: dict[str, str]
    settings: str  # a digest of all that shapes a forecast, besides history and events
    reconcilers: dict[str, str]  # a digest of each one's options and rules
    warnings: list[str]
    read_at: float
    sizes: dict[int, int]  # the number of bottom series at each cutoff
    order: str  # a digest of what decides the order of the series

    def history(self) -> BySeries:
        return _history(self.store, self.snapshot, self.order, self.work)

    @property
    def tiles(self) -> dict[str, str]:
        return tile_folders(self.store, self.snapshot, self.order)

    def given(self) -> Structure | None:
        return None if self.config.network.keys else read_structure(self.store, f"{self.work}/given.parquet")

    def costs(self) -> dict[Edge, float]:
        return {(source, target): cost for source, target, cost in self.store.read_json(f"{self.work}/edges.json")}

    def holidays(self) -> list[Holiday]:
        return [Holiday(**one) for one in self.store.read_json(f"{self.work}/holidays.json")]

    def rules(self, reconciler: str) -> Rules:
        options = self.config.reconcilers[reconciler]
        assert isinstance(options, FlowRecOptions)
        names = (f"{self.work}/{kind}-{digest(reconciler)}.parquet" for kind in ("rules", "sums"))
        entries = self.store.read_table(next(names)).to_pandas()
        summing = options.constraints or (options.bounds and self.config.temporal)
        return Rules(options, entries, self.store.read_table(next(names)).to_pandas() if summing else NO_SUMS)

    @property
    def coarser(self) -> list[Coarser]:
        return self.config.coarser(self.calendar, self.first)


@dataclass(frozen=True)
class Run:
    inputs: Inputs
    cutoff: int
    kind: str = "nightly"
    started: float = field(default_factory=time.time)

    @property
    def config(self) -> Config:
        return self.inputs.config

    @property
    def store(self) -> Store:
        return self.inputs.store

    @property
    def as_of(self) -> str:
        return self.inputs.calendar.text(self.cutoff)

    @property
    def work(self) -> str:
        return f"{self.inputs.work}/{self.cutoff}"

    def staged(self, cutoff: int, name: str) -> str:
        return f"{self.work}/{cutoff}/{name}{SCRATCH}"

    @property
    def heavy(self) -> bool:
        return self.inputs.sizes[self.cutoff] * (self.cutoff + 1 - self.inputs.first) > HEAVY

    @property
    def shortcuts(self) -> Shortcuts:
        return Shortcuts(self.config, self.inputs.sizes[self.cutoff])

    @property
    def windows(self) -> list[int]:
        return backtest_cutoffs(self.shortcuts, self.inputs.calendar, self.inputs.first, self.cutoff)

    @property
    def cutoffs(self) -> list[int]:
        """Its own, and then the windows'."""
        return [self.cutoff, *self.windows]

    def gather(self, executor: Any, calls: Any, unit: str) -> list[Any]:
        return executor.gather(calls, unit) if self.heavy else executor.in_turn(calls)

    def calls(self, work: Callable[..., Any], cutoffs: Iterable[int], *arguments: Any) -> list[Call]:
        """One for each cutoff, which follows the arguments."""
        return [call_to(work, *arguments, one).about(self.inputs.calendar.text(one)) for one in cutoffs]


def backtest_cutoffs(shortcuts: Shortcuts, calendar: Calendar, first: int, cutoff: int) -> list[int]:
    """Oldest first, the last ending at the cutoff. Each trains on two seasons and a third of the history at least.

    A short history first makes the windows overlap, unless `backtest.step` is given, and then gets fewer.
    """
    config, wanted = shortcuts.config, shortcuts.windows
    latest = cutoff - config.horizon
    room = latest - (first + max(2 * config.season, (cutoff - first + 1) // 3, 3) - 1)
    if not wanted or room < 0:
        return []
    step = config.backtest.step or max(min(config.horizon, room // max(wanted - 1, 1)), 1)
    if (day := anchor_day(shortcuts, calendar)) and step == config.horizon:
        back = latest // day % (step // day) * day  # at the run's own time of day
        latest -= back if room - back >= step * (wanted - 1) else 0
    return [latest - step * k for k in range(min(wanted, room // step + 1))][::-1]


def anchor_day(shortcuts: Shortcuts, calendar: Calendar) -> int:
    """The periods in a day if the windows lie on fixed dates, and else 0. A horizon of one day needs no fixing."""
    day, horizon = max(DAY // calendar.step, 1) if calendar.unit == "second" else 1, shortcuts.config.horizon
    nightly = calendar.unit in ("second", "weekday") or (calendar.unit == "day" and calendar.step == 1)
    return day if shortcuts.anchored and nightly and horizon > day and not horizon % day else 0
