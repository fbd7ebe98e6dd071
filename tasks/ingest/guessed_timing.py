"""Guesses a history's frequency from the spacing of its times."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.calendar import DAY
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.dates import ORDERS, BadTime, parse_stamps
from flowrec.tasks.ingest.formats.periods import CODED_YEARS, coded_dates

WEEK = 7 * DAY
# Usual gaps between times, in seconds.
MIN_MONTH_GAP = 28 * DAY
MIN_QUARTER_GAP = 80 * DAY
MIN_YEAR_GAP = 300 * DAY
MAX_YEAR_GAP = 366 * DAY
MIN_REGULAR_GAP = 5 * 60  # times that lie closer are taken for those of transactions
MIN_BUSINESS_DAYS = 16  # fewer dates may lack a weekend by chance


@dataclass(frozen=True)
class Timing:
    freq: str | int
    periods: int  # from the first time to the last; for integers, how many distinct ones there are
    last: float | None = None  # the last time in seconds since 1970, unless the times are integers
    roll_up: bool = False  # whether the times are irregular, and are to be summed into days


def guess_timing(texts: list[str]) -> Timing:
    """Guesses the frequency of these times. Raises `InputError` if they are unreadable, or a single date."""
    if texts and all(map(str.isdecimal, texts)):
        steps = np.unique(np.array(texts, dtype=np.int64))
        freq = _frequency_of_integers(steps)
        if freq != "D":  # days such as 20130131 are judged by their spacing, as other dates are
            return Timing(freq, len(steps))

    times = _distinct_times(texts)
    usual_gap = int(pd.Series(np.diff(times)).mode()[0])
    regular_freq = _regular_frequency(times, usual_gap)
    period_length = usual_gap if regular_freq else DAY
    periods = round((times[-1] - times[0]) / period_length) + 1
    return Timing(regular_freq or "D", periods, float(times[-1]), roll_up=regular_freq is None)


def _frequency_of_integers(steps: Ints) -> str | int:
    code = coded_dates(steps)
    if code:
        return code.freq
    first_year, end_year = CODED_YEARS
    return "YS" if steps.min() >= first_year and steps.max() < end_year else 1


def _distinct_times(texts: list[str]) -> Ints:
    """Returns the sorted seconds since 1970. Where both orders of day and month fit, it takes the more regular."""
    readings = []
    for order in ORDERS:
        with suppress(BadTime):
            readings.append(np.unique(parse_stamps(texts, order, "").wall))
    times = min(readings, key=_irregularity, default=None)
    if times is None or len(times) < 2:
        raise InputError(f"no frequency can be told from the times {quote_some(texts, 3)}")
    return times


def _irregularity(times: Ints) -> tuple[bool, int]:
    """Ranks a reading: the first days of twelve months beat the first twelve days of one, and then short gaps win."""
    are_month_starts = pd.to_datetime(times, unit="s").is_month_start.all()
    return not are_month_starts, np.diff(times).max(initial=0)


def _regular_frequency(times: Ints, usual_gap: int) -> str | None:
    """Names the frequency that the sorted times keep, or returns None if they keep none."""
    gaps = np.diff(times)
    dates = pd.to_datetime(times, unit="s")
    if MIN_MONTH_GAP <= usual_gap <= MAX_YEAR_GAP:
        if dates.is_month_start.all():
            return f"{_month_quarter_or_year(usual_gap)}S"
        if dates.is_month_end.all():
            return f"{_month_quarter_or_year(usual_gap)}E"
    if _are_multiples(gaps, WEEK):
        return "W" if usual_gap == WEEK else f"{usual_gap // WEEK}W"
    if _are_multiples(gaps, DAY):
        skips_weekends = len(dates) >= MIN_BUSINESS_DAYS and dates.dayofweek.max() < 5
        return "B" if skips_weekends else "D"
    divides_day = DAY % usual_gap == 0
    is_most_gaps = (gaps == usual_gap).mean() > 0.5
    if usual_gap >= MIN_REGULAR_GAP and divides_day and is_most_gaps and _are_multiples(gaps, usual_gap):
        return pd.tseries.frequencies.to_offset(pd.Timedelta(seconds=usual_gap)).freqstr
    return None


def _month_quarter_or_year(gap: int) -> str:
    if gap >= MIN_YEAR_GAP:
        return "Y"
    return "Q" if gap >= MIN_QUARTER_GAP else "M"


def _are_multiples(gaps: Ints, seconds: int) -> bool:
    return not (gaps % seconds).any()
