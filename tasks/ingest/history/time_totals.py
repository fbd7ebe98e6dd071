"""Takes out the totals among a file's times, which would count twice.

    2023-11, 2023-12, 2023               a year after its months
    Jan 23, Feb 23, Mar 23, 2023 Q1      a quarter's column
    2023-11, 2023-12, Total              a last row of sums, which may also have no label
    2023-11-01, 2023-12-01, 2023-12-31   a year's sum that is dated like a month

The first three are *odd* times: they are no time at all, or they span several of the file's usual ones.
"""

import re

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.calendar import DAY, Calendar
from flowrec.errors import quote_some
from flowrec.tasks.ingest.formats.dates import BadTime, is_date, is_week, months_spanned, parse_stamps
from flowrec.tasks.ingest.formats.fiscal_periods import parse_fiscal_period
from flowrec.tasks.ingest.formats.periods import PREFIXED_STEP, is_time, is_weekly
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.words import says_total
from flowrec.tasks.ingest.history.entries import Entries

# A time's span is in days. It is 0 for a moment or a step.
NO_TIME = -1  # the span of a text that is no time
DAYS_IN_MONTH = 30
DAYS_IN_UNIT = {"month": DAYS_IN_MONTH, "day": 1, "weekday": 1}
SURE_SHARE_OF_SPAN = 0.93  # of a month's 30 days, even February has this share
TEXTS_TRIED_PER_SHAPE = 3
THIRTEENTH_MONTH = r"\d{4}\W?(13|00|99)"  # ledgers put a year's sum there
SPREADSHEET_MOMENT = re.compile(r"\d{5}[.,]\d+")  # a day number with a fraction

# An odd time is the sum of a run of usual ones if the sums over all series are near, and then those of each series.
RUN_TOLERANCE = 0.01  # as a share of the total
MAX_RUNS_TRIED = 20
SERIES_TOLERANCE = 1e-3  # as a share of the series' total
MIN_TOTAL_FOR_ROUNDING = 50  # a total above this may also be off by 1

# Totals that are dated like months are sought only in files of a modest size.
MAX_DATED_TIMES = 2_000
MAX_DATED_ENTRIES = 1_000_000
MAX_CROWDED_SHARE = 0.6  # if so many entries share their series' month with another, they are finer data and no totals
MIN_ENTRIES_WITH_TOTAL = 4  # three months and their sum


def without_time_totals(table: Table, entries: Entries, calendar: Calendar) -> Entries:
    """Drops each odd time that says `Total` or whose numbers are the sum of other times.

    One that spans several others and is not their sum is refused. One that is no time stays, to be refused later.
    """
    spans = _spans(entries.times, calendar)
    if (spans == NO_TIME).all():
        return entries
    is_odd = _odd_times(table, entries.times, spans, calendar)
    is_total = np.zeros(len(spans), dtype=bool)
    for time in np.flatnonzero(is_odd).tolist():
        is_dated = spans[time] > 0
        if says_total(entries.times[time]) or _is_sum(entries, time, is_odd, is_dated):
            is_total[time] = True
        elif is_dated:
            raise BadTime(time, "spans several of the file's other times, and is not their sum; mend it or take it out")
    if is_total.any():
        table.omit(f"the totals under {quote_some(np.array(entries.times)[is_total], 3)} are left out")
        entries = entries.only(~is_total[entries.time])
    if calendar.unit == "month":
        entries = _without_dated_totals(table, entries)
    return entries


def _spans(texts: list[str], calendar: Calendar) -> Ints:
    """Returns the days that each text spans, `(times,)`.

    Texts that differ only in their digits have one shape, and are judged together. If all have the same, none is odd.
    """
    shape_codes, shapes = pd.factorize(pd.Series(texts).str.replace(r"\d", "0", regex=True))
    shape_spans = np.zeros(len(shapes), dtype=int)
    if len(shapes) > 1:
        for shape in range(len(shapes)):
            places = np.flatnonzero(shape_codes == shape)[:TEXTS_TRIED_PER_SHAPE]
            shape_spans[shape] = _span_of_shape([texts[place] for place in places], calendar)
    spans = shape_spans[shape_codes]
    if calendar.unit == "month":
        spans[pd.Series(texts).str.fullmatch(THIRTEENTH_MONTH).to_numpy()] = NO_TIME
    return spans


