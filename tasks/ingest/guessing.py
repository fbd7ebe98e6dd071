"""Guesses from a history file which columns hold what, how its series group, and its frequency.

`flowrec init --from` writes these guesses into a config for the user to read and mend. Three layouts are told apart: a
column for each period, a column for each series, and a row for each series and time.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from flowrec.arrays import Ints
from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.columns import DATE_NAMES, TIME_NAMES, Columns, time_parts, with_one_time
from flowrec.tasks.ingest.formats.dates import is_date
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.table import LISTED_COLUMNS, Table, read_table
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.words import says_total
from flowrec.tasks.ingest.guessed_names import is_driver_name, is_label_name, value_rank
from flowrec.tasks.ingest.guessed_structure import determines, guess_structure
from flowrec.tasks.ingest.guessed_timing import Timing, guess_timing

MIN_PERIOD_COLUMNS = 3  # with this many dates in its header, a file has a column for each period
DATE_SAMPLE_TEXTS = 50
DATE_SHARE = 0.8  # a column holds dates if more than this share of the sampled texts are dates
SHORT_NUMBER = re.compile(r"[\d.]{1,7}")  # 2013 and 41305 read as dates, but are likelier to be amounts
NUMBER_SAMPLE_TEXTS = 200
LEADING_ZERO = re.compile(r"0\d")  # 007 is an id


@dataclass(frozen=True)
class Guess:
    """What a config for the file should say. The lists name columns, and only one of the last three is filled."""

    freq: str | int
    roll_up: bool  # whether the times are irregular, and are to be summed into days
    periods: int  # from the first time to the last
    last: float | None  # the last time in seconds since 1970, unless the times are integers
    time: str | None = None  # None where the readers find the column by themselves
    value: str | None = None
    other_values: list[str] = field(default_factory=list)  # numbers that could be forecast instead
    regressor_candidates: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    route: list[str] = field(default_factory=list)  # the stops of a path, for `network.columns`
    groups: list[list[str]] = field(default_factory=list)  # for `network.groups`
    series: list[str] = field(default_factory=list)  # if each series has a column, or there is only one


def guess(path: Path) -> Guess:
    """Guesses a config for a history file. Raises `InputError` if it shows no times, no numbers or no series."""
    table = read_table(path, ReadOptions(), DATE_NAMES)
    period_columns = [column for column, name in enumerate(table.header) if is_date(name)]
    if len(period_columns) >= MIN_PERIOD_COLUMNS:
        return _guess_column_per_period(table, period_columns)

    table, time_column, time_name = _find_time(table)
    time_codes, time_texts = table.labels(time_column, required=False)
    timing = guess_timing([text for text in time_texts if is_date(text) or text.isdecimal()])
    timed = _from_timing(timing, time_name)

    time_columns = {time_column, *time_parts(table, Columns()).values()}
    other_columns = [column for column, name in enumerate(table.header) if name and column not in time_columns]
    number_columns = [column for column in other_columns if _holds_numbers(table, column)]
    if not number_columns:
        header = quote_some(table.header, LISTED_COLUMNS)
        raise InputError(f"{table.name} has no column of numbers to forecast: its header has {header}")
    has_row_per_time = len(time_texts) == len(table) and not timing.roll_up
    if has_row_per_time:
        return _guess_column_per_series(timed, [table.header[column] for column in number_columns])
    return _guess_long(timed, table, other_columns, number_columns, time_codes)


def _from_timing(timing: Timing, time_name: str | None = None) -> Guess:
    return Guess(timing.freq, timing.roll_up, timing.periods, timing.last, time_name)


def _guess_column_per_period(table: Table, period_columns: list[int]) -> Guess:
    """Takes the named columns before the first period for those that name the series."""
    timing = guess_timing([table.header[column] for column in period_columns])
    label_columns = [column for column in range(period_columns[0]) if table.header[column]]
    structure = guess_structure(table, label_columns)
    return replace(_from_timing(timing), route=structure.route, groups=structure.groups, unused=structure.unused)


def _guess_column_per_series(timed: Guess, number_names: list[str]) -> Guess:
    """Takes the columns whose names rank best for the series. A total is left out, unless it is the only column."""
    ranks = {name: value_rank(name) for name in number_names if len(number_names) == 1 or not says_total(name)}
    best_rank = min(ranks.values(), default=None)
    series = [name for name, rank in ranks.items() if rank == best_rank]
    unused = [name for name, rank in ranks.items() if rank != best_rank]
    return replace(timed, series=series, unused=unused)


def _guess_long(timed: Guess, table: Table, columns: list[int], number_columns: list[int], time_codes: Ints) -> Guess:
    """Sorts the columns besides the time into the value, regressors, other numbers, and labels of series."""
    value_column = min(number_columns, key=lambda column: value_rank(table.header[column]))
    regressor_candidates = []
    other_values = []
    label_columns = []
    for column in columns:
        name = table.header[column]
        if column == value_column:
            continue
        if is_driver_name(name):
            regressor_candidates.append(name)
        elif column in number_columns and not is_label_name(name):
            other_values.append(name)
        elif not _holds_dates(table, column) and not _depends_only_on_time(table, column, time_codes):
            label_columns.append(column)
    structure = guess_structure(table, label_columns, time_codes, regular_times=not timed.roll_up)
    return replace(
        timed,
        value=table.header[value_column],
        other_values=other_values,
        regressor_candidates=regressor_candidates + structure.regressor_candidates,
        unused=structure.unused,
        route=structure.route,
        groups=structure.groups,
    )


def _depends_only_on_time(table: Table, column: int, time_codes: Ints) -> bool:
    """Tells whether each time has just one label in this column, as with the name of its weekday."""
    return determines(time_codes, table.labels(column, required=False).codes)


def _find_time(table: Table) -> tuple[Table, int, str | None]:
    """Returns the table with its time in one column, that column, and its name if a config must give it."""
    parts = time_parts(table, Columns())
    date_column = _first_column_of_dates(table, besides=set(parts.values()))
    name = None
    if table.find(*DATE_NAMES) is None and date_column is not None:
        name = table.header[date_column] or None
    calendar = _calendar_for_joining(parts, has_dates=date_column is not None)
    table = with_one_time(table, Columns(name), calendar)

    column = table.find(name) if name else table.find(*TIME_NAMES)
    if column is None:
        column = _first_column_of_dates(table, besides=set())
    if column is None:
        raise InputError(
            f"{table.name} has no column of dates: its header has {quote_some(table.header, LISTED_COLUMNS)}"
        )
    if table.header[column] and table.find(*TIME_NAMES) != column:
        name = table.header[column]
    return table, column, name


def _calendar_for_joining(parts: dict[str, int], has_dates: bool) -> Calendar:
    """Chooses a frequency under which `with_one_time` joins these parts of a time. The real one is guessed later."""
    if "hour" in parts and has_dates:
        return Calendar("h")
    if "week" in parts and "month" not in parts:
        return Calendar("W")
    if "quarter" in parts and "month" not in parts:
        return Calendar("QS")
    return Calendar("MS")


def _first_column_of_dates(table: Table, besides: set[int]) -> int | None:
    for column in range(len(table.header)):
        if _holds_dates(table, column) and column not in besides:
            return column
    return None


def _holds_dates(table: Table, column: int) -> bool:
    sample = table.labels(column, required=False).texts[:DATE_SAMPLE_TEXTS]
    are_dates = [is_date(text) and not SHORT_NUMBER.fullmatch(text) for text in sample if text]
    return bool(are_dates and np.mean(are_dates) > DATE_SHARE)


def _holds_numbers(table: Table, column: int) -> bool:
    """Tells whether a column reads as numbers with either decimal mark, has some, and shows no leading zeros."""
    for decimal in ".,":
        with suppress(InputError):
            values = read_numbers(replace(table, options=ReadOptions(decimal=decimal)), [column])
            if np.isnan(values).all():
                return False
            sample = table.labels(column, required=False).texts[:NUMBER_SAMPLE_TEXTS]
            return not any(map(LEADING_ZERO.match, sample))
    return False
