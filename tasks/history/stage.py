"""The history as one cutoff saw it, laid out in the store for the steps that follow."""

from dataclasses import dataclass

from flowrec.arrays import Floats, Mask
from flowrec.metrics import naive_scale
from flowrec.structure import Structure
from tasks.history.panel import Panel
from tasks.run import Run
from tasks.store.arrays import read_arrays, read_structure, structure_digest, write_arrays, write_structure
from tasks.store.files import digest


@dataclass(frozen=True)
class Stage:
    run: Run
    cutoff: int
    structure: Structure
    history: Floats  # the last periods, gaps filled
    filled: Mask
    silent: Mask  # bottom series for which the history has no value
    scale: Floats  # MASE's unit
    actual: Floats  # what followed, as far as the run may see it
    nonnegative: bool
    key: str  # a digest of the structure and its whole history


def write_stage(run: Run, panel: Panel, final: Panel, digests: list[str]) -> None:
    write_structure(run.store, run.staged(panel.cutoff, "structure"), panel.structure)
    arrays = {
        "history": panel.values[:, -RESIDUALS:],
        "filled": panel.filled[:, -RESIDUALS:],
        "silent": panel.silent,
        "scale": naive_scale(panel.values, run.config.season),
        "actual": final.actuals(panel.structure.ids, panel.cutoff, run.config.horizon),
    }
    key = digest(structure_digest(panel.structure), "".join(digests))
    record = {"nonnegative": panel.nonnegative, "key": key}
    write_arrays(run.store, run.staged(panel.cutoff, "series"), arrays, record)


def read_stage(run: Run, cutoff: int) -> Stage:
    columns = ["history", "filled", "silent", "scale", "actual"]
    arrays, record = read_arrays(run.store, run.staged(cutoff, "series"), columns)
    return Stage(run, cutoff, read_structure(run.store, run.staged(cutoff, "structure")), **arrays, **record)


RESIDUALS = 512  # the most that are kept for each series
