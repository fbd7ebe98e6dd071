"""Respells labels of periods that only the frequency, or the file's other labels, can explain.

`202405` is a month under `freq: MS` and a week under `freq: W`. Each rule in `RULES` sees all the distinct labels of a
file. It returns them in a form that `dates` reads, or None if it does not apply, or raises `BadTime` if in doubt.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flowrec.arrays import Ints
from flowrec.calendar import Calendar
from flowrec.tasks.ingest.formats.dates import BadTime, is_date
from flowrec.tasks.ingest.formats.fiscal_periods import first_months, parse_fiscal_period
from flowrec.tasks.ingest.formats.short_dates import DAILY_FORMS, MONTHLY_FORMS, WEEKLY_FORMS, respell_short_dates
from flowrec.tasks.ingest.formats.text import ReadOptions

YEAR_THEN_NUMBER = re.compile(r"(?P<year>(?:19|20|21)\d\d)[-./_ ]?(?P<number>\d\d?)")  # 202437, 2024-37, 2019.1
NUMBER_THEN_YEAR = re.compile(r"(?P<number>\d\d?)[-./_ ](?P<year>(?:19|20|21)\d\d)")  # 37/2024
SHORT_YEAR_AND_WEEK = re.compile(r"(2[2-9]|[34]\d)(0[1-9]|[1-4]\d|5[0-3])")  # 2437; from 2201 on, it is no year
POSTING_PERIOD = re.compile(r"\d{4}\W?0(0\d|1[0-6])")  # 2023005: a year, and an accounting period up to 16
PREFIXED_STEP = re.compile(r"(?P<prefix>[^\W\d][^\d]*?)(?P<step>\d{1,15})")  # d_7, "week 12"
INTEGER = re.compile(r"[+-]?\d+(\.0*)?")  # 7, -7, 7.0

# The years that an integer may spell, where the second is the first that it may not.
CODED_YEARS = (1900, 2200)
CODED_SHORT_YEARS = (10, 50)

Rule = Callable[[Sequence[str], Calendar, ReadOptions], list[str] | None]


class NumberedPeriod(NamedTuple):
    """A year, and the number of a week, month or quarter in it."""

    year: str
    number: int


class DateCode(NamedTuple):
    """The kind of period that some integers spell."""

    description: str  # for a message
    freq: str


def is_weekly(calendar: Calendar) -> bool:
    return calendar.unit == "day" and calendar.step % 7 == 0


def is_quarterly(calendar: Calendar) -> bool:
    """Tells whether each period is one or more quarters long, as a year is too."""
    return calendar.unit == "month" and calendar.step % 3 == 0


def is_time(text: str, calendar: Calendar) -> bool:
    """Tells whether one label looks like a time, though it may not suit the frequency."""
    if calendar.unit == "step" and INTEGER.fullmatch(text):
        return True
    return is_date(text) or parse_fiscal_period(text) is not None or _numbered_periods([text]) is not None


def prefixed_steps(texts: Sequence[str]) -> list[str] | None:
    """Returns the numbers of labels such as `d_1` and `d_2`, or None unless all have one and the same prefix."""
    prefixes = set()
    steps = []
    for text in texts:
        match = PREFIXED_STEP.fullmatch(text)
        if not match:
            return None
        prefixes.add(match["prefix"])
        steps.append(match["step"])
    return steps if len(prefixes) == 1 else None


def coded_dates(steps: Ints) -> DateCode | None:
    """Says which kind of period these integers spell, if they are all a year followed by a part of it."""
    if _are_years_and_parts(steps, CODED_YEARS, base=10, last_part=4):  # 20131
        return DateCode("quarters", "QS")
    if _are_years_and_parts(steps, CODED_YEARS, base=100, last_part=12):  # 201301
        return DateCode("months", "MS")
    if _are_years_and_parts(steps, CODED_YEARS, base=100, last_part=53):  # 201337
        return DateCode("weeks", "W")
    if _are_years_and_parts(steps, CODED_YEARS, base=1000, last_part=366):  # 2013035
        return DateCode("days of the year", "D")
    if _are_years_and_parts(steps, CODED_YEARS, base=10_000, last_part=1231):  # 20130131
        return DateCode("days", "D")

    # 1337 may well be a plain step. It counts only if the numbers reach a year's end and lie in several years.
    if _are_years_and_parts(steps, CODED_SHORT_YEARS, base=100, last_part=53) and np.ptp(steps // 100):
        last_part = (steps % 100).max()
        if last_part == 12:
            return DateCode("months", "MS")
        if last_part in (52, 53):
            return DateCode("weeks", "W")
    return None


def _are_years_and_parts(steps: Ints, year_range: tuple[int, int], base: int, last_part: int) -> bool:
    """Tells whether each integer is year · base + part, with a part from 1 to `last_part`."""
    years, parts = np.divmod(steps, base)
    first_year, end_year = year_range
    return bool(((years >= first_year) & (years < end_year) & (parts >= 1) & (parts <= last_part)).all())


def _numbered_periods(texts: Sequence[str]) -> list[NumberedPeriod] | None:
    """Splits each label into a year and a number, or returns None if any is not of that form."""
    periods = []
    for text in texts:
        match = YEAR_THEN_NUMBER.fullmatch(text) or NUMBER_THEN_YEAR.fullmatch(text)
        if not match:
            return None
        periods.append(NumberedPeriod(match["year"], int(match["number"])))
    return periods


def _steps_with_a_prefix(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """Reads `d_1` as step 1."""
    return prefixed_steps(texts) if calendar.unit == "step" else None


def _fiscal_periods(texts: Sequence[str], calendar: Calendar, options: ReadOptions) -> list[str] | None:
    """Reads `FY19 Q1`. If the first label is fiscal, all must be."""
    if calendar.unit == "step" or not parse_fiscal_period(texts[0]):
        return None
    return first_months(texts, options)


def _iso_weeks(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """Reads `202437`, `2024-37`, `37/2024` or `2437` under a weekly frequency. Refuses years that all end by 12."""
    if not is_weekly(calendar):
        return None
    if all(map(SHORT_YEAR_AND_WEEK.fullmatch, texts)):
        texts = [f"20{text}" for text in texts]
    periods = _numbered_periods(texts)
    if not periods:
        return None
    years = {period.year for period in periods}
    if len(years) > 1 and max(period.number for period in periods) <= 12:
        raise BadTime(0, f"is a month, which contradicts `freq: {calendar.freq}`")
    return [f"{period.year}-W{period.number:02}" for period in periods]


def _numbered_quarters(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """Reads `2019.1` to `2019.4` as quarters, which would otherwise pass for January to April."""
    if calendar.unit != "month":
        return None
    periods = _numbered_periods(texts)
    if not periods or not all(1 <= period.number <= 4 for period in periods):
        return None
    numbers = {period.number for period in periods}
    quarterly = is_quarterly(calendar)

    # Two things show that they are quarters: a year that turns after its fourth period, and the way they are written.
    year_turns = any((str(int(period.year) + 1), 1) in periods for period in periods if period.number == 4)
    written_as_quarters = all(re.fullmatch(r"\d{4}\.?\d", text) for text in texts)  # 2019.1, 20191
    # The numbers 1 and 4 alone may be the first months of two quarters.
    if (written_as_quarters and (quarterly or year_turns)) or (year_turns and numbers >= {2, 3}):
        if not quarterly:
            raise BadTime(
                0, "looks like a quarter, for no year goes beyond 4; set `freq: QS`, or write it as 2019-01-01"
            )
        return [f"{period.year} Q{period.number}" for period in periods]

    lack_leading_zero = all(len(re.findall(r"\d", text)) == 5 for text in texts)  # 2019-4, unlike the month 2019-04
    if quarterly and numbers != {1} and lack_leading_zero:
        raise BadTime(0, "can be a quarter or a month; write it as 2019 Q1 or 2019-01-01")
    return None


def _unreadable_months(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """Respells nothing, but refuses two forms of months that would be misread.

    The posting period `2023005` would pass for 5 January. And where `2019.11` occurs without `2019.10`, the labels have
    been through a column of numbers, so that `2019.1` may stand for October too.
    """
    if calendar.unit != "month":
        return None
    if all(map(POSTING_PERIOD.fullmatch, texts)):
        raise BadTime(0, "can be a day of the year or a fiscal period; write it as 2023-05")
    for position, text in enumerate(texts):
        if re.fullmatch(r"\d{4}\.1", text) and f"{text}0" not in texts and f"{text}1" in texts:
            raise BadTime(position, "can be January, or October without its last zero; write it as 2019-10")
    return None


def _short_years(texts: Sequence[str], calendar: Calendar, _: ReadOptions) -> list[str] | None:
    """Reads `230131` or `01/23`, where the usual reading fails, or scatters consecutive dates over decades."""
    if calendar.unit in ("step", "second"):
        return None
    if calendar.unit == "month":
        return respell_short_dates(texts, MONTHLY_FORMS)
    return respell_short_dates(texts, WEEKLY_FORMS if is_weekly(calendar) else DAILY_FORMS)


# They are tried in this order. The user sees the name of the one that applied.
RULES: dict[str, Rule] = {
    "steps with a prefix": _steps_with_a_prefix,
    "fiscal periods": _fiscal_periods,
    "ISO weeks": _iso_weeks,
    "numbered quarters": _numbered_quarters,
    "unreadable months": _unreadable_months,
    "short years": _short_years,
}


def respell_periods(texts: Sequence[str], calendar: Calendar, options: ReadOptions) -> tuple[Sequence[str], str | None]:
    """Returns the labels as the first rule that applies spells them, and its name; or the same labels and None."""
    if len(texts) == 0:
        return texts, None
    for name, rule in RULES.items():
        respelt = rule(texts, calendar, options)
        if respelt:
            return respelt, name
    return texts, None
