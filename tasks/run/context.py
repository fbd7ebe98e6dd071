"""What every step of a run may ask: the inputs as they lie in the store, and the run's place in time."""

import time
from dataclasses import dataclass
from functools import lru_cache

from flowrec.calendar import Calendar
from flowrec.frequencies import CoarserFrequency
from flowrec.network import Edge
from flowrec.structure import Structure
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.config.rules import NO_SUMS, Rules
from flowrec.tasks.config.schema import Config
from flowrec.tasks.run.cache import Cache
from flowrec.tasks.run.shortcuts import Shortcuts
from flowrec.tasks.run.sizing import Sizing, size_run
from flowrec.tasks.run.windows import backtest_cutoffs
from flowrec.tasks.store.arrays import read_structure
from flowrec.tasks.store.files import SCRATCH, Store, digest
from flowrec.tasks.store.tiles import HistoryBySeries, read_by_series, tile_folders

# `ingest` leaves these files in the command's work folder.
GIVEN_STRUCTURE = "given.parquet"
EDGES = "edges.json"
HOLIDAYS = "holidays.json"
CLAIM = "needs.json"  # It lists what the command needs, so that `prune` leaves that alone.


def rules_file(reconciler: str) -> str:
    return f"rules-{digest(reconciler)}.parquet"


def sums_file(reconciler: str) -> str:
    return f"sums-{digest(reconciler)}.parquet"


@dataclass(frozen=True)
class Inputs:
    """What `ingest` read. All of it lies in the store, so workers need no file of the user's."""

    config: Config
    store: Store
    work_folder: str  # This folder of the store lasts as long as the command.
    snapshot: int  # The number of the stored history that the command sees.
    calendar: Calendar
    first: int  # The history's first period.
    cutoffs: tuple[int, ...]  # A night has one, and a backfill several.
    bottom_counts: dict[int, int]  # The number of bottom series at each of those cutoffs.
    sources: dict[str, str]  # A digest of each file that was read, by its name.
    settings_key: str  # A digest of all that shapes a forecast, besides the history and the events.
    reconciler_keys: dict[str, str]  # A digest of each reconciler's options and rules.
    tile_key: str  # A digest of what decides the order of the series in a tile.
    warnings: list[str]
    read_at: float  # When reading began, in seconds since 1970.

    def history(self) -> HistoryBySeries:
        return _read_history(self.store, self.snapshot, self.tile_key, self.work_folder)

    @property
    def tiles(self) -> dict[str, str]:
        """Maps the folder of each tile to the block of history that it copies. A short history has none."""
        return tile_folders(self.store, self.snapshot, self.tile_key)

    def given_structure(self) -> Structure | None:
        """Returns the structure of a paths or matrix file, or None if the history's own columns make it."""
        if self.config.network.keys:
            return None
        return read_structure(self.store, f"{self.work_folder}/{GIVEN_STRUCTURE}")

    def costs(self) -> dict[Edge, float]:
        """Returns the cost of each edge that the config lists."""
        edges = self.store.read_json(f"{self.work_folder}/{EDGES}")
        return {(source, target): cost for source, target, cost in edges}

    def holidays(self) -> list[Holiday]:
        return [Holiday(**fields) for fields in self.store.read_json(f"{self.work_folder}/{HOLIDAYS}")]

    def rules(self, reconciler: str) -> Rules:
        """Returns a FlowRec reconciler's bounds, weights, fixed series and constraints."""
        options = self.config.reconcilers[reconciler]
        assert isinstance(options, FlowRecOptions)
        entries = self.store.read_table(f"{self.work_folder}/{rules_file(reconciler)}").to_pandas()
        limits_sums = options.constraints or (options.bounds and self.config.temporal)
        if not limits_sums:
            return Rules(options, entries, NO_SUMS)
        sums = self.store.read_table(f"{self.work_folder}/{sums_file(reconciler)}").to_pandas()
        return Rules(options, entries, sums)

    @property
    def coarser(self) -> list[CoarserFrequency]:
        """Lists the coarser frequencies that `temporal` names."""
        return self.config.coarser(self.calendar, self.first)


@lru_cache(maxsize=1)
def _read_history(store: Store, snapshot: int, tile_key: str, work_folder: str) -> HistoryBySeries:
    """Reads the history once for each command. `work_folder` is there only to tell commands apart."""
    return read_by_series(store, snapshot, tile_key)


@dataclass(frozen=True)
class Run:
    """One as-of of a command. `start_run` makes it."""

    inputs: Inputs
    cutoff: int  # The last period that the run may see.
    kind: str  # "nightly" or "backfill"
    sizing: Sizing
    windows: tuple[int, ...]  # The cutoffs of the backtest, oldest first.
    started: float

    @property
    def config(self) -> Config:
        return self.inputs.config

    @property
    def store(self) -> Store:
        return self.inputs.store

    @property
    def cache(self) -> Cache:
        return Cache(self.store)

    @property
    def shortcuts(self) -> Shortcuts:
        return self.sizing.shortcuts

    @property
    def as_of(self) -> str:
        return self.inputs.calendar.text(self.cutoff)

    @property
    def cutoffs(self) -> list[int]:
        """Lists the run's own cutoff, and then those of its windows."""
        return [self.cutoff, *self.windows]

    @property
    def work_folder(self) -> str:
        """Names the folder of this run's scratch files."""
        return f"{self.inputs.work_folder}/{self.cutoff}"

    def scratch_file(self, cutoff: int, name: str) -> str:
        """Names a file that one step hands to another, and that no later run can use."""
        return f"{self.work_folder}/{cutoff}/{name}{SCRATCH}"


def start_run(inputs: Inputs, cutoff: int, kind: str = "nightly") -> Run:
    sizing = size_run(inputs.config, inputs.bottom_counts[cutoff], periods=cutoff + 1 - inputs.first)
    windows = backtest_cutoffs(inputs.config, sizing.shortcuts, inputs.calendar, inputs.first, cutoff)
    return Run(inputs, cutoff, kind, sizing, tuple(windows), time.time())
