"""Takes totals out of the history, where they would count twice. A series that a structure lists is never one."""

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec.arrays import Ints, Mask
from flowrec.errors import InputError, some
from flowrec.structure import Structure
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.formats.spellings import cores
from flowrec.tasks.ingest.formats.words import only_summary, says_total
from flowrec.tasks.ingest.history.total_detection import find_totals
from flowrec.tasks.ingest.reading import Reading


def grouped_totals(found: Reading, cells: Cells, shown: list[pd.DataFrame]) -> Mask:
    """Of series that name themselves. `shown` has the keys as they stood in each file."""
    every, index, order = np.ones(len(cells.keys), dtype=bool), pd.MultiIndex.from_frame(cells.keys), np.zeros(0, int)
    for keys in (one for one in shown if len(order) < len(every)):
        listed = index.get_indexer(pd.MultiIndex.from_frame(keys))
        order = pd.unique(np.append(order, listed[listed >= 0]))
    return _totals(found, cells, pd.unique(np.append(order, np.arange(len(every)))), every, every, None)


def unlisted_totals(found: Reading, cells: Cells, order: Ints, structure: Structure, rows: Ints) -> Mask:
    """`rows` places each series in the structure, or is -1."""
    bottom = np.flatnonzero(rows >= structure.n_aggregates)
    places = rows[bottom] - structure.n_aggregates, bottom
    columns = sparse.csr_matrix((np.ones(len(bottom)), places), (structure.n_bottom, len(rows)))
    return _totals(found, cells, order, rows < 0, rows >= structure.n_aggregates, structure.A @ columns)


def _totals(
    found: Reading, cells: Cells, order: Ints, wanted: Mask, free: Mask, sums: sparse.csr_matrix | None
) -> Mask:
    keys, labels = cells.keys, found.config.history.totals
    if labels is not None:
        totals = wanted & keys.isin(labels).any(axis=1).to_numpy()
    else:
        totals = wanted & _remembered(found, keys)
        seen = find_totals(cells, order, wanted & ~totals, free & ~totals, sums)
        totals[seen.proven + seen.named] = True
        found.totals += keys.iloc[seen.proven].to_numpy().tolist()
        if seen.doubtful and sums is None:
            suspects = totals | np.isin(np.arange(len(keys)), seen.doubtful)
            own = sorted({label for _, column in keys.items() for label in _marking(column, suspects)})
            raise InputError(
                f"{_names(keys, seen.doubtful)} may be a total, for it is nearly the sum of other series; to leave it "
                f"out set `history.totals: {own}`, and if there are no totals `history.totals: []`"
            )
        summaries = ~totals & np.any(
            [column.isin(list(filter(only_summary, column.unique()))) for _, column in keys.items()], axis=0
        )
        if sums is None and summaries.any():
            remedy = "if it sums up others, name its label in `history.totals`, and else set that to `[]`"
            found.warnings.append(
                f"{_names(keys, np.flatnonzero(summaries))} is kept as a series, for its numbers are no total; {remedy}"
            )
        if seen.lockstep and sums is None:
            remedy = "if that is a total, name its label in `history.totals`, and else set that to `[]`"
            found.warnings.append(
                f"{_names(keys, seen.lockstep)} equals the sum of other series, and is kept; {remedy}"
            )
    if totals.all():
        raise InputError(f"every series of {found.config.history.file} is a total; check `history.totals`")
    if totals.any():
        found.omit(f"{totals.sum():,} totals of other series are left out: {_names(keys, np.flatnonzero(totals))}")
    return totals


def _names(keys: pd.DataFrame, rows: Ints | list[int]) -> str:
    return some(map(", ".join, keys.iloc[rows].to_numpy().tolist()), 3)


def _marking(labels: pd.Series, totals: Mask) -> set[str]:
    return set(labels[totals]) - {label for label in set(labels[~totals]) if not says_total(label)}


def _remembered(found: Reading, keys: pd.DataFrame) -> Mask:
    if not found.totals:
        return np.zeros(len(keys), dtype=bool)
    ours, theirs = (
        pd.MultiIndex.from_arrays([cores(one) for _, one in frame.items()])
        for frame in (keys, pd.DataFrame(found.totals))
    )
    return np.asarray(ours.isin(theirs))
