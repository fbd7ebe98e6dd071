"""What a cutoff's series look like to a family: the digest that each is cached under, and batches of them.

A digest covers what the family says that its result depends on, and nothing else. So identical series are fitted
once, and a correction refits only what it touches.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from flowrec.arrays import Floats
from flowrec.calendar import Calendar
from tasks.history.panel import Panel
from tasks.history.regressors import RegressorTables
from tasks.models.family import Batch, Dependence
from tasks.run import Run
from tasks.store.arrays import read_structure, structure_digest
from tasks.store.files import digest


class Population:
    def __init__(self, panel: Panel, calendar: Calendar, values: Floats, regressors: RegressorTables) -> None:
        self.panel, self.calendar, self.regressors = panel, calendar, regressors
        self.values = values
        self.starts = np.isnan(values).argmin(axis=1).tolist()
        self.series = [row[start:] + 0.0 for row, start in zip(values, self.starts, strict=True)]
        self.histories = [digest(y) for y in self.series]

    def _tables(self, depends: Dependence) -> dict[str, Floats]:
        known = {f"known:{name}": one for name, one in self.regressors.known.items() if depends.known}
        return known | {f"past:{name}": one for name, one in self.regressors.past.items() if depends.past}

    def digests(self, depends: Dependence) -> list[str]:
        found, structure = self.histories, self.panel.structure
        if tables := self._tables(depends):
            own = ((table[row, start:] for table in tables.values()) for row, start in enumerate(self.starts))
            found = [digest(one, list(tables), *rows) for one, rows in zip(found, own, strict=True)]
        if depends.labels:
            labels = zip(found, structure.ids, structure.levels, self.panel.groups.to_numpy().tolist(), strict=True)
            found = [digest(row) for row in labels]
        shared: list[Any] = [asdict(self.calendar)] * depends.times
        if depends.others:
            shared += [sorted(set(found)), *[structure_digest(structure)] * depends.labels]
        salt = digest(*shared)[:12] if shared else ""
        return [salt + one for one in found]

    def table(self, rows: list[int], digests: list[str], depends: Dependence) -> pa.Table:
        structure = self.panel.structure
        given: dict[str, Any] = {
            "digest": digests,
            "unique_id": structure.ids,
            "level": structure.levels,
            "y": self.series,
        }
        columns = {name: [values[row] for row in rows] for name, values in given.items()}
        columns |= {name: [one[row, self.starts[row] :] for row in rows] for name, one in self._tables(depends).items()}
        groups = {f"group:{name}": pa.array(one, pa.string()) for name, one in self.panel.groups.iloc[rows].items()}
        return pa.table(columns | groups)


def read_batch(run: Run, cutoff: int, name: str, depends: Dependence) -> tuple[Batch, list[str]]:
    """With the digest of each series."""
    table = run.store.read_table(name)

    def rows(column: Any) -> list[Floats]:
        return [np.array(one.values) for one in column]

    def under(prefix: str, read: Callable[[Any], Any]) -> dict[str, Any]:
        return {one.removeprefix(prefix): read(table[one]) for one in table.column_names if one.startswith(prefix)}

    ids, levels, digests = (table[column].to_pylist() for column in ("unique_id", "level", "digest"))
    groups = pd.DataFrame(under("group:", pa.ChunkedArray.to_pylist), index=range(len(ids)))
    whole = read_structure(run.store, run.staged(cutoff, "structure")) if depends.others and depends.labels else None
    regressors = under("known:", rows), under("past:", rows)
    return Batch(rows(table["y"]), ids, levels, groups, run.inputs.calendar, cutoff, whole, *regressors), digests
