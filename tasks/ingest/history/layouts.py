"""Tells the layout of a history table, and reads it as entries.

    Long                  A column for each series    A column for each period

    unique_id,ds,y        ds,p1,p2                    unique_id,2024-01,2024-02
    p1,2024-01,5          2024-01,5,7                 p1,5,6
    p2,2024-01,7          2024-02,6,8                 p2,7,8

The first two are read here, and the third in `period_columns`.
"""

import numpy as np
import pandas as pd

from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.cells import ID, sorted_keys
from flowrec.tasks.ingest.formats.columns import ID_NAMES, VALUE_NAMES, Columns, find_time, time_column
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.periods import is_time
from flowrec.tasks.ingest.formats.table import Table, named_columns
from flowrec.tasks.ingest.history.entries import Entries, read_series
from flowrec.tasks.ingest.history.period_columns import find_period_columns, find_time_parts, read_period_columns
from flowrec.tasks.ingest.history.pivots import fill_labels_down, first_label_column, holds_words, without_affixes


def read_entries(table: Table, columns: Columns, calendar: Calendar) -> Entries:
    """Reads the table in the first layout that its header fits."""
    table = without_affixes(table, calendar)
    key_columns = _find_key_columns(table, columns)
    time = find_time(table, columns)
    value = table.find(*_value_names(columns))
    if key_columns and time is not None and value is not None:
        return _read_long(table, columns, key_columns)

    period_columns = None
    if time is not None:
        period_columns = find_time_parts(table, columns, calendar, key_columns, time)
    if period_columns is None and (time is None or _follows_periods(table, time, calendar)):
        period_columns = find_period_columns(table, calendar, key_columns)
    if period_columns is not None:
        return read_period_columns(table, key_columns, period_columns)

    if key_columns:
        return _read_long(table, columns, key_columns)  # it says which column is missing
    if _is_long_with_unknown_id(table, columns):
        table.require(*ID_NAMES, key="history.id")  # this raises
    return _read_series_columns(table, columns)


def _find_key_columns(table: Table, columns: Columns) -> dict[str, int]:
    """Finds the config's group or route columns, or else the column of ids. A wide table may have neither."""
    id_column = table.require(columns.id, key="history.id") if columns.id else table.find(*ID_NAMES)
    if columns.keys:
        return {name: table.require(name, key="network") for name in columns.keys}
    return {} if id_column is None else {ID: id_column}


def _value_names(columns: Columns) -> tuple[str, ...]:
    return (columns.value,) if columns.value else VALUE_NAMES


def _follows_periods(table: Table, column: int, calendar: Calendar) -> bool:
    """Recognises a total that is only named like a column of times, as in `id,Jan 24,Feb 24,Year`."""
    return column > 2 and is_time(table.header[column - 1], calendar)


def _is_long_with_unknown_id(table: Table, columns: Columns) -> bool:
    """Recognises `sku,ds,y`, which must not be read as two series `sku` and `y`. In `ds,x,y`, both are series."""
    if columns.value:
        return True
    return table.find("y") is not None and len(table.header) == 3 and not table.find("x")


def _read_long(table: Table, columns: Columns, key_columns: dict[str, int]) -> Entries:
    """Reads a table that has a row for each entry."""
    time = time_column(table, columns)
    value = table.require(*_value_names(columns), key="history.value")
    label_columns = [*key_columns.values(), time]
    used_columns = [*label_columns, value]
    table.note("long: " + ", ".join(repr(table.header[column]) for column in used_columns))

    row_series = read_series(table, key_columns, required=False)
    time_codes, times = table.labels(time, required=False)
    if "" in times or (row_series.keys == "").any(axis=None):
        table = fill_labels_down(table, sorted(label_columns))
        row_series = read_series(table, key_columns, required=False)
        time_codes, times = table.labels(time, required=False)

    value_problem = ""
    try:
        values = read_numbers(table, [value])[0]
    except InputError as error:
        values = np.full(len(table), np.nan)
        value_problem = str(error)
    return Entries(
        keys=row_series.keys,
        times=times,
        file_order=row_series.file_order,
        series=row_series.series,
        time=time_codes,
        value=values,
        row=np.arange(len(table), dtype=np.int32),
        time_column_name=table.header[time],
        unused_columns=[column for column, name in enumerate(table.header) if name and column not in used_columns],
        value_problem=value_problem,
    )


def _read_series_columns(table: Table, columns: Columns) -> Entries:
    """Reads a table that has a row for each time and a column for each series.

    Columns of words beside the series, such as the names of the weekdays, are left out.
    """
    time = time_column(table, columns) if columns.time else find_time(table, columns)
    if time is None:
        time = first_label_column(table)
    series_columns = named_columns(table, [time])
    time_codes, times = table.labels(time, required=False)

    # If times repeat, or no column has numbers, the words are no mere descriptions. They stay, to be refused.
    text_columns = []
    if len(times) == len(table):
        text_columns = [column for column in series_columns if holds_words(table, column)]
    text_names = []
    if 0 < len(text_columns) < len(series_columns):
        text_names = [table.header[column] for column in text_columns]
        table.omit(f"the text in {quote_some(text_names)} is left out")
        series_columns = [column for column in series_columns if column not in text_columns]
    if not series_columns:
        raise InputError(f"{table.name} has one column only; check {table.options.key('delimiter')}")
    time_name = table.header[time]
    table.note(f"wide, times in {repr(time_name) if time_name else 'an unnamed column'}")

    keys, file_order = sorted_keys(pd.DataFrame({ID: [table.header[column] for column in series_columns]}))
    values = read_numbers(table, series_columns).ravel()  # the entries go column by column
    return Entries(
        keys=keys,
        times=times,
        file_order=file_order,
        series=file_order.repeat(len(table)),
        time=np.tile(time_codes, len(series_columns)),
        value=values,
        row=np.tile(np.arange(len(table), dtype=np.int32), len(series_columns)),
        time_column_name=time_name,
        text_columns=text_names,
    )
