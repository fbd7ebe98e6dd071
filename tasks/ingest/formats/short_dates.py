"""Dates in short forms, such as `230131` or `01/23`, which only the file's other dates can explain.

Of several readings, the one that keeps the dates closest together is taken, because a history's dates are consecutive.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np

from flowrec.calendar import DAY
from flowrec.tasks.ingest.formats.dates import ORDERS, BadTime, full_year, parse_stamps


class ShortForm(NamedTuple):
    pattern: str  # that every label must match
    formats: list[str]  # the ways to read such a label once its separators are removed, for `strptime`


YEAR_FIRST = ShortForm(r"\d\d\W\d\d\W\d\d", ["%y%m%d"])  # 23-01-31
DAILY_FORMS = [
    ShortForm(r"\d{5}", ["%y%j"]),  # 23031, a year and the day in it
    ShortForm(r"1\d{5}", ["1%y%j"]),  # 123031, the same after a digit for the century
    ShortForm(r"\d{6}", ["%y%m%d", "%d%m%y", "%m%d%y"]),  # 230131, 310123, 013123
    YEAR_FIRST,
]
WEEKLY_FORMS = [YEAR_FIRST]
MONTHLY_FORMS = [
    ShortForm(r"\d\d[-/.]\d\d", ["%m%y", "%y%m"]),  # 01/23, 23-01
    ShortForm(r"\d{6}", ["%m%Y"]),  # 012023
]

# The usual reading, that of `parse_stamps`, gives way if it spans more than this factor times a short form's days,
# plus this margin.
SCATTER_FACTOR = 5
SCATTER_MARGIN_DAYS = 60
DOUBT_FACTOR = 2  # a reading that spans at most this many times the closest one's days is its rival
# Readings outside about 1700 to 2200 do not count.
MIN_SECONDS = -270 * 365 * DAY
MAX_SECONDS = 230 * 365 * DAY
OLD_SERIAL_LIMIT = 32_000  # as a spreadsheet's date, this is in 1987
RECENT_YEAR = "2010"


def respell_short_dates(texts: Sequence[str], forms: Sequence[ShortForm]) -> list[str] | None:
    """Returns the labels as ISO dates if one of these forms reads them better than the usual way, and else None."""
    for form in forms:
        if not all(re.fullmatch(form.pattern, text) for text in texts):
            continue
        attempts = [_as_iso_dates(texts, date_format) for date_format in form.formats]
        readings = [dates for dates in attempts if dates]
        if not readings:
            continue
        spans = [_span_in_days(dates) or 0 for dates in readings]
        if _usual_reading_holds(texts, min(spans)) and not _are_recent_days_of_years(texts, readings[0]):
            continue
        rivals = {
            tuple(dates) for dates, span in zip(readings, spans, strict=True) if span <= DOUBT_FACTOR * min(spans)
        }
        if len(rivals) > 1:
            raise BadTime(0, "can be read in several orders; write it as 2013-01-31")
        return readings[int(np.argmin(spans))]
    return None


def _as_iso_dates(texts: Sequence[str], date_format: str) -> list[str] | None:
    try:
        days = [datetime.strptime(re.sub(r"\W", "", text), date_format) for text in texts]
    except ValueError:
        return None
    if "%y" in date_format:  # `strptime` chooses the century by another rule than ours
        days = [day.replace(year=full_year(f"{day.year % 100:02}")) for day in days]
    return [day.date().isoformat() for day in days]


def _span_in_days(texts: Sequence[str]) -> int | None:
    """Returns the days from the first to the last date, in the order that gives fewer. None if neither is plausible."""
    spans = []
    for order in ORDERS:
        with suppress(BadTime):
            seconds = parse_stamps(texts, order, "").wall
            if seconds.min() > MIN_SECONDS and seconds.max() < MAX_SECONDS:
                spans.append(int(np.ptp(seconds)) // DAY)
    return min(spans, default=None)


def _usual_reading_holds(texts: Sequence[str], short_form_span: int) -> bool:
    usual_span = _span_in_days(texts)
    return usual_span is not None and usual_span <= SCATTER_FACTOR * short_form_span + SCATTER_MARGIN_DAYS


def _are_recent_days_of_years(texts: Sequence[str], iso_dates: list[str]) -> bool:
    """Prefers the nearer of two readings that are equally close: `23001` is also a spreadsheet's 21 December 1962."""
    return len(texts[0]) == 5 and max(iso_dates) >= RECENT_YEAR and max(map(int, texts)) < OLD_SERIAL_LIMIT
