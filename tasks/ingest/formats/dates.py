"""Parses text as wall-clock times.

Day first or month first is decided once for a whole file, and never guessed. A year of two digits is taken to come
last.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.tasks.ingest.formats.words import folded, is_weekday, month_of

ORDERS = ("dayfirst", "monthfirst")
EPOCH = datetime(1970, 1, 1)
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
MAX_YEARS_AHEAD = 10  # a two-digit year lies at most this many years from now

# These add nothing to a date: "3rd of May", "2013M05", "1er mai", "3 de mayo", "3 maja 2013 r."
FILLER_WORDS = ("st", "nd", "rd", "th", "of", "m", "de", "del", "er", "r")
QUARTER_WORDS = ("q", "qtr", "quarter", "quartal", "t", "trim", "trimestre", "k", "kv", "kvartal", "kwartaal")
WEEK_WORDS = ("w", "wk", "week", "kw", "cw", "ww", "woche", "s", "sem", "semaine", "semana", "settimana", "v", "vecka")

ISO = re.compile(r"[12]\d{3}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?", re.ASCII)  # 2013-01-31, 2013-01-31T18:00:00
YEAR_AND_LATE_WEEK = re.compile(r"(19|20)\d\d\W?(1[4-9]|[2-4]\d|5[0-3])")  # 201337 or 2013-37, which is no month
# The patterns below apply to text in lower case.
ENGLISH_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")  # "thu ", "thursday, "
LEADING_WORD = re.compile(r"(?P<word>[a-z]+)(-feira)?\.?,?\s+(?=\d)")  # "do. " in "do. 31.01.2013"
CLOCK = re.compile(
    r"""
    (?:[t\s,]+|\s+at\s+)                                                  # what parts it from the date
    (?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?  # 8:30, 08:30:15.250
    \s*(?P<meridiem>[ap]\.?m\.?)?                                         # pm, a.m.
    \s*(?P<utc>z|utc|gmt)?
    \s*(?:(?P<sign>[+-])(?P<offset_hours>\d\d):?(?P<offset_minutes>\d\d)?)?  # +01, -0530, +01:00
    $
    """,
    re.VERBOSE,
)
SPREADSHEET_SERIAL = re.compile(r"[1-7]\d{4}([.,]\d+)?")  # days since its epoch: 41305.75 is 2013-01-31 18:00
PACKED_DATE = re.compile(r"(?P<year>\d{4})(?P<month>\d\d)?(?P<day>\d\d)?")  # 2013, 201301, 20130131
ORDINAL_DATE = re.compile(r"(?P<year>\d{4})[-./ ]?(?P<day>\d{3})")  # 2013-035 is 4 February
NOT_IN_A_DATE = re.compile(r"[^a-z\d\s,./_\-'’年月日]")  # the last three are as in 2013年1月31日


class BadTime(ValueError):
    """Something is wrong with the text at this position of a list. The caller knows the file and the row.

    The message continues a sentence that starts with the text, such as "is not a date".
    """

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


@dataclass(frozen=True)
class Stamps:
    """The times that a list of texts spell."""

    wall: Ints  # (texts,), seconds since 1970 on the writer's clock
    offset: Floats  # (texts,), that clock's seconds ahead of UTC; NaN where the text does not say
    rule: str | None = None  # what had to be inferred to read them, such as "dayfirst" or "ISO weeks"


class Stamp(NamedTuple):
    """One entry of `Stamps`."""

    wall: int
    offset: float


def parse_stamps(texts: Sequence[str], order: str | None, option_name: str) -> Stamps:
    """Parses all texts in one order of day and month: the given one, or else the one that fits them all.

    Raises `BadTime` if none fits, or if both do and give different times. Its text names the option that sets the
    order.
    """
    if all(map(ISO.fullmatch, texts)):
        with suppress(ValueError):  # the slow way below finds the impossible date
            return Stamps(np.array(texts, "datetime64[s]").astype(np.int64), np.full(len(texts), np.nan))

    candidates = [order] if order else ORDERS
    readings = {candidate: [_parse(text, candidate) for text in texts] for candidate in candidates}
    fitting = [candidate for candidate, stamps in readings.items() if None not in stamps]
    if not fitting:
        raise _first_unreadable(texts, readings, option_name)
    if len(fitting) > 1:
        _require_same_times(readings["dayfirst"], readings["monthfirst"], option_name)

    inferred_order = fitting[0] if len(fitting) == 1 and not order else None
    walls, offsets = np.array(readings[fitting[0]], dtype=float).reshape(-1, 2).T
    return Stamps(walls.astype(np.int64), offsets, inferred_order)


def _first_unreadable(texts: Sequence[str], readings: dict[str, list[Stamp | None]], option_name: str) -> BadTime:
    """Blames the first text that fails in the order which reads the most."""
    best_order = min(readings, key=lambda order: readings[order].count(None))
    position = readings[best_order].index(None)
    if is_date(texts[position]):
        return BadTime(position, f"is not {best_order}, unlike the file's other dates or {option_name}")
    return BadTime(position, _why_no_date(texts[position]))


def _why_no_date(text: str) -> str:
    if is_week(text):
        numbers, _ = _numbers_and_words(folded(text))
        year = max(numbers, key=len)
        if len(year) == 4:
            weeks = datetime(int(year) or 1, 12, 28).isocalendar().week  # 28 December is always in the last week
            return (
                f"is no ISO week: {year} has the weeks 1 to {weeks}. "
                "If yours count otherwise, give each one's first day"
            )
    hint = "; if it is a week, set `freq: W`" if YEAR_AND_LATE_WEEK.fullmatch(text) else ""
    return f"is not a date; write it as 2013-01-31 or 2013-01-31 18:00{hint}"


def _require_same_times(day_first: list[Stamp | None], month_first: list[Stamp | None], option_name: str) -> None:
    for position, (stamp, alternative) in enumerate(zip(day_first, month_first, strict=True)):
        if stamp and alternative and stamp.wall != alternative.wall:
            raise BadTime(
                position, f"can be read day first or month first; set {option_name} to dayfirst or monthfirst"
            )


def is_date(text: str) -> bool:
    """Tells whether a text reads as a time in either order. A year, quarter, month or week counts too."""
    return any(_parse(text, order) for order in ORDERS)


def is_week(text: str) -> bool:
    """Tells whether a text is two numbers and a word for week, such as "2013-W05" or "KW 5/13"."""
    numbers, words = _numbers_and_words(folded(text))
    return len(numbers) == 2 and len(words) == 1 and words[0] in WEEK_WORDS


def full_year(digits: str) -> int:
    """Reads a year of four or two digits. Two digits mean the latest such year up to `MAX_YEARS_AHEAD` ahead."""
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError(digits)
    latest = datetime.now().year + MAX_YEARS_AHEAD
    return latest - (latest - int(digits)) % 100


def months_spanned(text: str) -> int:
    """Returns 12 for `2013`, 3 for `2013 Q1`, 1 for `2013-01` or `Jan 2013`, and 0 for a week, a day or a moment.

    Six digits such as `201301` also give 0, since under a weekly calendar they are a week.
    """
    numbers, words = _numbers_and_words(folded(text))
    if words and words[0] in QUARTER_WORDS and len(numbers) == 2:
        return 3
    if re.fullmatch(r"\d{4}", text):
        return 12
    if re.fullmatch(r"\d{4}\.\d\d|\d\d\.\d{4}", text):  # 2013.01, 01.2013
        return 1
    if re.fullmatch(r"[\d.]{7,}|\d{4}\W\d{3}", text):  # 41305.75 and 2013-035 have two parts, but are no months
        return 0
    return 1 if len(numbers) + len(words) == 2 else 0


def _numbers_and_words(text: str) -> tuple[list[str], list[str]]:
    """Splits folded text, and drops filler words: "3rd of may 2013" gives `["3", "2013"]` and `["may"]`."""
    parts = [part for part in re.findall(r"[a-z]+|\d+", text) if part not in FILLER_WORDS]
    numbers = [part for part in parts if part.isdigit()]
    words = [part for part in parts if not part.isdigit()]
    return numbers, words


def _parse(text: str, order: str) -> Stamp | None:
    """Parses a date, which may follow a weekday and precede a time of day. Returns None if it is no date."""
    text = ENGLISH_WEEKDAY.sub("", folded(text.strip()))
    seconds = 0
    offset = np.nan
    clock = CLOCK.search(text)
    if clock:
        try:
            seconds = _seconds_of_day(clock)
        except ValueError:
            return None
        offset = _utc_offset(clock)
        text = text[: clock.start()]
    try:
        return Stamp(round((_parse_date(text, order) - EPOCH).total_seconds()) + seconds, offset)
    except (ValueError, OverflowError):
        pass

    # Other languages' weekdays are tried last, since some are also months: "mar" is March, and Tuesday in Spanish.
    leading = LEADING_WORD.match(text)
    if not leading or not is_weekday(leading["word"]):
        return None
    date = _parse(text[leading.end() :], order)
    return Stamp(date.wall + seconds, offset) if date else None


def _seconds_of_day(clock: re.Match[str]) -> int:
    """Converts a match of `CLOCK`, and raises ValueError for an impossible time. 24:00 is the end of the day."""
    hour = int(clock["hour"])
    minute = int(clock["minute"])
    second = int(clock["second"] or 0)
    meridiem = clock["meridiem"]
    if minute > 59 or second > 59 or (meridiem and hour > 12) or (hour, minute, second) > (24, 0, 0):
        raise ValueError(clock[0])
    if meridiem:
        hour %= 12
        if meridiem.startswith("p"):
            hour += 12
    return 3600 * hour + 60 * minute + second


def _utc_offset(clock: re.Match[str]) -> float:
    """Returns the seconds by which a match of `CLOCK` is ahead of UTC, or NaN if it does not say."""
    if not clock["utc"] and not clock["sign"]:
        return np.nan
    seconds = 3600 * int(clock["offset_hours"] or 0) + 60 * int(clock["offset_minutes"] or 0)
    return -seconds if clock["sign"] == "-" else seconds


def _parse_date(text: str, order: str) -> datetime:
    """Parses folded text without a clock, and raises ValueError if it is no date. A longer period gives its start."""
    if SPREADSHEET_SERIAL.fullmatch(text):
        return SPREADSHEET_EPOCH + timedelta(days=float(text.replace(",", ".")))
    packed = PACKED_DATE.fullmatch(text)
    if packed:
        return datetime(int(packed["year"]), int(packed["month"] or 1), int(packed["day"] or 1))
    ordinal = ORDINAL_DATE.fullmatch(text)
    if ordinal:
        return _day_of_year(int(ordinal["year"]), int(ordinal["day"]))
    if NOT_IN_A_DATE.search(text):
        raise ValueError(text)
    numbers, words = _numbers_and_words(text)
    if len(words) == 1 and len(numbers) == 2 and (words[0] in QUARTER_WORDS or words[0] in WEEK_WORDS):
        return _quarter_or_week(numbers, words[0], word_comes_first=text.startswith(words[0]))
    return _day_or_month(numbers, words, order)


def _day_of_year(year: int, day: int) -> datetime:
    date = datetime(year, 1, 1) + timedelta(day - 1)
    if date.year != year:
        raise ValueError(f"{year} has no day {day}")
    return date


def _quarter_or_week(numbers: list[str], word: str, word_comes_first: bool) -> datetime:
    """Returns the start of a quarter or an ISO week.

    The year is the longer number, or else the one that does not follow the word: "13 W05" and "W05 13" are the same.
    """
    first, second = numbers
    year_comes_first = len(first) > len(second) or (len(first) == len(second) and not word_comes_first)
    year = full_year(first if year_comes_first else second)
    number = int(second if year_comes_first else first)
    if word in QUARTER_WORDS:
        return datetime(year, 3 * number - 2, 1)
    return datetime.fromisocalendar(year, number, 1)


def _day_or_month(numbers: list[str], words: list[str], order: str) -> datetime:
    """Reads dates such as "2013/01/31", "31.01.13", "31 jan 2013", "jan 13" and "01/2013" from their parts."""
    if len(numbers) > 1 and len(numbers[0]) == 4:
        year = int(numbers[0])
        month_and_day = [int(number) for number in numbers[1:]]  # after a leading year, the day comes last
    elif numbers and (len(numbers[-1]) == 4 or words or len(numbers) > 2):  # "01/13" alone is too little to go by
        year = full_year(numbers[-1])
        month_and_day = [int(number) for number in numbers[:-1]]
        if order == "dayfirst":
            month_and_day.reverse()
    else:
        raise ValueError("no year")
    if words:
        month = month_of(words[0]) if len(words) == 1 else None
        if month is None:
            raise ValueError("no month's name")
        month_and_day.insert(0, month)
    if len(month_and_day) == 1:
        month_and_day.append(1)
    month, day = month_and_day  # any other count raises ValueError
    return datetime(year, month, day)
