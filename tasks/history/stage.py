"""The history and the network as one cutoff saw them, laid out in the store for the steps that follow."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Mask
from flowrec.constraints import Shared
from flowrec.metrics import naive_scale
from flowrec.structure import Structure
from tasks.config.rules import Rules
from tasks.events.changes import Change, dump_changes, load_changes
from tasks.history.closures import Observed
from tasks.history.panel import Evidence, Panel
from tasks.history.periods import flowed_so_far, shared_limits
from tasks.run import Run
from tasks.store.arrays import read_arrays, read_structure, structure_digest, write_arrays, write_structure
from tasks.store.files import digest

RESIDUALS = 512  # the most that are kept for each series


@dataclass(frozen=True)
class Stage:
    run: Run
    cutoff: int
    structure: Structure
    history: Floats  # the last periods of demand, gaps filled
    filled: Mask
    delivered: Floats  # the same periods as they flowed
    scale: Floats  # MASE's unit
    demand: Floats  # what followed, restated, as far as the run may see it
    nonnegative: bool
    key: str  # a digest of the structure and its whole history
    changes: list[Change]
    evidence: Evidence
    so_far: Floats  # series × coarser frequency: the flow in the period that has begun

    @property
    def routing_key(self) -> str:
        costs, periods = sorted(self.run.inputs.costs().items()), [self.run.config.temporal, self.so_far]
        return digest(dump_changes(self.changes), asdict(self.evidence), costs, *periods[: 2 * bool(self.so_far.size)])

    def shared(self, rules: Rules) -> tuple[Shared, list[str]]:
        horizon, coarser = self.run.config.horizon, self.run.inputs.coarser
        return shared_limits(rules, self.structure, self.cutoff, horizon, coarser, self.so_far, self.nonnegative)

    def actuals(self, ids: Sequence[str]) -> Floats:
        """What these series carried over the horizon, as far as the run may see it."""
        table = read_arrays(self.run.store, self.run.staged(self.cutoff, "actuals"))[0]
        rows = pd.Index(table["unique_id"]).get_indexer(ids)
        return np.where((rows < 0)[:, None], np.nan, table["actual"][rows])


def write_stage(run: Run, panel: Panel, final: Panel, digests: list[str], changes: list[Change]) -> None:
    store, cutoff, horizon = run.store, panel.cutoff, run.config.horizon
    write_structure(store, run.staged(cutoff, "structure"), panel.structure)
    arrays = {
        "history": panel.values[:, -RESIDUALS:],
        "filled": panel.filled[:, -RESIDUALS:],
        "delivered": panel.delivered[:, -RESIDUALS:],
        "scale": naive_scale(panel.values, run.config.season),
        "demand": final.actuals(panel.structure.ids, cutoff, horizon, restated=True),
    }
    if run.config.temporal:
        arrays["so_far"] = flowed_so_far(panel, run.inputs.coarser)
    record = {"nonnegative": panel.nonnegative, "key": digest(structure_digest(panel.structure), "".join(digests))}
    record |= {"changes": dump_changes(changes), "evidence": asdict(panel.evidence)}
    write_arrays(store, run.staged(cutoff, "series"), arrays, record)
    if cutoff != final.cutoff:
        ids = final.structure.ids
        write_arrays(
            store, run.staged(cutoff, "actuals"), {"unique_id": ids, "actual": final.actuals(ids, cutoff, horizon)}
        )


def read_stage(run: Run, cutoff: int) -> Stage:
    arrays, record = read_arrays(run.store, run.staged(cutoff, "series"))
    arrays.setdefault("so_far", arrays["history"][:, :0])
    shown = record["evidence"]
    record["evidence"] = Evidence(shown["paths"], shown["silent"], [Observed(**one) for one in shown["observed"]])
    record["changes"] = load_changes(record["changes"])
    return Stage(run, cutoff, read_structure(run.store, run.staged(cutoff, "structure")), **arrays, **record)
