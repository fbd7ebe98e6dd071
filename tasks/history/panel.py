"""The history up to a cutoff as one array on a structure, with its gaps settled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats, Mask
from flowrec.readers.events import Record
from flowrec.readers.history import ID
from flowrec.structure import Structure, id_index
from tasks.config.schema import Config
from tasks.history.gaps import bridge, settle
from tasks.history.labels import bottom_labels, group_labels
from tasks.history.structure import structure_at
from tasks.store.history import History


@dataclass(frozen=True)
class Panel:
    structure: Structure
    cutoff: int
    values: Floats  # series × period, ending at the cutoff; NaN before a series starts, and gaps filled
    filled: Mask  # the values that stand in for missing ones
    silent: Mask  # bottom series for which the history has no value
    notes: list[str]
    groups: pd.DataFrame  # each series' group labels

    @property
    def nonnegative(self) -> bool:
        return not (self.values < 0).any()

    def actuals(self, ids: Sequence[str], after: int, steps: int) -> Floats:
        """What these series did in the periods after one; NaN where that is not known."""
        rows, start = id_index(self.structure).get_indexer(ids), self.values.shape[1] - (self.cutoff - after)
        columns = np.arange(max(start, 0), min(start + steps, self.values.shape[1]))
        actual, cells = np.full((len(rows), steps), np.nan), np.ix_(rows, columns)
        actual[:, columns - start] = np.where(self.filled[cells] | (rows < 0)[:, None], np.nan, self.values[cells])
        return actual


def build_panel(config: Config, given: Structure | None, history: History, cutoff: int, events: list[Record]) -> Panel:
    cells = history.streams["rows"].until(cutoff)
    structure, rows = structure_at(config, given, cells, events)
    m, periods = structure.n_aggregates, cutoff - history.first + 1
    limits.require_within(len(structure) * periods, limits.CELLS, "series × periods of the history")
    values, present = np.full((len(structure), periods), np.nan), np.zeros((len(structure), periods), dtype=bool)
    streams = [(cells, rows)]
    if "aggregates" in history.streams:
        measured = history.streams["aggregates"].until(cutoff)
        found = structure.find(measured.keys[ID])
        streams.insert(0, (measured, np.where(found < m, found, -1)))
    for part, where in streams:
        kept = (where >= 0)[part.series] & (part.period >= history.first)
        place = where[part.series[kept]], part.period[kept] - history.first
        values[place], present[place] = part.value[kept], True

    told = present if config.history.empty == "zero" else ~np.isnan(values)
    filled, silent = np.zeros_like(present), ~told.any(axis=1) & (np.arange(len(structure)) >= m)
    filled[m:], notes = settle(config, structure.ids[m:], values[m:], present[m:])
    started = abs(structure.A) @ (~np.isnan(values[m:])).astype(np.float32) > 0
    sums, own = structure.A @ np.nan_to_num(values[m:]), ~np.isnan(values[:m])
    if own.any():
        gap = np.where(own, np.abs(values[:m] - sums), 0)
        gap[gap <= 1e-9 * np.abs(sums)] = 0
        notes.append(_disagreement(structure, gap, own))
        for row in np.flatnonzero(gap.any(axis=1)):
            filled[row] = bridge(config, values[row])
        if filled[:m].any():
            notes.append(f"{filled[:m].sum():,} missing values of those are filled for fitting, and not scored")
    started = np.maximum.accumulate(started | own, axis=1)
    values[:m] = np.where(own | filled[:m], values[:m], np.where(started, sums, np.nan))
    groups = group_labels(structure, bottom_labels(config, structure, cells.keys, rows))
    return Panel(structure, cutoff, values, filled, silent, notes, groups)


def _disagreement(structure: Structure, gap: Floats, own: Mask) -> str:
    text = f"{own.any(axis=1).sum():,} aggregates have history of their own"
    if not gap.any():
        return f"{text}, which agrees with the sums of their parts"
    worst = structure.ids[int(gap.max(axis=1).argmax())]
    return (
        f"{text}, which is used; {gap.any(axis=1).sum():,} disagree with their parts, most {worst!r} by {gap.max():.6g}"
    )
