"""Empty labels: a branch with fewer levels, a shorter route, or a cell that someone forgot."""

import numpy as np

from flowrec.errors import InputError, some
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.history.file_cells import Sheet
from flowrec.tasks.ingest.reading import Reading


def empty_labels(table: Table, sheet: Sheet) -> dict[tuple[str, ...], str]:
    """Where each series with an empty label first stands."""
    keys, entries = sheet.entries.keys, sheet.entries
    if not len(blank := np.flatnonzero((keys == "").any(axis=1))):
        return {}
    rows = table.rows[entries.row[np.unique(entries.series, return_index=True)[1][blank]]]
    return {tuple(key): f"{table.name}, row {row}" for key, row in zip(keys.to_numpy()[blank], rows, strict=True)}


def settle_empty_labels(found: Reading, cells: Cells, places: dict[tuple[str, ...], str]) -> None:
    """The first column is never empty. Another may be if its branch has no other label there, or if it regularly is."""
    keys, routes = cells.keys, bool(found.config.network.columns)
    blank = keys == ""
    if not blank.any(axis=None):
        return
    counts, periods = np.bincount(cells.series, minlength=len(keys)), len(np.unique(cells.period))
    for k, column in enumerate(keys):
        others = [name for j, name in enumerate(keys) if j < k]
        labelled = (~blank[column]).groupby([keys[name] for name in others]).transform("any") if k else blank[column]
        mixed = (blank[column] & labelled).to_numpy() & (not routes or k in (0, len(keys.columns) - 1))
        wrong = (
            mixed & ((2 * counts < periods) | (counts < 3) | (k == 0))
            | (routes and (~blank).sum(axis=1).to_numpy() < 2) & blank[column].to_numpy()
        )
        for key in (key for key in map(tuple, keys[wrong].to_numpy()) if key in places):
            raise InputError(f"{places[key]}: column {column!r} is empty, unlike that of similar rows; give it a label")
        if mixed.any():
            names = some(map(", ".join, keys[mixed].to_numpy().tolist()), 3)
            found.warnings.append(
                f"{names} has no {column!r}, unlike others of its branch, and is a series beside them"
            )
    result = "a shorter route" if routes else "fewer levels"
    found.notes.append(f"{blank.any(axis=1).sum():,} series have an empty label, and so {result}")