def _span_of_shape(examples: list[str], calendar: Calendar) -> int:
    if calendar.unit == "step":
        is_step = is_time(examples[0], calendar) or PREFIXED_STEP.fullmatch(examples[0])
        return 0 if is_step else NO_TIME
    for text in examples:
        if is_time(text, calendar):
            return _days_spanned(text, calendar)
    return NO_TIME


def _days_spanned(text: str, calendar: Calendar) -> int:
    fiscal_period = parse_fiscal_period(text)
    if fiscal_period:
        return fiscal_period.months_spanned * DAYS_IN_MONTH
    if is_week(text):
        return 7
    months = months_spanned(text)
    if months == 1 and is_weekly(calendar) and not any(character.isalpha() for character in text):
        return 7  # under a weekly frequency, `2024-05` is a week
    if months:
        return months * DAYS_IN_MONTH
    is_moment = ":" in text or SPREADSHEET_MOMENT.fullmatch(text)
    return 0 if is_moment else 1


def _odd_times(table: Table, texts: list[str], spans: Ints, calendar: Calendar) -> Mask:
    """Marks the texts that are no time, or that span several of the usual ones."""
    distinct_spans, counts = np.unique(spans[spans != NO_TIME], return_counts=True)
    usual_span = distinct_spans[2 * counts >= counts.max()][0]  # the shortest of those that are common
    is_odd = (spans == NO_TIME) | (spans > usual_span)

    # A text that spans no more than a period may just name it otherwise: `2024-03` among `2024-02-01`, or a midnight
    # written as a bare date. It is odd only if the file has several of the usual times within it.
    period_days = calendar.step * DAYS_IN_UNIT.get(calendar.unit, 0)
    may_be_a_period = is_odd & (spans > 0) & (spans <= max(period_days, 1))
    if not may_be_a_period.any():
        return is_odd
    start_days = _start_days(table, texts)
    if start_days is None:
        return is_odd & ~may_be_a_period
    usual_starts = start_days[spans == usual_span]
    for time in np.flatnonzero(may_be_a_period).tolist():
        days_later = usual_starts - start_days[time]
        times_within = ((days_later >= 0) & (days_later < spans[time] * SURE_SHARE_OF_SPAN)).sum()
        stands_for_midnight = spans[time] == 1 and not (days_later == 0).any()
        is_odd[time] = times_within > 1 and not stands_for_midnight
    return is_odd


def _start_days(table: Table, texts: list[str]) -> Floats | None:
    """Returns when each text starts, in days since 1970, with NaN where it is no date.

    Returns None if the dates cannot be read together. That is reported when they become periods.
    """
    dated = np.flatnonzero([is_date(text) for text in texts])
    try:
        stamps = parse_stamps([texts[place] for place in dated], table.options.dates, "")
    except BadTime:
        return None
    start_days = np.full(len(texts), np.nan)
    start_days[dated] = stamps.wall / DAY
    return start_days


