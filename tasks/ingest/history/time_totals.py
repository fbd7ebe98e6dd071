"""Totals among a file's times: a year after its months, a quarter's column, a last row of sums."""

import re
from functools import partial

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.calendar import DAY, Calendar
from flowrec.errors import some
from flowrec.tasks.ingest.formats.dates import BadTime, is_date, is_week, months_spanned, parse_stamps
from flowrec.tasks.ingest.formats.periods import PREFIXED, fiscal, is_time, is_weekly
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.words import says_total
from flowrec.tasks.ingest.history.layouts import Entries

MONTH = 30  # days
close = partial(np.isclose, rtol=1e-3, atol=1e-9)


def without_time_totals(table: Table, entries: Entries, calendar: Calendar) -> Entries:
    """A label that is no time, or spans several of the others, goes if it says so or if its numbers are their sum."""
    spans = _spans(entries.times, calendar)
    if not len(known := spans[spans >= 0]):
        return entries
    sizes, counts = np.unique(known, return_counts=True)
    usual = sizes[(2 * counts >= counts.max()).argmax()]
    odd = (spans < 0) | (spans > usual)
    period = calendar.step * {"month": MONTH, "day": 1, "weekday": 1}.get(calendar.unit, 0)
    brief = odd & (spans > 0) & (spans <= max(period, 1))  # these may only name their period otherwise
    starts = _starts(entries.times, table) if brief.any() else None
    for k in np.flatnonzero(brief).tolist():
        later = np.zeros(0) if starts is None else starts[spans == usual] - starts[k]
        held = ((later >= 0) & (later < spans[k] * 0.93)).sum()
        odd[k] = held > 1 and (spans[k] > 1 or (later == 0).any())
    totals = odd.copy()
    for k in np.flatnonzero(odd).tolist():
        totals[k] = says_total(entries.times[k]) or _is_sum(entries, k, odd, spans[k] > 0)
        if not totals[k] and spans[k] > 0:
            raise BadTime(k, "spans several of the file's other times, and is not their sum; mend it or take it out")
    if totals.any():
        table.omit(f"the totals under {some(np.array(entries.times)[totals], 3)} are left out")
        entries = entries.only(~totals[entries.time])
    return _without_dated_totals(table, entries) if calendar.unit == "month" else entries


def _spans(texts: list[str], calendar: Calendar) -> Ints:
    """The days that each label spans: 0 for a moment, and -1 if it is no time. Labels of one shape are judged once."""
    shapes = pd.Series(texts).str.replace(r"\d", "0", regex=True)
    codes, distinct = pd.factorize(shapes)
    spans = np.zeros(len(distinct), dtype=int)
    for k in range(len(distinct)) if len(distinct) > 1 else ():
        own = [texts[place] for place in np.flatnonzero(codes == k)[:3]]
        if calendar.unit == "step":
            spans[k] = 0 if is_time(own[0], calendar) or PREFIXED.fullmatch(own[0]) else -1
        else:
            spans[k] = next((_days(text, calendar) for text in own if is_time(text, calendar)), -1)
    spans = spans[codes]
    if calendar.unit == "month":  # ledgers put a year's sum into a thirteenth month
        thirteenth = pd.Series(texts).str.fullmatch(r"\d{4}\W?(13|00|99)").to_numpy()
        spans[thirteenth] = -1
    return spans


def _days(text: str, calendar: Calendar) -> int:
    if part := fiscal(text):
        return part[2] * MONTH
    if is_week(text) or (is_weekly(calendar) and months_spanned(text) == 1 and not any(map(str.isalpha, text))):
        return 7
    return months_spanned(text) * MONTH or int(":" not in text and not re.fullmatch(r"\d{5}[.,]\d+", text))


def _starts(texts: list[str], table: Table) -> Floats | None:
    """In days. None if they cannot be read, which is reported later."""
    dated = np.flatnonzero([is_date(text) for text in texts])
    try:
        stamps = parse_stamps([texts[k] for k in dated], table.options.dates, "")
    except BadTime:
        return None
    starts = np.full(len(texts), np.nan)
    starts[dated] = stamps.wall / DAY
    return starts


def _without_dated_totals(table: Table, entries: Entries) -> Entries:
    """A year's sum may be dated by the first or last day of that year, among months that are dated by a day too."""
    if not 3 <= len(entries.times) <= 2000 or len(entries.value) > 10**6:
        return entries
    if (starts := _starts(entries.times, table)) is None or np.isnan(starts).any():
        return entries
    months = starts.astype("datetime64[D]").astype("datetime64[M]").astype(int)[entries.time]
    rows = pd.DataFrame({"series": entries.series, "month": months, "y": entries.value})
    crowded = rows.duplicated(["series", "month"], keep=False).to_numpy()
    totals = np.zeros(len(rows), dtype=bool)
    for size in (12, 3) if 0 < crowded.mean() < 0.6 else ():
        own = rows.y.where(~totals).groupby([rows.series, months // size])
        half = crowded & ~totals & np.isin(months % size, (0, size - 1)) & (own.transform("count") > 3).to_numpy()
        half &= np.isclose(2 * rows.y, own.transform("sum"), rtol=1e-6, atol=0) & (rows.y != 0).to_numpy()
        totals |= half if half.sum() >= max(2, 0.5 * own.ngroups) else False
    if totals.any():
        table.omit(f"{totals.sum():,} rows are the sum of their year or quarter, and are left out")
    return entries.only(~totals) if totals.any() else entries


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
