"""Maps the times in a file, or one that a user typed, to the periods of a calendar.

A time goes from text to `Stamps` on the writer's clock, then to the calendar's seconds, and then to a period. The
calendar's seconds count in UTC if its periods are shorter than a day, and otherwise in local time. With a `freq` of
steps they are the steps themselves.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import pandas as pd

from flowrec.arrays import Ints, Mask
from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.dates import EPOCH, BadTime, Stamps, months_spanned, parse_stamps
from flowrec.tasks.ingest.formats.periods import coded_dates, is_weekly, prefixed_steps, respell_periods
from flowrec.tasks.ingest.formats.table import Table, quoted
from flowrec.tasks.ingest.formats.text import ReadOptions

# In seconds since 1970. pandas counts nanoseconds in 64 bits; this range leaves room for a horizon.
EARLIEST = int((datetime(1700, 1, 1) - EPOCH).total_seconds())
LATEST = int((datetime(2200, 1, 1) - EPOCH).total_seconds())
FIRST_MONDAY = 4  # in days since 1970
STEP = re.compile(r"[+-]?\d{1,15}(\.0*)?")  # 7, -7 or 7.0, with no more digits than a float holds exactly

# For advice on integers that are no dates.
MONTH_CODES_ABOVE = 190_000  # 190001 is January 1900
MONTH_CODE_ENDINGS = [*range(14), 99]  # 01 to 12, and 00, 13 or 99 for a year's total
PLAIN_STEPS_BELOW = 10_000  # from here on, an integer may be a spreadsheet's date


@dataclass(frozen=True)
class MappedTimes:
    """The period of each of some texts. The two readings differ only in the hour that autumn repeats."""

    earlier: Ints  # (texts,)
    later: Ints  # (texts,)
    calendar: Calendar  # with its phase set
    rule: str | None  # what had to be inferred to read the texts


def read_periods(
    table: Table, column: int, calendar: Calendar, series: Ints | None, roll_up: bool = False
) -> tuple[Ints, Calendar]:
    """Reads a column of times as `label_periods` does, and refuses a bad one by its row."""
    codes, texts = table.labels(column)
    try:
        return label_periods(table, table.header[column], codes, texts, calendar, series, roll_up)
    except BadTime as error:
        table.refuse(codes == error.position, f"{quoted(texts[error.position])} {error}")


def label_periods(
    table: Table, column: str, codes: Ints, texts: list[str], calendar: Calendar, series: Ints | None, roll_up: bool
) -> tuple[Ints, Calendar]:
    """Returns the period of each row, whose time is `texts[codes]`, and the calendar with its phase set.

    `series` gives each row's series, `(rows,)`. With it, a series' two rows for the hour that autumn repeats are taken
    in order; without it, that hour is refused. `roll_up` is as for `to_periods`. The table gets a note of the span.
    """
    if column in table.utc_columns and (calendar.timezone or calendar.unit != "second"):
        are_plain_dates = all(text.endswith("00:00:00") for text in texts)
        if not are_plain_dates:
            texts = [f"{text}Z" for text in texts]
    times = to_periods(texts, calendar, table.options, roll_up)
    periods = times.earlier[codes]
    if (times.earlier != times.later).any():
        second_rows = _second_rows_of_repeated_hour(times, codes, series)
        periods[second_rows] = times.later[codes[second_rows]]
    table.note(_describe_span(times, roll_up))
    return periods, times.calendar


def _second_rows_of_repeated_hour(times: MappedTimes, codes: Ints, series: Ints | None) -> Ints:
    """Returns the rows that mean the later reading of their time. Each series must have such a time twice."""
    rows = np.flatnonzero((times.earlier != times.later)[codes])
    if len(rows) == 0:
        return rows
    if series is not None:
        pairs = pd.Series(rows).groupby([codes[rows], series[rows]])
        if (pairs.transform("size") == 2).all():
            return rows[pairs.cumcount().to_numpy() == 1]
    raise BadTime(
        int(codes[rows[0]]),
        f"happens twice in `timezone` {times.calendar.timezone}; give one row for each, or add the UTC offset",
    )


def _describe_span(times: MappedTimes, roll_up: bool) -> str:
    ends = np.array([times.earlier.min(), times.later.max()])
    first, last = times.calendar.periods(ends) if roll_up else ends
    rule = f" ({times.rule})" if times.rule else ""
    return f"times {times.calendar.text(first)} to {times.calendar.text(last)}{rule}"


def to_periods(texts: Sequence[str], calendar: Calendar, options: ReadOptions, roll_up: bool = False) -> MappedTimes:
    """Maps a file's distinct times to periods, and raises `BadTime` for one that contradicts the frequency.

    With `roll_up`, times may be finer than the frequency. They are then returned as the calendar's seconds instead of
    periods, because they are summed only once all files are laid over each other.
    """
    stamps = _stamps(texts, calendar, options)
    all_have_offsets = not np.isnan(stamps.offset).any()
    if calendar.unit == "second" and calendar.phase is None and all_have_offsets:
        calendar = replace(calendar, timezone=calendar.timezone or "UTC")
    seconds, later_seconds = _calendar_seconds(stamps, calendar)
    units = calendar.units(seconds)
    calendar = _with_phase(calendar, units, stamps, roll_up)
    if roll_up:
        return MappedTimes(seconds, later_seconds, calendar, stamps.rule)

    periods, units_into_period = np.divmod(units - calendar.start, calendar.step)
    _require_one_time_per_period(texts, seconds, periods, calendar)
    _require_start_or_end(seconds, units_into_period, calendar)
    return MappedTimes(periods, calendar.periods(later_seconds), calendar, stamps.rule)


def _with_phase(calendar: Calendar, units: Ints, stamps: Stamps, roll_up: bool) -> Calendar:
    """Sets where periods start, unless the frequency or earlier data has settled that."""
    if calendar.unit == "second" and (roll_up or (stamps.wall % 60 == 59).all()):
        # These times lie within their periods, or end them as 08:59:59 does. Periods then start on the full hour.
        return calendar.anchored(units - stamps.wall % calendar.step)
    if roll_up and is_weekly(calendar) and np.ptp(units % 7):
        # Times on several weekdays do not show when a week starts, so it starts on Monday.
        return calendar.anchored(units - (units - FIRST_MONDAY) % 7)
    return calendar.anchored(units)


def _require_one_time_per_period(texts: Sequence[str], seconds: Ints, periods: Ints, calendar: Calendar) -> None:
    _, in_time_order = np.unique(seconds, return_index=True)  # one position for each distinct time
    shares_with_next = np.diff(periods[in_time_order]) == 0
    if shares_with_next.any():
        rank = shares_with_next.argmax()
        raise BadTime(
            int(in_time_order[rank + 1]),
            f"contradicts `freq: {calendar.freq}`: {texts[in_time_order[rank]]!r} is in the same period; "
            "to sum them set `history.roll_up`",
        )


def _require_start_or_end(seconds: Ints, units_into_period: Ints, calendar: Calendar) -> None:
    """Refuses a time in the middle of its period, or on a weekend under a frequency of business days.

    A period's last unit may name it only where the frequency fixes the phase, or the unit is a second.
    """
    if calendar.unit == "weekday":
        is_astray = ~np.is_busday((seconds // DAY).astype("datetime64[D]"))
    else:
        is_astray = units_into_period != 0
        if calendar.unit == "second" or not calendar.floating:
            is_astray &= units_into_period != calendar.step - 1
    hint = "; a `freq` such as `QS-FEB` or `YS-JUL` names the first month" if calendar.unit == "month" else ""
    _refuse_first(
        is_astray, f"contradicts `freq: {calendar.freq}`: it is neither the start nor the end of a period{hint}"
    )


def _refuse_first(is_bad: Mask, cause: str) -> None:
    """Raises `BadTime` for the first marked text, if there is one."""
    if is_bad.any():
        raise BadTime(int(is_bad.argmax()), cause)


def _stamps(texts: Sequence[str], calendar: Calendar, options: ReadOptions) -> Stamps:
    """Parses the texts as dates, or as integers if the calendar counts steps."""
    texts, rule = respell_periods(texts, calendar, options)
    if calendar.unit == "step":
        for position, text in enumerate(texts):
            if not STEP.fullmatch(text):
                raise BadTime(position, f"is not a whole number, which `freq: {calendar.freq}` calls for")
        return Stamps(np.array(parse_steps(texts)), np.full(len(texts), np.nan), rule)
    try:
        stamps = parse_stamps(texts, options.dates, options.key("dates"))
        out_of_range = (stamps.wall < EARLIEST) | (stamps.wall > LATEST)
        _refuse_first(out_of_range, "lies outside the years 1700 to 2199; is the year mistyped?")
    except BadTime as error:
        advice = _advice_on_integers(prefixed_steps(texts) or texts)
        if advice:
            raise BadTime(error.position, f"contradicts `freq: {calendar.freq}`; {advice}") from None
        raise
    return replace(stamps, rule=rule or stamps.rule)


def parse_steps(texts: Sequence[str]) -> list[int]:
    """Converts texts that match `STEP`."""
    return [int(float(text)) for text in texts]


def _advice_on_integers(texts: Sequence[str]) -> str | None:
    """Suggests another `freq` for integers that failed as dates.

    Dates with a mistyped one among them must not be taken for steps, so large integers get no such advice.
    """
    if not all(map(STEP.fullmatch, texts)):
        return None
    steps = np.array(parse_steps(texts))
    are_months_and_totals = np.isin(steps % 100, MONTH_CODE_ENDINGS).all() and np.median(steps) > MONTH_CODES_ABOVE
    if are_months_and_totals:
        return None
    code = coded_dates(steps)
    if code:
        return f"if these are {code.description}, set `freq: {code.freq}`, and else mend this one"
    if np.median(steps) < PLAIN_STEPS_BELOW:
        return "integer steps need `freq: 1`, and months or weeks a column `year`"
    return None


def _calendar_seconds(stamps: Stamps, calendar: Calendar) -> tuple[Ints, Ints]:
    """Returns the earlier and the later reading of each stamp. They differ only in the hour that autumn repeats."""
    has_offset = ~np.isnan(stamps.offset)
    utc = stamps.wall - np.nan_to_num(stamps.offset).astype(np.int64)
    zone = calendar.timezone
    if calendar.unit != "second":
        local = _local_seconds(stamps.wall, utc, has_offset, zone)
        return local, local
    if zone is None:
        _refuse_first(has_offset, "has a UTC offset, but other times have none; set `timezone`")
        return utc, utc

    wall = pd.to_datetime(stamps.wall, unit="s")
    as_summer_time = wall.tz_localize(zone, ambiguous=np.full(len(wall), True), nonexistent="NaT")
    as_winter_time = wall.tz_localize(zone, ambiguous=np.full(len(wall), False), nonexistent="NaT")
    _refuse_first(as_summer_time.isna() & ~has_offset, f"does not exist in `timezone` {zone}: the clocks skip it")
    earlier = np.where(has_offset, utc, as_summer_time.as_unit("s").asi8)
    later = np.where(has_offset, utc, as_winter_time.as_unit("s").asi8)
    return earlier, later


def _local_seconds(wall: Ints, utc: Ints, has_offset: Mask, zone: str | None) -> Ints:
    """Moves the times that have a UTC offset to the zone's clock. Without a zone, those must start or end a day."""
    if zone and has_offset.any():
        local = pd.to_datetime(utc, unit="s", utc=True).tz_convert(zone).tz_localize(None)
        return np.where(has_offset, local.as_unit("s").asi8, wall)
    is_within_day = (wall + 1) % DAY > 1  # neither 00:00:00 nor 23:59:59
    _refuse_first(has_offset & is_within_day, "falls on a different day in different zones; set `timezone`")
    return wall


