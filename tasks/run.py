"""One as-of's place in time and in the store."""

import time
from dataclasses import dataclass, field

from flowrec.calendar import Calendar
from flowrec.frequencies import Coarser
from flowrec.network import Edge
from flowrec.structure import Structure
from tasks.config.holidays import Holiday
from tasks.config.reconcilers import FlowRecOptions
from tasks.config.rules import NO_SUMS, Rules
from tasks.config.schema import Config
from tasks.store.arrays import read_structure
from tasks.store.files import Store, digest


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
        return f"{self.work}/{cutoff}/{name}.parquet"

    @property
    def windows(self) -> list[int]:
        return backtest_cutoffs(self.config, self.inputs.first, self.cutoff)


def backtest_cutoffs(config: Config, first: int, cutoff: int) -> list[int]:
    """Oldest first, the last ending at the cutoff. Each trains on two seasons and a third of the history at least.

    A short history first makes the windows overlap, unless `backtest.step` is given, and then gets fewer.
    """
    wanted, latest = config.backtest.windows, cutoff - config.horizon
    room = latest - (first + max(2 * config.season, (cutoff - first + 1) // 3, 3) - 1)
    if not wanted or room < 0:
        return []
    step = config.backtest.step or max(min(config.horizon, room // max(wanted - 1, 1)), 1)
    return [latest - step * k for k in range(min(wanted, room // step + 1))][::-1]
