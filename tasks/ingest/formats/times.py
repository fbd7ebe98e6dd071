"""Times in a file, or one that a user typed, as periods of a calendar."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.dates import BadTime, Stamps, months_spanned, parse_stamps
from flowrec.tasks.ingest.formats.periods import coded_dates, plainly, prefixed_steps
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.text import ReadOptions

# pandas counts nanoseconds in 64 bits; this leaves room for a horizon.
EARLIEST, LATEST = (int((datetime(year, 1, 1) - datetime(1970, 1, 1)).total_seconds()) for year in (1700, 2200))
MONDAY = 4  # days since 1970
STEP = re.compile(r"[+-]?\d{1,15}(\.0*)?")


def _stamps(texts: Sequence[str], calendar: Calendar, options: ReadOptions) -> Stamps:
    texts, rule = plainly(texts, calendar, options)
    if calendar.unit == "step":
        for position, text in enumerate(texts):
            if not STEP.fullmatch(text):
                raise BadTime(position, f"is not a whole number, which `freq: {calendar.freq}` calls for")
        return Stamps(np.array([int(float(text)) for text in texts]), np.full(len(texts), np.nan), rule)
    try:
        stamps = parse_stamps(texts, options.dates, options.key("dates"))
        for position in np.flatnonzero((stamps.wall < EARLIEST) | (stamps.wall > LATEST))[:1]:
            raise BadTime(int(position), "lies outside the years 1700 to 2199; is the year mistyped?")
    except BadTime as error:
        if advice := _advice(prefixed_steps(texts) or texts):
            raise BadTime(error.position, f"contradicts `freq: {calendar.freq}`; {advice}") from None
        raise
    return replace(stamps, order=rule or stamps.order)


def _advice(texts: Sequence[str]) -> str | None:
    """For whole numbers. Dates, or a mistyped one among them, must not be taken for steps."""
    if not all(map(STEP.fullmatch, texts)):
        return None
    steps = np.array([int(float(text)) for text in texts])
    if np.isin(steps % 100, [*range(14), 99]).all() and np.median(steps) > 190_000:  # months, and a total among them
        return None
    if kind := coded_dates(steps):
        return f"if these are {kind[0]}, set `freq: {kind[1]}`, and else mend this one"
    return "integer steps need `freq: 1`, and months or weeks a column `year`" if np.median(steps) < 10_000 else None


def _seconds(stamps: Stamps, calendar: Calendar) -> tuple[Ints, Ints]:
    """The calendar's seconds for each stamp, twice: they differ in the hour that autumn repeats."""
    aware, zone = ~np.isnan(stamps.offset), calendar.timezone
    utc = stamps.wall - np.nan_to_num(stamps.offset).astype(np.int64)
    if calendar.unit != "second":
        if zone and aware.any():
            local = pd.to_datetime(utc, unit="s", utc=True).tz_convert(zone).tz_localize(None)
            return (wall := np.where(aware, local.as_unit("s").asi8, stamps.wall)), wall
        for position in np.flatnonzero(aware & ((stamps.wall + 1) % DAY > 1))[:1]:
            raise BadTime(int(position), "falls on a different day in different zones; set `timezone`")
        return stamps.wall, stamps.wall
    if zone is None:
        for position in np.flatnonzero(aware)[:1]:
            raise BadTime(int(position), "has a UTC offset, but other times have none; set `timezone`")
        return utc, utc
    wall = pd.to_datetime(stamps.wall, unit="s")
    first, second = (wall.tz_localize(zone, np.full(len(wall), dst), "NaT") for dst in (True, False))
    for position in np.flatnonzero(first.isna() & ~aware)[:1]:
        raise BadTime(int(position), f"does not exist in `timezone` {zone}: the clocks skip it")
    return np.where(aware, utc, first.as_unit("s").asi8), np.where(aware, utc, second.as_unit("s").asi8)


