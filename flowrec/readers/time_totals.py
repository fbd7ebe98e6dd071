"""Totals among a file's times: a year after its months, a quarter's column, a last row of sums."""

from functools import partial

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Mask
from flowrec.calendar import Calendar
from flowrec.errors import some
from flowrec.readers.dates import BadTime, is_date, months_spanned, parse_stamps
from flowrec.readers.layouts import Entries
from flowrec.readers.periods import PREFIXED, fiscal, is_time
from flowrec.readers.table import Table
from flowrec.readers.words import says_total

close = partial(np.isclose, rtol=1e-3, atol=1e-9)


def without_time_totals(table: Table, entries: Entries, calendar: Calendar) -> Entries:
    """A label that is no time, or spans several of the others, goes if it says so or if its numbers are their sum."""
    spans = _spans(entries.times, calendar)
    known = spans[spans >= 0]
    if not len(known):
        return entries
    sizes, counts = np.unique(known, return_counts=True)
    usual = sizes[(2 * counts >= counts.max()).argmax()]
    odd = (spans < 0) | (spans > usual)
    if not odd.any():
        return entries
    for k in np.flatnonzero(odd & (spans > 0) & (spans <= calendar.step * (calendar.unit == "month"))).tolist():
        odd[k] = _holds_others(
            entries.times, k, spans == usual, spans[k], table
        )  # or it only names its period otherwise
    totals = odd.copy()
    for k in np.flatnonzero(odd).tolist():
        totals[k] = says_total(entries.times[k]) or _is_sum(entries, k, odd, spans[k] > 0)
        if not totals[k] and spans[k] > 0:
            raise BadTime(k, "spans several of the file's other times, and is not their sum; mend it or take it out")
    if totals.any():
        table.omit(f"the totals under {some(np.array(entries.times)[totals], 3)} are left out")
    return entries.only(~totals[entries.time]) if totals.any() else entries


def _spans(texts: list[str], calendar: Calendar) -> np.ndarray:
    """The months that each label spans: 0 for less, and -1 if it is no time. Labels of one shape are judged once."""
    shapes = pd.Series(texts).str.replace(r"\d", "0", regex=True)
    codes, distinct = pd.factorize(shapes)
    spans = np.zeros(len(distinct), dtype=int)
    for k in range(len(distinct)) if len(distinct) > 1 else ():
        own = [texts[place] for place in np.flatnonzero(codes == k)[:3]]
        if calendar.unit == "step":
            spans[k] = 0 if is_time(own[0], calendar) or PREFIXED.fullmatch(own[0]) else -1
        elif text := next((text for text in own if is_time(text, calendar)), None):
            spans[k] = part[2] if (part := fiscal(text)) else months_spanned(text) * is_date(text)
            spans[k] *= not (
                spans[k] == 1 and calendar.unit == "day" and calendar.step > 1 and not any(map(str.isalpha, text))
            )
        else:
            spans[k] = -1
    return spans[codes]


def _is_sum(entries: Entries, label: int, odd: Mask, dated: bool) -> bool:
    """Of a run of the other labels, as they stand in the file: over all series, or for each that it has."""
    own, values = entries.time == label, np.nan_to_num(entries.value)
    if not values[own].any():
        return dated or entries.times[label] == ""
    members = np.isin(entries.series, entries.series[own])
    for series in (members, np.ones(len(own), dtype=bool)):
        sums = np.append(0, np.bincount(entries.time[series], values[series], len(odd))[~odd].cumsum())
        for start, end in _runs(sums, values[own].sum(), 1 if dated else 2):
            inside = np.isin(entries.time, np.flatnonzero(~odd)[start:end])
            parts, told = (np.bincount(entries.series[one], values[one], len(entries.keys)) for one in (inside, own))
            given = np.unique(entries.series[own])
            if (
                not np.abs(values[members & ~odd[entries.time]]).any()
                or (close(parts, told) | (np.abs(parts - told) <= 1) & (told > 50))[given].all()
            ):
                return True
    return False


def _runs(sums: Floats, total: float, least: int) -> list[tuple[int, int]]:
    """The stretches whose sum is nearest to the total, if that is near."""
    order = np.argsort(sums, kind="stable")
    places = np.searchsorted(sums[order], sums + total)
    ends = order[np.clip([places - 1, places], 0, len(sums) - 1)]
    misses = np.abs(sums[ends] - sums - total)
    side, starts = np.nonzero((misses <= 0.01 * abs(total)) & (ends >= np.arange(len(sums)) + least))
    best = np.argsort(misses[side, starts])[:20]
    return list(zip(starts[best].tolist(), ends[side, starts][best].tolist(), strict=True))


def _holds_others(texts: list[str], label: int, others: Mask, span: int, table: Table) -> bool:
    try:
        stamps = parse_stamps([texts[label], *np.array(texts)[others]], table.options.dates, "")
    except BadTime:
        return False
    months = stamps.wall.astype("datetime64[s]").astype("datetime64[M]").astype(int)
    return bool(((months[1:] >= months[0]) & (months[1:] < months[0] + span)).any())
