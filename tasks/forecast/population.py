"""What a cutoff's series look like to a family: the digest that each is cached under, and batches of them.

A digest covers what the family says that its result depends on, and nothing else. So identical series are fitted
once, and a correction refits only what it touches.
"""

import hashlib
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.blocks import Table, blocks, by_blocks, rowwise
from flowrec.calendar import Calendar
from flowrec.tasks.forecast.families.family import Batch, Dependence, Ragged
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.prepared import shape_of, staged_structure
from flowrec.tasks.prepare.regressors import RegressorTables
from flowrec.tasks.prepare.relatives import volumes
from flowrec.tasks.run.context import Run
from flowrec.tasks.store.arrays import read_arrays, write_arrays
from flowrec.tasks.store.files import digest

RECENT = 200  # periods, by whose flow a series counts as large


class Population:
    def __init__(self, panel: Panel, calendar: Calendar, values: Table, regressors: RegressorTables) -> None:
        self.panel, self.calendar, self.regressors = panel, calendar, regressors
        self.values = values
        self.starts: Ints = rowwise(lambda own: np.isnan(own).argmin(axis=1), values)
        self._shared: dict[tuple[bool, ...], list[str]] = {}

    @cached_property
    def histories(self) -> list[str]:
        return self._by_row(self.values)

    def _by_row(self, table: Table) -> list[str]:
        return [one for rows in blocks(*table.shape) for one in _row_digests(table[rows], self.starts[rows])]

    @cached_property
    def shape(self) -> str:
        return shape_of(self.panel.structure)

    def largest(self, count: int) -> Ints:
        sizes = rowwise(lambda own: volumes(own[:, -RECENT:]), self.values)
        return np.sort(np.argsort(-sizes, kind="stable")[:count])

    def _tables(self, depends: Dependence) -> dict[str, Table]:
        known = {f"known:{name}": one for name, one in self.regressors.known.items() if depends.known}
        return known | {f"past:{name}": one for name, one in self.regressors.past.items() if depends.past}

    def digests(self, depends: Dependence) -> list[str]:
        key = depends.others, depends.labels, depends.times, depends.known, depends.past
        if key not in self._shared:
            self._shared[key] = self._by_place(depends) if depends.others and depends.labels else self._own(depends)
        return self._shared[key]

    def _by_place(self, depends: Dependence) -> list[str]:
        """Every forecast depends on everything, so one digest does, with the series' number."""
        tables = {name: by_blocks(digest, table) for name, table in self._tables(depends).items()}
        groups = ["\n".join(map(repr, [name, *labels])) for name, labels in self.panel.groups.items()]
        whole = self.shape, "".join(self.histories), tables, groups
        salt = digest(depends.times and asdict(self.calendar), *whole)
        return [f"{salt}{row}" for row in range(len(self.values))]

    def _own(self, depends: Dependence) -> list[str]:
        found, structure = self.histories, self.panel.structure
        if tables := self._tables(depends):
            found = [digest(list(tables), one) for one in zip(found, *map(self._by_row, tables.values()), strict=True)]
        if depends.labels:
            labels = zip(found, structure.ids, structure.levels, self.panel.groups.to_numpy().tolist(), strict=True)
            found = [digest(row) for row in labels]
        shared: list[Any] = [asdict(self.calendar)] * depends.times + ([sorted(set(found))] if depends.others else [])
        salt = digest(*shared)[:12] if shared else ""
        return [salt + one for one in found] if salt else found

    def write(self, run: Run, name: str, rows: Ints, digests: pd.Index, depends: Dependence, reach: int | None) -> None:
        """A batch of these series, with their last `reach` periods."""
        structure, width = self.panel.structure, self.values.shape[1]
        start = max(self.starts.min(), width - (reach or width))
        columns = {"digest": digests[rows], "y": self.values[rows][:, start:] + 0.0}
        columns |= {"unique_id": [structure.ids[row] for row in rows], "level": [structure.levels[row] for row in rows]}
        columns |= {name: one[rows][:, start:] for name, one in self._tables(depends).items()}
        columns |= {f"group:{name}": one for name, one in self.panel.groups.iloc[rows].items()}
        write_arrays(run.store, name, columns, {"first": rows[0], "structure": self.shape})


def _row_digests(table: Floats, starts: Ints) -> list[str]:
    rows = zip(table + 0.0, starts.tolist(), strict=True)
    return [hashlib.sha256(row[start:] if start else row).hexdigest()[:32] for row, start in rows]


def read_batch(run: Run, cutoff: int, name: str, depends: Dependence) -> tuple[Batch, Any]:
    """With the digest of each series."""
    table, record = read_arrays(run.store, name)
    starts = np.isnan(table["y"]).argmin(axis=1)

    def under(prefix: str) -> dict[str, Any]:
        return {one.removeprefix(prefix): table[one] for one in table if one.startswith(prefix)}

    known, past = ({name: _from(starts, one) for name, one in under(prefix).items()} for prefix in ("known:", "past:"))
    labels = table["unique_id"].tolist(), table["level"].tolist(), pd.DataFrame(under("group:"), range(len(starts)))
    whole = staged_structure(run, record["structure"]) if depends.others and depends.labels else None
    batch = Batch(Ragged(table["y"], starts), *labels, run.inputs.calendar, cutoff, whole, known, past, record["first"])
    return batch, table["digest"]


def _from(starts: Ints, table: Floats) -> Ragged:
    return Ragged(np.where(np.arange(table.shape[1]) < starts[:, None], np.nan, table), starts)