def to_periods(
    texts: Sequence[str], calendar: Calendar, options: ReadOptions, roll_up: bool = False
) -> tuple[Ints, Ints, Calendar, Stamps]:
    """Each text's period, its other period if a clock shows it twice, and the calendar with its phase set.

    With `roll_up` the periods stay in the calendar's seconds, until all files are laid over each other.
    """
    stamps = _stamps(texts, calendar, options)
    if calendar.unit == "second" and calendar.phase is None and not np.isnan(stamps.offset).any():
        calendar = replace(calendar, timezone=calendar.timezone or "UTC")
    seconds, again = _seconds(stamps, calendar)
    units = calendar.units(seconds)
    if calendar.unit == "second" and (roll_up or (stamps.wall % 60 == 59).all()):
        calendar = calendar.anchored(units - stamps.wall % calendar.step)  # periods start on the full hour
    if roll_up and calendar.unit == "day" and calendar.step % 7 == 0 and np.ptp(units % 7):
        calendar = calendar.anchored(units - (units - MONDAY) % 7)
    calendar = calendar.anchored(units)
    if roll_up:
        return seconds, again, calendar, stamps
    periods, within = np.divmod(units - calendar.start, calendar.step)
    contradiction = f"contradicts `freq: {calendar.freq}`"
    distinct = np.unique(seconds, return_index=True)[1]
    for k in np.flatnonzero(np.diff(periods[distinct]) == 0)[:1]:
        cause = f"{contradiction}: {texts[distinct[k]]!r} is in the same period; to sum them set `history.roll_up`"
        raise BadTime(int(distinct[k + 1]), cause)
    astray = (within != 0) & ((within != calendar.step - 1) | (calendar.floating and calendar.unit != "second"))
    if calendar.unit == "weekday":
        astray = ~np.is_busday((seconds // DAY).astype("datetime64[D]"))
    for position in np.flatnonzero(astray)[:1]:
        hint = "; a `freq` such as `QS-FEB` or `YS-JUL` names the first month" * (calendar.unit == "month")
        raise BadTime(int(position), f"{contradiction}: it is neither the start nor the end of a period{hint}")
    return periods, calendar.periods(again), calendar, stamps


def read_periods(
    table: Table, column: int, calendar: Calendar, series: Ints | None, roll_up: bool = False
) -> tuple[Ints, Calendar]:
    """Each row's period."""
    codes, texts = table.labels(column)
    try:
        return label_periods(table, table.header[column], codes, texts, calendar, series, roll_up)
    except BadTime as error:
        table.refuse(codes == error.position, f"{texts[error.position][:60]!r} {error}")


def label_periods(
    table: Table, column: str, codes: Ints, texts: list[str], calendar: Calendar, series: Ints | None, roll_up: bool
) -> tuple[Ints, Calendar]:
    """With `series`, the two rows of an hour that the clock repeats are taken in order."""
    if column in table.instants and (calendar.timezone or calendar.unit != "second"):
        texts = texts if all(text.endswith("00:00:00") for text in texts) else [f"{text}Z" for text in texts]
    first, second, calendar, stamps = to_periods(texts, calendar, table.options, roll_up)
    periods = first[codes]
    if (first != second).any() and len(twice := np.flatnonzero((first != second)[codes])):
        pairs = pd.Series(twice).groupby([codes[twice], np.zeros(len(twice)) if series is None else series[twice]])
        if series is None or (pairs.transform("size") != 2).any():
            cause = f"happens twice in `timezone` {calendar.timezone}; give one row for each, or add the UTC offset"
            raise BadTime(int(codes[twice[0]]), cause)
        later = twice[pairs.cumcount().to_numpy() == 1]
        periods[later] = second[codes[later]]
    order = f" ({stamps.order})" if stamps.order else ""
    span = np.array([first.min(), second.max()])
    table.note(f"times {' to '.join(map(calendar.text, calendar.periods(span) if roll_up else span))}{order}")
    return periods, calendar


def moment(text: object, calendar: Calendar, options: ReadOptions, what: str, end: bool = False) -> int:
    """One time in the calendar's seconds. With `end`, a month, quarter or year means its last second."""
    text = str(text).strip()
    try:
        stamps = _stamps([text], calendar, options)
        if end and calendar.unit != "step" and (months := months_spanned(text)):
            following = stamps.wall.astype("datetime64[s]").astype("datetime64[M]") + months
            stamps = replace(stamps, wall=following.astype("datetime64[s]").astype(np.int64) - 1)
        first, second = _seconds(stamps, calendar)
    except BadTime as error:
        raise InputError(f"{what}: {text[:60]!r} {error}") from None
    if first[0] != second[0]:
        raise InputError(f"{what}: {text!r} happens twice in {calendar.timezone}; add its UTC offset")
    return int(first[0])


def period_of(text: object, calendar: Calendar, options: ReadOptions, what: str) -> int:
    return int(calendar.periods(np.array([moment(text, calendar, options, what)]))[0])


def cutoff_of(text: object, calendar: Calendar, options: ReadOptions, what: str) -> int:
    """The last period that a run as of this time may see."""
    return calendar.last_until(moment(text, calendar, options, what, end=True))
