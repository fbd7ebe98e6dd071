"""Reads the columns that files of bounds and of constraints share: the two limits, and the time for which they hold."""

from collections.abc import Sequence

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.errors import InputError, did_you_mean
from flowrec.frequencies import CoarserFrequency, find_frequency
from flowrec.tasks.ingest.formats.columns import TIME_NAMES
from flowrec.tasks.ingest.formats.dates import BadTime, months_spanned
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.table import Table, named_columns, quoted
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.times import to_periods

FREQ_NAMES = ("freq", "frequency")
IGNORED_NAMES = ("level", "note", "notes", "comment", "comments", "remark", "remarks")


def read_limits(table: Table, other_columns: list[int | None], allowed_names: str) -> dict[str, Floats]:
    """Returns each row's "lower" and "upper" limit, with NaN for none.

    A column that is neither of these, nor among `other_columns`, nor a remark is refused, because it may be a limit or
    a time under another name. That message lists the `allowed_names`.
    """
    candidates = {"lower": table.find("lower"), "upper": table.find("upper", "capacity")}
    time_column = table.find(*TIME_NAMES)
    limit_columns = {side: column for side, column in candidates.items() if column is not None}
    if not limit_columns:
        table.require("upper")  # raises the usual error for a missing column
    for column in named_columns(table, [*other_columns, *limit_columns.values()]):
        name = table.header[column]
        if name.lower() not in IGNORED_NAMES:
            absent_sides = set(candidates) - set(limit_columns)
            hint = did_you_mean(name, absent_sides) or f"; its columns are {allowed_names}"
            raise InputError(f"{table.name} has a column {name!r}{hint}")
    validity = "for all times" if time_column is None else f"by {table.header[time_column]!r}"
    table.note(f"{' and '.join(limit_columns)} bounds, {validity}")

    stated = read_numbers(table, list(limit_columns.values()), infinite=True)
    limits = dict.fromkeys(candidates, np.full(len(table), np.nan))
    limits.update(zip(limit_columns, stated, strict=True))
    is_impossible = (limits["lower"] > limits["upper"]) | (limits["lower"] == np.inf) | (limits["upper"] == -np.inf)
    if is_impossible.any():
        table.refuse(is_impossible, "no value can lie between this lower and upper bound")
    return limits


def read_limit_periods(
    table: Table, calendar: Calendar, coarser: Sequence[CoarserFrequency], options: ReadOptions
) -> tuple[list[str], Floats]:
    """Returns each row's frequency, and its period at that frequency.

    The frequency is the name of one of `coarser`, or "" for the calendar's. The period is NaN for a row without a time.
    """
    freq_column = table.find(*FREQ_NAMES)
    time_column = table.find(*TIME_NAMES)
    codes: Ints = np.zeros(len(table), int)
    texts = [""]
    if freq_column is not None:
        codes, texts = table.labels(freq_column, required=False)

    names = []
    periods = np.full(len(table), np.nan)
    for code, text in enumerate(texts):
        rows = codes == code
        frequency = find_frequency(list(coarser), text) if text else None
        if text and not frequency and not _is_frequency_of(calendar, text):
            table.refuse(rows, f"the frequency {text!r} is neither `freq` nor among those of `temporal`")
        names.append(frequency.name if frequency else "")
        if time_column is not None:
            periods[rows] = _read_optional_times(table.only(rows), time_column, calendar, frequency, options)
    return [names[code] for code in codes], periods


def _is_frequency_of(calendar: Calendar, text: str) -> bool:
    """Tells whether a text spells the calendar's own frequency, in any of the ways that name a coarser one."""
    return bool(find_frequency([CoarserFrequency(str(calendar.freq), calendar, calendar)], text))


def _read_optional_times(
    table: Table, column: int, calendar: Calendar, coarser: CoarserFrequency | None, options: ReadOptions
) -> Floats:
    """Returns each row's period, at the `coarser` frequency if one is given, and NaN where its cell is empty."""
    codes, texts = table.labels(column, required=False)
    dated_codes = np.flatnonzero([text != "" for text in texts])
    dated_texts = [texts[code] for code in dated_codes]
    periods = np.full(len(texts), np.nan)
    try:
        if dated_texts:
            periods[dated_codes] = _single_periods(dated_texts, calendar, coarser, options)
    except BadTime as error:
        table.refuse(codes == dated_codes[error.position], f"{quoted(dated_texts[error.position])} {error}")
    return periods[codes]


def _single_periods(
    texts: list[str], calendar: Calendar, coarser: CoarserFrequency | None, options: ReadOptions
) -> Ints:
    """Maps each text to the one period that it names. A coarser period may be named by any time in it."""
    target = coarser.calendar if coarser else calendar
    _require_within_one_period(texts, target)
    reading_calendar = _finest_calendar(target) if coarser else calendar
    times = to_periods(texts, reading_calendar, options)
    is_repeated = times.earlier != times.later
    if is_repeated.any():
        raise BadTime(int(is_repeated.argmax()), f"happens twice in {calendar.timezone}; add its UTC offset")
    if coarser:
        return target.periods(reading_calendar.begins(times.earlier))
    return times.earlier


def _require_within_one_period(texts: list[str], calendar: Calendar) -> None:
    """Refuses a time such as `2024-05` under a daily frequency, which would otherwise limit only the first day."""
    if calendar.unit == "step":
        return
    months_per_period = calendar.step if calendar.unit == "month" else 0
    for position, text in enumerate(texts):
        if months_spanned(text) > months_per_period:
            raise BadTime(
                position,
                f"spans several periods of `freq: {calendar.freq}`; give a row for each, "
                "or for their sum name a frequency of `temporal` in a column `freq`",
            )


def _finest_calendar(calendar: Calendar) -> Calendar:
    """Returns a calendar of single steps, seconds or days, which accepts any time within the given one's periods."""
    if calendar.unit == "step":
        return Calendar(1, phase=0)
    return Calendar("s" if calendar.unit == "second" else "D", calendar.timezone, phase=0)