def seconds_of(text: object, calendar: Calendar, options: ReadOptions, what: str, end: bool = False) -> int:
    """Reads one time as the calendar's seconds. `what` names it in an error.

    A month, quarter or year means its first second, or with `end` its last.
    """
    text = str(text).strip()
    try:
        stamps = _stamps([text], calendar, options)
        months = months_spanned(text) if end and calendar.unit != "step" else 0
        if months:
            month_after = stamps.wall.astype("datetime64[s]").astype("datetime64[M]") + months
            stamps = replace(stamps, wall=month_after.astype("datetime64[s]").astype(np.int64) - 1)
        earlier, later = _calendar_seconds(stamps, calendar)
    except BadTime as error:
        raise InputError(f"{what}: {quoted(text)} {error}") from None
    if earlier[0] != later[0]:
        raise InputError(f"{what}: {text!r} happens twice in {calendar.timezone}; add its UTC offset")
    return int(earlier[0])


def period_of(text: object, calendar: Calendar, options: ReadOptions, what: str) -> int:
    """Returns the period in which one time lies."""
    seconds = seconds_of(text, calendar, options, what)
    return int(calendar.periods(np.array([seconds]))[0])


def cutoff_of(text: object, calendar: Calendar, options: ReadOptions, what: str) -> int:
    """Returns the last period that a run as of this time may see."""
    return calendar.last_until(seconds_of(text, calendar, options, what, end=True))
