"""Reads one history file as cells: from its table to entries, from their times to periods, and one cell for each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from flowrec.arrays import Ints
from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.cells import Cells, cell_order, equal_or_both_nan, sum_runs
from flowrec.tasks.ingest.formats.columns import DATE_NAMES, ID_NAMES, VALUE_NAMES, Columns, role_of, with_one_time
from flowrec.tasks.ingest.formats.dates import BadTime, is_week, months_spanned, parse_stamps
from flowrec.tasks.ingest.formats.folders import partitions
from flowrec.tasks.ingest.formats.periods import is_weekly
from flowrec.tasks.ingest.formats.table import Table, read_table, with_partitions
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.times import label_periods
from flowrec.tasks.ingest.history.entries import Entries
from flowrec.tasks.ingest.history.layouts import read_entries
from flowrec.tasks.ingest.history.pivots import with_series_down
from flowrec.tasks.ingest.history.time_totals import without_time_totals

PLAIN_ID_NAMES = ID_NAMES[:2]  # unique_id and path_id
TIME_OF_DAY = re.compile(r":|^\d{5}[.,]")  # a clock, or a spreadsheet's day number with a fraction
YEAR_AND_NUMBER = re.compile(r"\d{4}\W?\d\d?")  # 202437, 2024-37
WEEKS_IN_A_LEAP = (51, 52, 53, 54)  # a year of 52 or 53 weeks, give or take the week that was due
MONTH_END_DAYS = 4  # a date with fewer days than this after it, such as the last working day, marks the month's end
MIN_DATED_MONTHS = 3  # fewer dates do not show by which day a file dates its months


@dataclass(frozen=True)
class FileCells:
    """A file's cells, and the entries that they were made of.

    Under `history.roll_up`, the periods of both are still times in seconds. `roll_up` sums them once all files are in.
    """

    cells: Cells
    calendar: Calendar  # with the phase that the data gave it, such as the weekday on which weeks start
    entries: Entries
    entry_periods: Ints  # (entries,)


def open_history(
    path: Path, columns: Columns, options: ReadOptions, calendar: Calendar, regressor_names: Sequence[str] = ()
) -> Table:
    """Reads a history file as a table, and joins a time that is spread over several columns or folders into one.

    A regressor's column is never taken for a part of the time, even if it is named `month` or `hour`.
    """
    configured_names = [name for name in (*columns.times, columns.id, columns.value) if name]
    expected_names = [*configured_names, *columns.keys, *DATE_NAMES, *PLAIN_ID_NAMES, *VALUE_NAMES]
    table = read_table(path, options, expected_names)
    time_names = columns.times[:1] or DATE_NAMES
    if table.find(*time_names) is None or calendar.unit == "second":
        # Folders such as `year=2024/month=02` may have the time, and `hour=7` may have the rest of it.
        time_folders = {key: value for key, value in partitions(path).items() if role_of(key)}
        table = with_partitions(table, time_folders)
    table = with_series_down(table, columns.keys)
    return with_one_time(table, replace(columns, keys=[*columns.keys, *regressor_names]), calendar)


def read_file_cells(table: Table, columns: Columns, calendar: Calendar) -> FileCells:
    """Reads a history table as cells. If both its times and its values have a fault, the error names both."""
    entries = read_entries(table, columns, calendar)
    try:
        entries, periods, calendar = _assign_periods(table, entries, columns, calendar)
    except InputError as error:
        if not entries.value_problem:
            raise
        raise InputError(f"{error}\n{entries.value_problem}") from None
    if entries.value_problem:
        raise InputError(entries.value_problem)
    cells = _to_cells(table, entries, periods, calendar, sum_repeats=bool(columns.keys) or columns.roll_up)
    return FileCells(cells, calendar, entries, periods)


def _assign_periods(
    table: Table, entries: Entries, columns: Columns, calendar: Calendar
) -> tuple[Entries, Ints, Calendar]:
    """Returns the entries that belong to a period, the period of each, and the calendar with its phase set."""
    try:
        entries = without_time_totals(table, entries, calendar)
        _require_no_empty_time(table, entries)
        if not columns.roll_up:
            entries = _without_month_to_date(table, entries, calendar)
        # A series' two entries for the hour that autumn repeats are taken in order. Transactions have no such order.
        are_transactions = columns.keys and not entries.times_in_header
        series = None if are_transactions else entries.series
        periods, calendar = label_periods(
            table, entries.time_column_name, entries.time, entries.times, calendar, series, columns.roll_up
        )
        if is_weekly(calendar) and not columns.roll_up:
            _require_iso_years(entries, periods)
    except BadTime as error:
        cause = f"{entries.times[error.position][:60]!r} {error}"
        if entries.times_in_header:
            raise InputError(f"{table.name}, header: {cause}") from None
        table.refuse(np.unique(entries.row[entries.time == error.position]), cause)
    if calendar.unit == "second":
        _require_times_of_day(table, entries, calendar)
    return entries, periods, calendar


def _require_no_empty_time(table: Table, entries: Entries) -> None:
    if "" in entries.times and not entries.times_in_header:
        rows = entries.row[entries.time == entries.times.index("")]
        table.refuse(rows, f"column {entries.time_column_name!r} is empty")


def _without_month_to_date(table: Table, entries: Entries, calendar: Calendar) -> Entries:
    """Leaves out a last month that was not over, as in `2024-10-31`, `2024-11-30`, `2024-12-20`."""
    if calendar.unit != "month" or len(entries.times) < MIN_DATED_MONTHS:
        return entries
    if any(months_spanned(text) for text in entries.times):  # `2024-12` has no day to go by
        return entries
    try:
        seconds = parse_stamps(entries.times, table.options.dates, "").wall
    except BadTime:  # it is reported when the times become periods
        return entries
    periods = calendar.periods(seconds)
    days_left = (calendar.begins(periods + 1) - seconds) / DAY - 1
    is_at_end = days_left < MONTH_END_DAYS
    last = int(seconds.argmax())
    if is_at_end[last] or not np.delete(is_at_end, last).all() or (periods == periods[last]).sum() > 1:
        return entries
    table.warn(f"{calendar.text(periods[last])} is left out: it is dated {entries.times[last]!r}, before it was over")
    return entries.only(entries.time != last)


def _require_iso_years(entries: Entries, periods: Ints) -> None:
    """Refuses ISO weeks that are written with their calendar year, as in `202452`, `202401`, `202502`.

    Week 1 of 2025 begins in December 2024. Under that year, it would be read as the January before.
    """
    texts = entries.times
    if not all(is_week(text) for text in texts) and not all(YEAR_AND_NUMBER.fullmatch(text) for text in texts):
        return
    time_changes = np.flatnonzero(np.append(True, entries.time[1:] != entries.time[:-1]))
    steps = np.diff(periods[time_changes])
    # Such a week is reached by a leap of a year, and its two neighbours lie two weeks apart.
    leaps = np.flatnonzero(np.isin(np.abs(steps[:-1]), WEEKS_IN_A_LEAP) & (steps[:-1] + steps[1:] == 2))
    if len(leaps):
        stray_entry = time_changes[leaps[0] + 1]
        cause = "stands a year from its neighbours; give ISO weeks their ISO year"
        raise BadTime(int(entries.time[stray_entry]), cause)


def _require_times_of_day(table: Table, entries: Entries, calendar: Calendar) -> None:
    """Refuses bare dates under a frequency below a day. One entry for each series passes: it may be midnight's."""
    if len(entries.value) > len(entries.keys) and not any(TIME_OF_DAY.search(text) for text in entries.times):
        remedy = "if a column has the hour, set `history.time` to both, as in [date, hour]"
        raise InputError(f"{table.name} contradicts `freq: {calendar.freq}`: its times are whole days; {remedy}")


