"""A clean table of sales, and what the pipeline reads from the files that a test makes of it."""

from dataclasses import dataclass

import numpy as np
import openpyxl
import pandas as pd

from flowrec import InputError
from flowrec.tasks.ingest.check import bottom_history, check
from flowrec.tasks.ingest.sources import read_inputs
from tests.projects import Project

GROUPS = {"groups": [["region"], ["region", "product"]]}
MATRIX = "unique_id,NK,NL,SK,SL\nall,1,1,1,1\nN,1,1,0,0\nS,0,0,1,1\nNK,1,0,0,0\nNL,0,1,0,0\nSK,0,0,1,0\nSL,0,0,0,1\n"


def sales(freq="MS", periods=24, start="2023-01-01", seed=0):
    times = pd.date_range(start, periods=periods, freq=freq)
    index = pd.MultiIndex.from_product(
        [times, ["North", "South"], ["Kettles", "Lamps"]], names=["ds", "region", "product"]
    )
    return index.to_frame(index=False).assign(
        y=np.random.default_rng(seed).poisson(np.tile([40, 70, 100, 150], periods))
    )


MONTHS, DAYS = sales(), sales("D", 30, "2023-12-20")
WEEKS, QUARTERS, HOURS = sales("W-MON", 30, "2020-09-07"), sales("QS", 12), sales("h", 48)
TEXT = MONTHS.to_csv(index=False)


def spelt(rows, **columns):
    """With its time in these columns, each a format or a function."""
    made = {
        name: rows.ds.dt.strftime(how) if isinstance(how, str) else rows.ds.map(how) for name, how in columns.items()
    }
    return rows.drop(columns="ds").assign(**made)


def by_id(rows):
    return rows.assign(unique_id=rows.region.str[0] + rows["product"].str[0])[["unique_id", "ds", "y"]]


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if isinstance(cell, str) and not cell else cell for cell in row])
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)


def shape(frame, ids):
    """The series without their names."""
    series = frame.assign(ds=frame.ds.astype(str).str[:19]).sort_values("ds").groupby(ids)
    return sorted(list(zip(one.ds, one.y.round(6), strict=True)) for _, one in series)


@dataclass
class Read:
    history: pd.DataFrame
    warnings: str
    report: str

    def equals(self, rows):
        assert shape(self.history, ["unique_id"]) == shape(rows, [name for name in rows if name not in ("ds", "y")])
        return True


def planner(folder, files=(), file="history.csv", history=(), **settings):
    project = Project(folder, network=GROUPS, freq="MS", season=1).write("matrix.csv", MATRIX)
    for name, content in (files if isinstance(files, dict) else {file: files} if len(files) else {}).items():
        (project.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (project.folder / name).write_bytes(content) if isinstance(content, bytes) else project.write(name, content)
    return project.set(history={"file": file, **dict(history)}, **settings)


def look(project):
    lines, problems = check(project.config, found := read_inputs(project.config))
    if problems:
        raise InputError("\n".join(problems))
    return Read(
        bottom_history(found), "\n".join(line for line in lines if line.startswith("warning")), "\n".join(lines)
    )


def read(*given, **settings):
    return look(planner(*given, **settings))
