"""Decides what an empty label in a group or route column means.

    state,city      origin,via,dest
    NSW,Sydney      A,X,B             A full key.
    ACT,            A,,B              A branch with fewer levels, or a route with fewer stops. This is only noted.
    NSW,            A,X,              Others of its branch have a label in that column.
    ,Sydney         ,X,B              An empty first label is always refused.

The third kind is a series beside the others, with a warning, if it regularly has rows. Otherwise someone forgot the
label, and it is refused.
"""

import numpy as np
import pandas as pd

from flowrec.arrays import Mask
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.history.entries import Entries, quote_series
from flowrec.tasks.ingest.reading import Reading

MIN_REGULAR_CELLS = 3  # a series is regular if it has so many cells, and one in at least half of the periods
MIN_STOPS = 2  # of a route


def locate_empty_labels(table: Table, entries: Entries) -> dict[tuple[str, ...], str]:
    """Says where each key with an empty label first stands in the file, as in `{("NSW", ""): "a.csv, row 7"}`."""
    has_empty_label = (entries.keys == "").any(axis=1).to_numpy()
    if not has_empty_label.any():
        return {}
    _, first_entries = np.unique(entries.series, return_index=True)
    rows = table.row_numbers[entries.row[first_entries[has_empty_label]]]
    keys = entries.keys.to_numpy()[has_empty_label]
    return {tuple(key): f"{table.name}, row {row}" for key, row in zip(keys, rows, strict=True)}


def check_empty_labels(reading: Reading, cells: Cells, places: dict[tuple[str, ...], str]) -> None:
    """Refuses, warns of or notes the empty labels in the whole history.

    Only a key among the `places` is refused, because any other comes from the store and cannot be mended in the files.
    """
    keys = cells.keys
    is_empty = keys == ""
    if not is_empty.any(axis=None):
        return
    are_routes = bool(reading.config.network.columns)
    cell_counts = np.bincount(cells.series, minlength=len(keys))
    is_rare = (cell_counts < MIN_REGULAR_CELLS) | (2 * cell_counts < len(np.unique(cells.period)))
    has_too_few_stops = (~is_empty).sum(axis=1).to_numpy() < MIN_STOPS

    for position, column in enumerate(keys):
        is_empty_here = is_empty[column].to_numpy()
        if position == 0:
            is_unusual = is_empty_here
            is_forgotten = is_empty_here
        elif are_routes and position < len(keys.columns) - 1:  # any route may skip a stop on its way
            is_unusual = np.zeros(len(keys), dtype=bool)
            is_forgotten = is_unusual
        else:
            is_unusual = is_empty_here & _branch_has_label(keys, position)
            is_forgotten = is_unusual & is_rare
        if are_routes:
            is_forgotten = is_forgotten | (is_empty_here & has_too_few_stops)

        _refuse_if_in_files(keys[is_forgotten], column, places)
        if is_unusual.any():
            names = quote_series(keys[is_unusual])
            reading.warnings.append(
                f"{names} has no {column!r}, unlike others of its branch, and is a series beside them"
            )
    consequence = "a shorter route" if are_routes else "fewer levels"
    reading.notes.append(f"{is_empty.any(axis=1).sum():,} series have an empty label, and so {consequence}")


def _branch_has_label(keys: pd.DataFrame, position: int) -> Mask:
    """Tells for each series whether any with the same labels before this column has a label in it."""
    has_label = keys.iloc[:, position] != ""
    branches = [keys[column] for column in keys.columns[:position]]
    return np.asarray(has_label.groupby(branches).transform("any"))


def _refuse_if_in_files(keys: pd.DataFrame, column: str, places: dict[tuple[str, ...], str]) -> None:
    for key in keys.to_numpy():
        place = places.get(tuple(key))
        if place:
            raise InputError(f"{place}: column {column!r} is empty, unlike that of similar rows; give it a label")