def _is_sum(entries: Entries, time: int, is_odd: Mask, is_dated: bool) -> bool:
    """Tells whether this odd time's values are the sums over a run of usual times that stand together in the file."""
    values = np.nan_to_num(entries.value)
    in_total = entries.time == time
    if not values[in_total].any():  # there is nothing to compare, and a word may be a mistyped time
        return is_dated or entries.times[time] == ""

    series_with_total = np.unique(entries.series[in_total])
    of_those_series = np.isin(entries.series, series_with_total)
    # A last row such as `Total,,,4711` makes a series of its own. It can only be compared with the sum over all series.
    is_grand_total = not values[of_those_series & ~is_odd[entries.time]].any()
    totals = _sum_by_series(entries, values, in_total)[series_with_total]
    usual_times = np.flatnonzero(~is_odd)
    min_length = 1 if is_dated else 2  # a word whose numbers equal those of one other time may be a mistyped time

    for counted in (of_those_series, np.ones(len(values), dtype=bool)):
        sum_by_time = np.bincount(entries.time[counted], values[counted], len(is_odd)).astype(float)
        for run in _runs_with_sum(sum_by_time[usual_times], values[in_total].sum(), min_length):
            if is_grand_total:
                return True
            in_run = np.isin(entries.time, usual_times[run])
            if _all_agree(_sum_by_series(entries, values, in_run)[series_with_total], totals):
                return True
    return False


def _sum_by_series(entries: Entries, values: Floats, counted: Mask) -> Floats:
    return np.asarray(np.bincount(entries.series[counted], values[counted], len(entries.keys)), dtype=float)


def _all_agree(sums: Floats, totals: Floats) -> bool:
    is_close = np.isclose(sums, totals, rtol=SERIES_TOLERANCE, atol=1e-9)
    is_rounded = (np.abs(sums - totals) <= 1) & (totals > MIN_TOTAL_FOR_ROUNDING)
    return bool((is_close | is_rounded).all())


def _runs_with_sum(values: Floats, total: float, min_length: int) -> list[slice]:
    """Finds runs of neighbouring values whose sum is near the total, with the nearest first."""
    # The run from `start` to `end` has the sum running[end] - running[start]. Each start gets two ends to try: those
    # whose running sums lie just below and just above the one that would be exact.
    running = np.append(0, values.cumsum())
    order = np.argsort(running, kind="stable")
    places = np.searchsorted(running[order], running + total)
    ends = order[np.clip([places - 1, places], 0, len(running) - 1)]  # (2, starts)
    misses = np.abs(running[ends] - running - total)
    is_long_enough = ends >= np.arange(len(running)) + min_length
    sides, starts = np.nonzero((misses <= RUN_TOLERANCE * abs(total)) & is_long_enough)
    nearest = np.argsort(misses[sides, starts])[:MAX_RUNS_TRIED]
    return [slice(starts[run], ends[sides[run], starts[run]]) for run in nearest]


def _without_dated_totals(table: Table, entries: Entries) -> Entries:
    """Drops the sums of years or quarters that are dated by their first or last day, among months dated by a day too.

    Such a sum is a second entry of its series in the first or last month, and makes up half of the year or quarter.
    """
    if not 3 <= len(entries.times) <= MAX_DATED_TIMES or len(entries.value) > MAX_DATED_ENTRIES:
        return entries
    start_days = _start_days(table, entries.times)
    if start_days is None or np.isnan(start_days).any():
        return entries
    months = start_days.astype("datetime64[D]").astype("datetime64[M]").astype(int)[entries.time]
    is_crowded = pd.DataFrame({"series": entries.series, "month": months}).duplicated(keep=False).to_numpy()
    if not 0 < is_crowded.mean() < MAX_CROWDED_SHARE:
        return entries

    is_total = np.zeros(len(months), dtype=bool)
    for month_count in (12, 3):
        groups = pd.Series(entries.value).where(~is_total).groupby([entries.series, months // month_count])
        is_at_edge = np.isin(months % month_count, (0, month_count - 1))
        has_parts = groups.transform("count").to_numpy() >= MIN_ENTRIES_WITH_TOTAL
        is_half = np.isclose(2 * entries.value, groups.transform("sum"), rtol=1e-6, atol=0) & (entries.value != 0)
        looks_like_total = is_crowded & is_at_edge & has_parts & is_half & ~is_total
        if looks_like_total.sum() >= max(2, groups.ngroups / 2):  # a few may be chance
            is_total |= looks_like_total
    if not is_total.any():
        return entries
    table.omit(f"{is_total.sum():,} rows are the sum of their year or quarter, and are left out")
    return entries.only(~is_total)
