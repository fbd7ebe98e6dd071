"""Decides which series are left out as totals of others, where they would count twice, and tells the user.

    region,product,y
    North,Kettles,5
    North,Lamps,7
    North,Total,12      a total, whatever its label, if the numbers show it

If `history.totals` lists labels, the series with one of them are the totals. Otherwise the totals are those that
earlier runs have proven, and those that `total_detection` finds. A series in a paths or matrix file is never one.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec.arrays import Ints, Mask
from flowrec.errors import InputError
from flowrec.structure import Structure
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.formats.spellings import label_cores
from flowrec.tasks.ingest.formats.words import only_summary, says_total
from flowrec.tasks.ingest.history.entries import quote_series
from flowrec.tasks.ingest.history.total_detection import find_totals
from flowrec.tasks.ingest.history.total_proposals import Search
from flowrec.tasks.ingest.history.total_verdicts import Verdict
from flowrec.tasks.ingest.reading import Reading


def totals_among_keys(reading: Reading, cells: Cells, listed_keys: list[pd.DataFrame]) -> Mask:
    """Marks the totals, `(series,)`, where group or route columns name the series. Any may be a total or a part.

    `listed_keys` has each file's keys in that file's order.
    """
    series_count = len(cells.keys)
    search = Search(
        may_be_total=np.ones(series_count, dtype=bool),
        may_be_part=np.ones(series_count, dtype=bool),
        file_order=_file_order(cells.keys, listed_keys),
    )
    return _mark_totals(reading, cells, search, report_doubts=True)


def totals_among_unlisted(reading: Reading, cells: Cells, file_order: Ints, structure: Structure, rows: Ints) -> Mask:
    """Marks the totals, `(series,)`, among the series that the structure lacks. Their parts must be bottom series.

    `rows` has the structure's row for each series, or -1. A doubtful series is simply no total here, since the caller
    reports any that the structure lacks.
    """
    is_bottom = rows >= structure.n_aggregates
    bottom_series = np.flatnonzero(is_bottom)
    bottom_places = rows[bottom_series] - structure.n_aggregates
    bottom_to_series = sparse.csr_matrix(
        (np.ones(len(bottom_series)), (bottom_places, bottom_series)), shape=(structure.n_bottom, len(rows))
    )
    search = Search(
        may_be_total=rows < 0,
        may_be_part=is_bottom,
        file_order=file_order,
        structure_sums=structure.A @ bottom_to_series,
    )
    return _mark_totals(reading, cells, search, report_doubts=False)


def _file_order(keys: pd.DataFrame, listed_keys: list[pd.DataFrame]) -> Ints:
    """Lists all series as they stand in the last file, then those that only earlier files or the store have."""
    index = pd.MultiIndex.from_frame(keys)
    order = np.zeros(0, dtype=int)
    for file_keys in reversed(listed_keys):
        if len(order) == len(keys):
            break
        series = index.get_indexer(pd.MultiIndex.from_frame(file_keys))
        order = pd.unique(np.append(order, series[series >= 0]))
    return np.asarray(pd.unique(np.append(order, np.arange(len(keys)))))


def _mark_totals(reading: Reading, cells: Cells, search: Search, report_doubts: bool) -> Mask:
    """Marks the totals by the config's labels or else by their numbers, and notes that they are left out."""
    keys = cells.keys
    labels = reading.config.history.totals
    if labels is not None:
        is_total = search.may_be_total & keys.isin(labels).any(axis=1).to_numpy()
    else:
        is_total = search.may_be_total & _proven_before(reading, keys)
        search.exclude(is_total)
        verdicts = find_totals(cells, search)
        is_total[verdicts[Verdict.PROVEN]] = True
        is_total[verdicts[Verdict.NAMED]] = True
        reading.proven_totals += keys.iloc[verdicts[Verdict.PROVEN]].to_numpy().tolist()
        if report_doubts:
            _refuse_doubtful(keys, verdicts[Verdict.DOUBTFUL], is_total)
            _warn_of_kept_series(reading, keys, verdicts[Verdict.LOCKSTEP], is_total)

    if is_total.all():
        raise InputError(f"every series of {reading.config.history.file} is a total; check `history.totals`")
    if is_total.any():
        reading.omit(f"{is_total.sum():,} totals of other series are left out: {quote_series(keys[is_total])}")
    return is_total


def _proven_before(reading: Reading, keys: pd.DataFrame) -> Mask:
    """Marks the series that an earlier run or file has proven to be totals, in whichever spelling."""
    if not reading.proven_totals:
        return np.zeros(len(keys), dtype=bool)
    proven_keys = pd.DataFrame(reading.proven_totals)
    return np.asarray(_without_spelling(keys).isin(_without_spelling(proven_keys)))


def _without_spelling(keys: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([label_cores(labels) for _, labels in keys.items()])


def _refuse_doubtful(keys: pd.DataFrame, doubtful: list[int], is_total: Mask) -> None:
    """Asks about series that are nearly a sum, and suggests the `history.totals` that would leave all totals out."""
    if not doubtful:
        return
    is_suspect = is_total.copy()
    is_suspect[doubtful] = True
    suggested: set[str] = set()
    for _, labels in keys.items():
        # Of `North, Total` only `Total` is suggested, because `North` also names plain series.
        plain_labels = {label for label in set(labels[~is_suspect]) if not says_total(label)}
        suggested |= set(labels[is_suspect]) - plain_labels
    raise InputError(
        f"{quote_series(keys.iloc[doubtful])} may be a total, for it is nearly the sum of other series; to leave it "
        f"out set `history.totals: {sorted(suggested)}`, and if there are no totals `history.totals: []`"
    )


def _warn_of_kept_series(reading: Reading, keys: pd.DataFrame, lockstep: list[int], is_total: Mask) -> None:
    """Warns of series that stay although their numbers, or a label such as `Average`, suggest a total."""
    remedy = "name its label in `history.totals`, and else set that to `[]`"
    has_summary_label = np.zeros(len(keys), dtype=bool)
    for _, labels in keys.items():
        summary_labels = [label for label in labels.unique() if only_summary(label)]
        has_summary_label |= labels.isin(summary_labels).to_numpy()
    is_kept_summary = has_summary_label & ~is_total
    if is_kept_summary.any():
        names = quote_series(keys[is_kept_summary])
        reading.warnings.append(
            f"{names} is kept as a series, for its numbers are no total; if it sums up others, {remedy}"
        )
    if lockstep:
        names = quote_series(keys.iloc[lockstep])
        reading.warnings.append(f"{names} equals the sum of other series, and is kept; if that is a total, {remedy}")
