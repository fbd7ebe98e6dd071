"""What a cutoff's series look like to a family: the digest that each is cached under, and batches of them.

A digest covers what the family says that its result depends on, and nothing else. So identical series are fitted
once, and a correction refits only what it touches.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from flowrec.calendar import Calendar
from tasks.history.panel import Panel
from tasks.models.family import Batch, Dependence
from tasks.run import Run
from tasks.store.arrays import read_structure, structure_digest
from tasks.store.files import digest

GROUP = "group:"


class Population:
    def __init__(self, panel: Panel, calendar: Calendar) -> None:
        self.panel, self.calendar = panel, calendar
        self.series = [row[np.isnan(row).argmin() :] + 0.0 for row in panel.values]
        self.histories = [digest(y) for y in self.series]

    def digests(self, depends: Dependence) -> list[str]:
        found, structure = self.histories, self.panel.structure
        if depends.labels:
            labels = zip(found, structure.ids, structure.levels, self.panel.groups.to_numpy().tolist(), strict=True)
            found = [digest(row) for row in labels]
        shared: list[Any] = [asdict(self.calendar)] * depends.times
        if depends.others:
            shared += [sorted(set(found)), *[structure_digest(structure)] * depends.labels]
        salt = digest(*shared)[:12] if shared else ""
        return [salt + one for one in found]

    def table(self, rows: list[int], digests: list[str]) -> pa.Table:
        structure = self.panel.structure
        columns = {"digest": digests, "unique_id": structure.ids, "level": structure.levels, "y": self.series}
        groups = {GROUP + str(name): pa.array(one, pa.string()) for name, one in self.panel.groups.iloc[rows].items()}
        return pa.table({name: [values[row] for row in rows] for name, values in columns.items()} | groups)


def read_batch(run: Run, cutoff: int, name: str, depends: Dependence) -> tuple[Batch, list[str]]:
    """With the digest of each series."""
    table = run.store.read_table(name)
    ids, levels, digests = (table[column].to_pylist() for column in ("unique_id", "level", "digest"))
    groups = {one.removeprefix(GROUP): table[one].to_pylist() for one in table.column_names if one.startswith(GROUP)}
    whole = read_structure(run.store, run.staged(cutoff, "structure")) if depends.others and depends.labels else None
    series, labels = [np.array(y.values) for y in table["y"]], pd.DataFrame(groups, index=range(len(ids)))
    return Batch(series, ids, levels, labels, run.inputs.calendar, cutoff, whole), digests
