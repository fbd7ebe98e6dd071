"""Finds the series that are totals of others, by their numbers.

Trying every sum on the whole history would take too long. So cheap rules propose sums that roughly fit on a few periods
(`total_proposals`), and only these are judged on the whole history (`total_verdicts`).
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from flowrec.arrays import Ints, Mask
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.formats.words import says_total
from flowrec.tasks.ingest.history.total_proposals import Probe, Proposal, Search, propose_totals
from flowrec.tasks.ingest.history.total_verdicts import Judge, Verdict, period_bounds

PROBED_PERIODS = 16
MAX_COLUMNS_FOR_ALL_GROUPINGS = 4  # the subsets of the key columns double with each column


def find_totals(cells: Cells, search: Search) -> dict[Verdict, list[int]]:
    """Lists the series under each verdict, by their places among the keys. Those found are taken out of `search`.

    The search goes in rounds until one finds no more. A grand total, for one, equals the sum of all other series only
    once the subtotals are out.
    """
    series_by_verdict: dict[Verdict, list[int]] = {verdict: [] for verdict in Verdict}
    if len(cells.keys) < 2:
        return series_by_verdict
    label_codes, is_named = _read_labels(cells.keys)
    groupings = list(_groupings(label_codes))
    probes = _probes(cells, search, is_named)
    judge = Judge(cells)

    while True:
        has_found_total = False
        doubts: dict[int, Verdict] = {}
        for proposal in propose_totals(probes, groupings):
            total = proposal.total
            if not search.may_be_total[total] or not search.may_be_part[proposal.parts].all():
                continue  # a total that was found since has overtaken it
            verdict = judge.verdict(proposal, is_named)
            if verdict in (Verdict.PROVEN, Verdict.NAMED):
                series_by_verdict[verdict].append(total)
                search.exclude(total)
                has_found_total = True
                if verdict == Verdict.PROVEN:
                    _learn_labels(is_named, label_codes, proposal)
            elif verdict is not None and doubts.get(total) != Verdict.DOUBTFUL:
                doubts[total] = verdict
        if not has_found_total:
            break
    # Only the last round's doubts count, because a later round may have settled those of an earlier one.
    for series, doubt in doubts.items():
        series_by_verdict[doubt].append(series)
    return series_by_verdict


def _read_labels(keys: pd.DataFrame) -> tuple[list[Ints], Mask]:
    """Returns the codes of each column's labels, and which series are named like a total. All are `(series,)`.

    A series is *named* if one of its labels says `Total` or the like, or is empty.
    """
    label_codes = []
    is_named = np.zeros(len(keys), dtype=bool)
    for _, column in keys.items():
        codes, labels = pd.factorize(column)
        label_codes.append(codes)
        is_named |= np.array([not label or says_total(label) for label in labels.tolist()])[codes]
    return label_codes, is_named


def _learn_labels(is_named: Mask, label_codes: list[Ints], proven: Proposal) -> None:
    """Takes a proven total's label as a word for `Total`: once `North, Zw.` is proven, `South, Zw.` counts as named.

    The label is one that none of the parts has, in a column in which the parts differ.
    """
    for codes in label_codes:
        label = codes[proven.total]
        part_labels = set(codes[proven.parts])
        if label not in part_labels and len(part_labels) > 1:
            is_named |= codes == label


def _groupings(label_codes: list[Ints]) -> Iterator[Ints]:
    """Yields each series' group, `(series,)`, by ever fewer of the key columns, down to one group of all.

    With many columns, the subsets between "all but one" and "only one" are just the leading columns.
    """
    column_count = len(label_codes)
    for size in reversed(range(column_count)):
        if column_count <= MAX_COLUMNS_FOR_ALL_GROUPINGS or size in (1, column_count - 1):
            subsets = list(combinations(label_codes, size))
        else:
            subsets = [tuple(label_codes[:size])]
        for subset in subsets:
            groups = np.zeros(len(label_codes[0]), dtype=np.int64)
            for codes in subset:
                groups, _ = pd.factorize(groups * (codes.max() + 1) + codes)
            yield groups


def _probes(cells: Cells, search: Search, is_named: Mask) -> list[Probe]:
    """Takes the last periods that have any flow, and also the first, since a total may have stopped coming."""
    bounds = period_bounds(cells)
    has_flow = np.logical_or.reduceat((cells.value > 0) | (cells.value < 0), bounds[:-1])
    periods = np.flatnonzero(has_flow)  # as places among the periods that have cells
    selections = []
    if len(periods):
        selections.append(periods[-PROBED_PERIODS:])
    if len(periods) > PROBED_PERIODS:
        selections.append(periods[:PROBED_PERIODS])

    probes = []
    for selection in selections:
        values = np.full((len(cells.keys), len(selection)), np.nan)
        for column, period in enumerate(selection):
            in_period = slice(bounds[period], bounds[period + 1])
            values[cells.series[in_period], column] = cells.value[in_period]
        probes.append(Probe(np.nan_to_num(values), ~np.isnan(values), search, is_named))
    return probes