def _to_cells(table: Table, entries: Entries, periods: Ints, calendar: Calendar, sum_repeats: bool) -> Cells:
    """Sorts the entries into cells. Entries for one series and period are summed, or else they must be equal."""
    keys = entries.keys
    order, is_first = cell_order(entries.series, periods, len(keys))
    series = entries.series[order].astype(np.int32, copy=False)
    periods = periods[order]
    values = entries.value[order]
    table.note(f"{len(keys):,} series")
    if is_first.all():
        return Cells(keys, series, periods, values)

    repeat_count = (~is_first).sum()
    if sum_repeats:
        table.note(f"{repeat_count:,} repeated rows summed")
        return Cells(keys, series[is_first], periods[is_first], sum_runs(values, is_first))
    conflicts = np.flatnonzero(~is_first[1:] & ~equal_or_both_nan(values[1:], values[:-1]))
    if len(conflicts):
        earlier = conflicts[0]
        later = earlier + 1
        cell = f"{quote_some(keys.iloc[series[earlier]])} at {calendar.text(periods[earlier])}"
        earlier_row = table.row_numbers[entries.row[order[earlier]]]
        cause = f"{cell} is {values[later]:g} here but {values[earlier]:g} in row {earlier_row}"
        remedy = "keep one, or sum them with `history.roll_up`"
        if calendar.unit == "second" and not calendar.timezone:
            remedy += "; if the clocks went back, set `timezone`"
        table.refuse(int(entries.row[order[later]]), f"{cause}; {remedy}")
    table.note(f"{repeat_count:,} equal repeated rows dropped")
    return Cells(keys, series[is_first], periods[is_first], values[is_first])
