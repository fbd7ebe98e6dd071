"""The history and the network as one cutoff saw them, laid out in the store for the steps that follow."""

import threading
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from cachetools import LRUCache

from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import rowwise
from flowrec.constraints import Shared
from flowrec.metrics import naive_scale
from flowrec.structure import Structure, id_index
from flowrec.tasks.config.rules import Rules
from flowrec.tasks.events.changes import Change, dump_changes, load_changes
from flowrec.tasks.events.evidence import Evidence, Observed
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.periods import flowed_so_far, shared_limits
from flowrec.tasks.prepare.tables import last_periods
from flowrec.tasks.run.context import Run
from flowrec.tasks.store.arrays import read_arrays, read_structure, structure_digest, write_arrays, write_structure
from flowrec.tasks.store.files import SCRATCH, Store, digest

RESIDUALS = 512  # the most that are kept for each series

_structures: LRUCache[tuple[Store, str], Structure] = LRUCache(2)  # most cutoffs share one
_lock = threading.Lock()


@dataclass(frozen=True)
class PreparedData:
    run: Run
    cutoff: int
    structure: Structure
    varies: Mask  # the series that are not constant
    scale: Floats  # MASE's unit
    nonnegative: bool
    key: str  # a digest of the structure and its whole history
    changes: list[Change]
    evidence: Evidence
    so_far: Floats  # series × coarser frequency: the flow in the period that has begun

    @cached_property
    def history(self) -> Floats:
        """The last periods of demand, gaps filled."""
        return self._past("history")

    @cached_property
    def filled(self) -> Mask:
        return self._past("filled")

    @cached_property
    def delivered(self) -> Floats:
        """The same periods as they flowed. Only the run's own cutoff has them."""
        return self._past("delivered")

    def _past(self, name: str) -> Any:
        return read_arrays(self.run.store, self.run.staged(self.cutoff, name))[0][name]

    @property
    def routing_key(self) -> str:
        costs, periods = sorted(self.run.inputs.costs().items()), [self.run.config.temporal, self.so_far]
        return digest(dump_changes(self.changes), asdict(self.evidence), costs, *periods[: 2 * bool(self.so_far.size)])

    def shared(self, rules: Rules) -> tuple[Shared, list[str]]:
        horizon, coarser = self.run.config.horizon, self.run.inputs.coarser
        return shared_limits(rules, self.structure, self.cutoff, horizon, coarser, self.so_far, self.nonnegative)

    def actuals(self, structure: Structure) -> Floats:
        """What these series carried over a window's horizon, as far as the run may see it."""
        return self._followed("actuals", structure)

    @cached_property
    def demand(self) -> Floats:
        """The same for its own series, restated."""
        return self._followed("demand", self.structure)

    def _followed(self, name: str, structure: Structure) -> Floats:
        arrays, shape = read_arrays(self.run.store, self.run.staged(self.run.cutoff, f"after-{self.cutoff}"), [name])
        rows = rows_among(staged_structure(self.run, shape), structure)
        return np.where((rows < 0)[:, None], np.nan, arrays[name][rows])


def rows_among(structure: Structure, other: Structure) -> Ints:
    """The row of each series of the other, or -1."""
    return np.arange(len(other)) if structure is other else id_index(structure).get_indexer(id_index(other))


def write_stage(run: Run, panel: Panel, digests: list[str], changes: list[Change]) -> None:
    config, store, cutoff, horizon = run.config, run.store, panel.cutoff, run.config.horizon
    if not store.exists(name := structure_file(run, shape := shape_of(panel.structure))):
        write_structure(store, name, panel.structure)
    staged_structure(run, shape, panel.structure)
    width = min(max(4 * horizon, 4 * config.season, 64), RESIDUALS) if run.shortcuts.residuals else RESIDUALS
    for name, table in {"history": panel.values, "filled": panel.filled}.items():
        write_arrays(store, run.staged(cutoff, name), {name: last_periods(table, width)})
    arrays = {
        "varies": rowwise(_varies, panel.values),
        "scale": rowwise(lambda own: naive_scale(own, config.season), panel.values),
    }
    if config.temporal:
        arrays["so_far"] = flowed_so_far(panel, run.inputs.coarser)
    record = {"nonnegative": panel.nonnegative, "key": digest(shape, "".join(digests)), "structure": shape}
    record |= {"changes": dump_changes(changes), "evidence": asdict(panel.evidence)}
    write_arrays(store, run.staged(cutoff, "series"), arrays, record)
    if cutoff == run.cutoff:
        _write_outcomes(run, panel, width)


def _varies(values: Floats) -> Mask:
    return np.asarray(np.fmax.reduce(values[:, -RESIDUALS:], axis=1) > np.fmin.reduce(values[:, -RESIDUALS:], axis=1))


def _write_outcomes(run: Run, final: Panel, width: int) -> None:
    """What flowed lately, and after each window."""
    write_arrays(run.store, run.staged(run.cutoff, "delivered"), {"delivered": last_periods(final.delivered, width)})
    if not run.windows:
        return
    steps = np.add.outer(np.subtract(run.windows, run.cutoff), np.arange(run.config.horizon))  # from the end
    actuals = rowwise(lambda own: own[:, steps], final.delivered)
    demand = rowwise(lambda own, filled: np.where(filled[:, steps], np.nan, own[:, steps]), final.values, final.filled)
    for k, cutoff in enumerate(run.windows):
        arrays = {"actuals": actuals[:, k], "demand": demand[:, k]}
        write_arrays(run.store, run.staged(run.cutoff, f"after-{cutoff}"), arrays, shape_of(final.structure))


@lru_cache(maxsize=1)
def shape_of(structure: Structure) -> str:
    return structure_digest(structure)


def staged_structure(run: Run, shape: str, known: Structure | None = None) -> Structure:
    place = run.store, structure_file(run, shape)
    with _lock:
        found = _structures[place] = known or _structures.get(place) or read_structure(*place)
    return found


def structure_file(run: Run, shape: str) -> str:
    return f"{run.inputs.work}/structure-{shape}{SCRATCH}"


def read_stage(run: Run, cutoff: int) -> PreparedData:
    arrays, record = read_arrays(run.store, run.staged(cutoff, "series"))
    arrays.setdefault("so_far", np.zeros((len(arrays["scale"]), 0)))
    shown = record["evidence"]
    record["evidence"] = Evidence(shown["paths"], shown["silent"], [Observed(**one) for one in shown["observed"]])
    record["changes"] = load_changes(record["changes"])
    record["structure"] = staged_structure(run, record["structure"])
    return PreparedData(run, cutoff, **arrays, **record)
