"""Text to wall-clock times. Day first or month first is decided once for a whole file, and never guessed."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.tasks.ingest.formats.words import folded, is_weekday, month_of

ORDERS = ("dayfirst", "monthfirst")
FILLERS = ("st", "nd", "rd", "th", "of", "m", "de", "del", "er", "r")
QUARTERS = ("q", "qtr", "quarter", "quartal", "t", "trim", "trimestre", "k", "kv", "kvartal", "kwartaal")
WEEKS = ("w", "wk", "week", "kw", "cw", "ww", "woche", "s", "sem", "semaine", "semana", "settimana", "v", "vecka")
AHEAD = 10  # a two-digit year lies at most this many years from now
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
CLOCK = re.compile(
    r"(?:[t\s,]+|\s+at\s+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?$"
)
ISO = re.compile(r"[12]\d{3}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?", re.ASCII)
EPOCH, SPREADSHEET_EPOCH = datetime(1970, 1, 1), datetime(1899, 12, 30)


class BadTime(ValueError):
    """Something is wrong with the text at this position. The caller knows the file and row."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


@dataclass(frozen=True)
class Stamps:
    wall: Ints  # seconds since 1970 on the writer's clock
    offset: Floats  # that clock's seconds ahead of UTC; NaN where the text does not say
    order: str | None = None  # or whichever other rule was needed


def parse_stamps(texts: Sequence[str], order: str | None, key: str) -> Stamps:
    if all(map(ISO.fullmatch, texts)):
        with suppress(ValueError):
            return Stamps(np.array(texts, "datetime64[s]").astype(np.int64), np.full(len(texts), np.nan))
    readings = {one: [_parse(text, one) for text in texts] for one in ([order] if order else ORDERS)}
    whole = [one for one, found in readings.items() if None not in found]
    if not whole:
        best = min(readings, key=lambda one: readings[one].count(None))
        position = readings[best].index(None)
        if any(_parse(texts[position], one) for one in ORDERS):
            raise BadTime(position, f"is not {best}, unlike the file's other dates or {key}")
        raise BadTime(position, _fault(texts[position]))
    chosen = readings[whole[0]]
    for position, (one, other) in enumerate(zip(chosen, readings[whole[-1]], strict=True)):
        if one and other and one[0] != other[0]:
            raise BadTime(position, f"can be read day first or month first; set {key} to dayfirst or monthfirst")
    table = np.array(chosen, dtype=float).reshape(-1, 2)
    return Stamps(table[:, 0].astype(np.int64), table[:, 1], whole[0] if len(whole) == 1 and not order else None)


def is_date(text: str) -> bool:
    return any(_parse(text, order) for order in ORDERS)


def is_week(text: str) -> bool:
    digits, names = _words(folded(text))
    return len(digits) == 2 and len(names) == 1 and names[0] in WEEKS


def full_year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError(digits)
    latest = datetime.now().year + AHEAD
    return latest - (latest - int(digits)) % 100


def months_spanned(text: str) -> int:
    """12 for `2013`, 3 for `2013 Q1`, 1 for `2013-01`, and 0 for a week, a day or a moment."""
    digits, names = _words(folded(text))
    if names and names[0] in QUARTERS and len(digits) == 2:
        return 3
    if re.fullmatch(r"[\d.]{7,}|\d{4}\W\d{3}", text) and not re.fullmatch(r"\d{4}\.\d\d|\d\d\.\d{4}", text):
        return 0
    return 12 if re.fullmatch(r"\d{4}", text) else int(len(digits) + len(names) == 2)


def _words(text: str) -> tuple[list[str], list[str]]:
    """The numbers, and the names."""
    words = [word for word in re.findall(r"[a-z]+|\d+", text) if word not in FILLERS]
    return [word for word in words if word.isdigit()], [word for word in words if not word.isdigit()]


def _fault(text: str) -> str:
    if is_week(text) and len(year := max(_words(folded(text))[0], key=len)) == 4:
        weeks = datetime(int(year) or 1, 12, 28).isocalendar().week
        return f"is no ISO week: {year} has the weeks 1 to {weeks}. If yours count otherwise, give each one's first day"
    hint = "; if it is a week, set `freq: W`" * bool(re.fullmatch(r"(19|20)\d\d\W?(1[4-9]|[2-4]\d|5[0-3])", text))
    return f"is not a date; write it as 2013-01-31 or 2013-01-31 18:00{hint}"


def _parse(text: str, order: str) -> tuple[float, float] | None:
    text, seconds, offset = WEEKDAY.sub("", folded(text.strip())), 0, np.nan
    if clock := CLOCK.search(text):
        hour, minute, second = (int(part or 0) for part in clock.group(1, 2, 3))
        if minute > 59 or second > 59 or hour > (12 if clock[4] else 23 + (minute + second == 0)):
            return None
        hour = hour % 12 + 12 * (clock[4][0] == "p") if clock[4] else hour
        text, seconds = text[: clock.start()], 3600 * hour + 60 * minute + second
        if clock[5] or clock[6]:
            offset = (-1 if clock[6] == "-" else 1) * (3600 * int(clock[7] or 0) + 60 * int(clock[8] or 0))
    try:
        return round((_day(text, order) - EPOCH).total_seconds()) + seconds, offset
    except (ValueError, OverflowError):
        first = re.match(r"([a-z]+)(-feira)?\.?,?\s+(?=\d)", text)
        rest = _parse(text[first.end() :], order) if first and is_weekday(first[1]) else None
        return rest and (rest[0] + seconds, offset)


def _day(text: str, order: str) -> datetime:
    if re.fullmatch(r"[1-7]\d{4}([.,]\d+)?", text):
        return SPREADSHEET_EPOCH + timedelta(days=float(text.replace(",", ".")))
    if packed := re.fullmatch(r"(\d{4})(\d\d)?(\d\d)?", text):
        return datetime(*(int(part or 1) for part in packed.groups()))  # type: ignore[arg-type]
    if ordinal := re.fullmatch(r"(\d{4})[-./ ]?(\d{3})", text):
        found = datetime(int(ordinal[1]), 1, 1) + timedelta(int(ordinal[2]) - 1)
        if found.year != int(ordinal[1]):
            raise ValueError(text)
        return found
    if re.search(r"[^a-z\d\s,./_\-'’年月日]", text):
        raise ValueError(text)
    digits, names = _words(text)
    if len(names) == 1 and len(digits) == 2 and names[0] in (*QUARTERS, *WEEKS):
        return _counted(text, names[0], digits)
    if len(digits) > 1 and len(digits[0]) == 4:  # year first, so the day comes last
        year, rest, order = int(digits[0]), digits[1:], "monthfirst"
    elif digits and (len(digits[-1]) == 4 or len(digits) + len(names) > 1 + (not names)):
        year, rest = full_year(digits[-1]), digits[:-1]
    else:
        raise ValueError(text)
    parts = [int(part) for part in rest]
    if names:
        (name,) = names
        parts = [month_of(name) or 0, *parts]
    elif order == "dayfirst":
        parts.reverse()
    month, day = parts if len(parts) != 1 else (parts[0], 1)
    return datetime(year, month, day)


def _counted(text: str, name: str, digits: list[str]) -> datetime:
    """A quarter or an ISO week. The year is the longer number, or else the one that does not follow the name."""
    first = len(digits[0]) > len(digits[1]) or (len(digits[0]) == len(digits[1]) and not text.startswith(name))
    year, number = digits if first else digits[::-1]
    if name in QUARTERS:
        return datetime(full_year(year), 3 * int(number) - 2, 1)
    return datetime.fromisocalendar(full_year(year), int(number), 1)
