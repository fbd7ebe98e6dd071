"""Text to wall-clock times. Day first or month first is decided once for a whole file, and never guessed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from flowrec.arrays import Floats, Ints

ORDERS = ("dayfirst", "monthfirst")
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
CLOCK = re.compile(
    r"(?:[t\s,]+|\s+at\s+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?$"
)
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
    order: str | None = None


def parse_stamps(texts: Sequence[str], order: str | None, key: str) -> Stamps:
    readings = {one: [_parse(text, one) for text in texts] for one in ([order] if order else ORDERS)}
    whole = [one for one, found in readings.items() if None not in found]
    if not whole:
        best = min(readings, key=lambda one: readings[one].count(None))
        position = readings[best].index(None)
        if any(_parse(texts[position], one) for one in ORDERS):
            raise BadTime(position, f"is not {best}, unlike the file's other dates or {key}")
        raise BadTime(position, "is not a date; write it as 2013-01-31 or 2013-01-31 18:00")
    chosen = readings[whole[0]]
    for position, (one, other) in enumerate(zip(chosen, readings[whole[-1]], strict=True)):
        if one and other and one[0] != other[0]:
            raise BadTime(position, f"can be read day first or month first; set {key} to dayfirst or monthfirst")
    table = np.array(chosen, dtype=float).reshape(-1, 2)
    return Stamps(table[:, 0].astype(np.int64), table[:, 1], whole[0] if len(whole) == 1 and not order else None)


def months_spanned(text: str) -> int:
    """12 for `2013`, 3 for `2013 Q1`, 1 for `2013-01`, and 0 for a day or a moment."""
    words = re.findall(r"[a-z]+|\d+", text.lower())
    if "q" in words:
        return 3
    return 12 if re.fullmatch(r"\d{4}", text) else int(len(words) == 2 and not re.fullmatch(r"[\d.]{7,}", text))


def _parse(text: str, order: str) -> tuple[float, float] | None:
    text, seconds, offset = WEEKDAY.sub("", text.strip().lower()), 0, np.nan
    if clock := CLOCK.search(text):
        hour, minute, second = (int(part or 0) for part in clock.group(1, 2, 3))
        if minute > 59 or second > 59 or hour > (12 if clock[4] else 23 + (minute + second == 0)):
            return None
        hour = hour % 12 + 12 * (clock[4][0] == "p") if clock[4] else hour
        text, seconds = text[: clock.start()], 3600 * hour + 60 * minute + second
        if clock[5] or clock[6]:
            offset = (-1 if clock[6] == "-" else 1) * (3600 * int(clock[7] or 0) + 60 * int(clock[8] or 0))
    try:
        day = _day(text, order)
    except (ValueError, OverflowError):
        return None
    return round((day - EPOCH).total_seconds()) + seconds, offset


def _day(text: str, order: str) -> datetime:
    if re.fullmatch(r"[1-7]\d{4}([.,]\d+)?", text):
        return SPREADSHEET_EPOCH + timedelta(days=float(text.replace(",", ".")))
    if packed := re.fullmatch(r"(\d{4})(\d\d)?(\d\d)?", text):
        return datetime(*(int(part or 1) for part in packed.groups()))  # type: ignore[arg-type]
    if week := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
        return datetime.fromisocalendar(int(week[1]), int(week[2]), 1)
    if re.search(r"[^a-z\d\s,./\-'年月日]", text):
        raise ValueError(text)
    words = [w for w in re.findall(r"[a-z]+|\d+", text) if w not in ("st", "nd", "rd", "th", "of", "m")]
    digits, names = [w for w in words if w.isdigit()], [w for w in words if not w.isdigit()]
    if len(digits) > 1 and len(digits[0]) == 4:  # year first, so the day comes last
        year, rest, order = int(digits[0]), digits[1:], "monthfirst"
    elif digits and len(digits[-1]) == 4:
        year, rest = int(digits[-1]), digits[:-1]
    elif digits and len(digits[-1]) == 2 and len(words) > 1 + (not names):
        year, rest = datetime.strptime(digits[-1], "%y").year, digits[:-1]
    else:
        raise ValueError(text)
    parts = [int(part) for part in rest]
    if names == ["q"] and len(parts) == 1:
        return datetime(year, 3 * parts[0] - 2, 1)
    if names:
        (name,) = names
        (month,) = (k + 1 for k, month in enumerate(MONTHS) if len(name) > 2 and month.startswith(name))
        parts = [month, *parts]
    elif order == "dayfirst":
        parts.reverse()
    month, day = parts if len(parts) != 1 else (parts[0], 1)
    return datetime(year, month, day)
