"""Checks the periods of the whole history for a wrong `freq`, a mistyped date, and sizes beyond the limits."""

import numpy as np

from flowrec import limits
from flowrec.arrays import Ints
from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.periods import coded_dates

# With no `history.max_gap`, a gap may be this long, or as long as there are periods with rows.
DEFAULT_MAX_GAP = 60

# A shorter gap is still refused if it is unusual and only stray rows follow it.
MIN_GAPS_FOR_STRAYS = 10  # so many pairs of neighbouring periods must show which gaps are usual
USUAL_GAP_QUANTILE = 0.9
UNUSUAL_GAP_FACTOR = 3  # an unusual gap is over so many times the usual one
MAX_HARMLESS_GAP = 6  # periods; no gap up to this length is unusual
STRAY_ROWS_SHARE = 0.75  # the periods after the gap have less than this share of the usual rows

# Where steps spell dates, they leap by more than this at the turn of the year: by 48 from week 202053 to 202101.
MIN_NEW_YEAR_LEAP = 40


def validate_span(
    periods: Ints, row_counts: Ints, series_count: int, calendar: Calendar, max_gap: int | None, name: str
) -> None:
    """Refuses a history whose times are sparser than `freq`, or so far apart that one must be mistyped.

    `periods` are those that have rows, in order, and `row_counts` has the number of rows in each.
    """
    gaps = np.diff(periods) - 1  # the empty periods between each two
    if calendar.unit == "step" and gaps.any():
        _require_plain_steps(calendar.seconds(periods), name)
    if len(gaps) > 1 and gaps.min() > 0:
        cause = f"no two times are less than {gaps.min() + 1} periods apart"
        raise InputError(f"{name} contradicts `freq: {calendar.freq}`: {cause}; set `freq` to the data's own")

    suspects = _suspect_gaps(gaps, row_counts, max_gap)
    if len(suspects):
        gap = suspects[0]
        before = calendar.text(periods[gap])
        after = calendar.text(periods[gap + 1])
        raise InputError(
            f"{name} has nothing for the {gaps[gap]:,} periods between {before} and {after}; "
            "mend the date if it is mistyped, or allow the gap with `history.max_gap`"
        )

    span = int(periods[-1] - periods[0] + 1)
    limits.require_within(span, limits.PERIODS, f"periods in {name}")
    limits.require_within(span * series_count, limits.CELLS, f"series × periods in {name}")


def _require_plain_steps(steps: Ints, name: str) -> None:
    """Refuses steps that spell dates, such as the weeks 202452 and 202501 or the quarters 20244 and 20251."""
    dates = coded_dates(steps)
    if not dates:
        return
    unit, freq = dates
    longest_leap = np.diff(steps).argmax()
    before = steps[longest_leap]
    after = steps[longest_leap + 1]
    only_last_digit_differs = before // 10 == after // 10
    if not only_last_digit_differs and (after - before > MIN_NEW_YEAR_LEAP or freq == "QS"):
        raise InputError(f"{name}: the steps jump from {before} to {after}, so they are {unit}; set `freq: {freq}`")


def _suspect_gaps(gaps: Ints, row_counts: Ints, max_gap: int | None) -> Ints:
    """Returns the places of the gaps that a mistyped date may have made. Gap k comes after `row_counts[k]`."""
    if max_gap is not None:
        return np.flatnonzero(gaps > max_gap)
    is_suspect = gaps > max(DEFAULT_MAX_GAP, len(row_counts))
    if len(gaps) >= MIN_GAPS_FOR_STRAYS:
        # A few stray rows after an unusual gap would become the time that every forecast starts from.
        longest = int(gaps.argmax())
        usual_gap = np.quantile(gaps, USUAL_GAP_QUANTILE)
        is_unusual = gaps[longest] > max(MAX_HARMLESS_GAP, UNUSUAL_GAP_FACTOR * usual_gap)
        counts_after = row_counts[longest + 1 :]
        few_periods_follow = len(counts_after) < gaps[longest] / 2
        few_rows_follow = counts_after.mean() < STRAY_ROWS_SHARE * np.median(row_counts)
        if is_unusual and few_periods_follow and few_rows_follow:
            is_suspect[longest] = True
    return np.flatnonzero(is_suspect)
