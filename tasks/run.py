"""One as-of's place in time and in the store."""

import time
from dataclasses import dataclass, field

from flowrec.readers.events import Record
from tasks.config.schema import Config
from tasks.ingest import Inputs
from tasks.store.files import Store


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

    def sees(self, ledger: list[Record]) -> list[Record]:
        return [event for event in ledger if event["cutoff"] <= self.cutoff]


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
