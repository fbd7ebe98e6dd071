"""Reads a history table that has labels on the left, and then a column for each period.

    Whole times across                        A part of the time down, and the rest across

    sku,name,Jan 24,Feb 24,Total              sku,Year,Jan,Feb,…           sku,date,0:00,1:00,…
    007,Lamp,5,6,11                           007,2024,5,6,…               007,2024-01-31,5,6,…

A column that is neither a key nor a period, such as `name` or `Total`, is left out.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.calendar import Calendar
from flowrec.errors import quote_some
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.ingest.formats.clocks import clock_texts
from flowrec.tasks.ingest.formats.columns import ID_NAMES, Columns, time_parts
from flowrec.tasks.ingest.formats.dates import is_date
from flowrec.tasks.ingest.formats.labels import join_labels
from flowrec.tasks.ingest.formats.margins import NUMBERED_PART
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.periods import PREFIXED_STEP, is_time, prefixed_steps
from flowrec.tasks.ingest.formats.table import Table, named_columns
from flowrec.tasks.ingest.formats.words import folded, month_of, says_total
from flowrec.tasks.ingest.history.entries import Entries, read_series
from flowrec.tasks.ingest.history.pivots import fill_labels_down, first_label_column, holds_words, require_one_measure

HOUR = re.compile(r"(he?)?\W*\d\d?(:\d\d.*)?")  # 8, h8, he 08, 08:00-09:00
MIDNIGHT = re.compile(r"[T ]00:00(:00)?$")
SAMPLED_LABELS = 50  # so many of the first column's labels show whether it holds ids or times
MIN_PREFIXED_STEPS = 3  # fewer columns such as `d_1` are not taken for periods
MIN_TIME_PARTS = 2  # so many months or hours must stand across
MIN_TIME_PARTS_WITHOUT_KEYS = 6  # with no key column, a few might be series that are named like months


@dataclass(frozen=True)
class PeriodColumns:
    """The columns that hold a period each."""

    times: dict[int, str]  # by column, from left to right: the text of its time
    time_down: int | None = None  # a column of years or dates, if `times` has only the months or hours within them


def find_period_columns(table: Table, calendar: Calendar, key_columns: dict[str, int]) -> PeriodColumns | None:
    """Finds the columns that are named by a whole time, such as `Jan 24`, or by a step with a prefix, such as `d_7`."""
    headers = _other_headers(table, key_columns)
    if not headers or not (key_columns or _first_column_holds_ids(table, calendar, list(headers.values()))):
        return None
    times = {column: name for column, name in headers.items() if is_time(name, calendar)}
    if len(times) < 2 and (key_columns or calendar.unit == "step"):
        steps = _steps_with_commonest_prefix(headers)
        if steps:
            return PeriodColumns(steps) if len(steps) >= MIN_PREFIXED_STEPS else None
    return PeriodColumns(times) if times else None


def find_time_parts(
    table: Table, columns: Columns, calendar: Calendar, key_columns: dict[str, int], time_down: int
) -> PeriodColumns | None:
    """Finds the months, quarters or weeks across if `time_down` is a column of years, or else the hours across."""
    headers = _other_headers(table, key_columns)
    words = {column: folded(name).rstrip(".") for column, name in headers.items()}
    if time_down == time_parts(table, columns).get("year"):
        part_columns = [column for column, word in words.items() if _is_part_of_year(word, bool(key_columns))]
        texts = [headers[column] for column in part_columns]
    elif key_columns and calendar.unit == "second":
        part_columns = [column for column, word in words.items() if HOUR.fullmatch(word)]
        texts = clock_texts(table, [headers[column] for column in part_columns])
    else:
        return None
    if len(part_columns) < (MIN_TIME_PARTS if key_columns else MIN_TIME_PARTS_WITHOUT_KEYS):
        return None
    return PeriodColumns(dict(zip(part_columns, texts, strict=True)), time_down)


def _other_headers(table: Table, key_columns: dict[str, int]) -> dict[int, str]:
    """Returns the name of each column that has one and is no key."""
    return {column: name for column, name in enumerate(table.header) if name and column not in key_columns.values()}


def _is_part_of_year(word: str, has_keys: bool) -> bool:
    """Accepts a month's name. It accepts `7`, `q3` or `w12` only beside keys, since these could also name series."""
    if has_keys and NUMBERED_PART.fullmatch(word):
        return True
    return word.isalpha() and bool(month_of(word))


def _first_column_holds_ids(table: Table, calendar: Calendar, headers: list[str]) -> bool:
    """Decides which way round a table is that has no key column: whether its series go down and its times across."""
    sampled_headers = [headers[-1], headers[len(headers) // 2]]
    _, labels = table.labels(first_label_column(table), required=False)
    labels = [label for label in labels[:SAMPLED_LABELS] if label]
    time_count = sum(is_time(label, calendar) for label in labels)
    if 2 * time_count >= len(labels):
        # Ids such as 202401 only look like times, if the header has dates that cannot be anything else.
        header_has_dates = any(is_date(name) and not name.isdigit() for name in sampled_headers)
        return header_has_dates and all(label.isdigit() for label in labels)
    if calendar.unit == "step" and prefixed_steps(labels):
        # Labels such as `d_1` are steps, unless the header has plain ones.
        return all(name.isdigit() for name in sampled_headers)
    return True


def _steps_with_commonest_prefix(headers: dict[int, str]) -> dict[int, str]:
    """Picks `d_1`, `d_2` and `d_3` out of a header that also has `id` and `level1`."""
    matches = {column: PREFIXED_STEP.fullmatch(name) for column, name in headers.items()}
    prefixes = {column: match[1] for column, match in matches.items() if match}
    if not prefixes:
        return {}
    commonest = pd.Series(list(prefixes.values()), dtype=object).mode()[0]
    return {column: headers[column] for column, prefix in prefixes.items() if prefix == commonest}


def read_period_columns(table: Table, key_columns: dict[str, int], period_columns: PeriodColumns) -> Entries:
    """Reads an entry for each row and period. With no `key_columns`, the first column of labels has the ids."""
    time_down = period_columns.time_down
    key_columns = key_columns or {ID: _find_id_column(table, period_columns)}
    label_columns = list(key_columns.values())
    if time_down is not None:
        label_columns.append(time_down)
    times_by_column, other_columns = _sort_out_columns(table, period_columns, label_columns)
    value_columns = list(times_by_column)
    _require_distinct_names(table, [min(key_columns.values()), *value_columns])
    key_names = [table.header[column] or "an unnamed column" for column in key_columns.values()]
    table.note(f"wide, a row for each series, named by {quote_some(key_names)}")

    table = fill_labels_down(table, sorted(label_columns))
    row_series = read_series(table, key_columns, required=False)
    descriptions = [column for column in other_columns if column < value_columns[0]]
    if time_down is None and len(row_series.keys) < len(table):  # some series has several rows
        require_one_measure(table, descriptions)

    # The entries go column by column.
    rows = np.tile(np.arange(len(table), dtype=np.int32), len(value_columns))
    time_codes: Ints = np.arange(len(value_columns), dtype=np.int32).repeat(len(table))
    times = list(times_by_column.values())
    if time_down is not None:
        row_codes, years_or_dates = table.labels(time_down, required=False)
        years_or_dates = [MIDNIGHT.sub("", text) for text in years_or_dates]
        time_codes, times = join_labels([(row_codes[rows], years_or_dates), (time_codes, times)])
    values = read_numbers(table, value_columns).ravel()
    return Entries(
        keys=row_series.keys,
        times=times,
        file_order=row_series.file_order,
        series=row_series.series[rows],
        time=time_codes,
        value=values,
        row=rows,
        times_in_header=True,
        unused_columns=descriptions,
    )


def _find_id_column(table: Table, period_columns: PeriodColumns) -> int:
    """Takes the first column of labels before the periods for the ids, whatever it is called."""
    for column in range(first_label_column(table), min(period_columns.times)):
        if column != period_columns.time_down:
            return column
    return table.require(*ID_NAMES, key="history.id")


def _sort_out_columns(
    table: Table, period_columns: PeriodColumns, label_columns: list[int]
) -> tuple[dict[int, str], list[int]]:
    """Returns the time of each column that is read as a period, from left to right, and the columns that are left out.

    A column such as `Mra 2023` is read too. It is then refused as a mistyped time, unless its numbers are a total.
    """
    times = dict(period_columns.times)
    first_period = min(times)
    last_period = max(times)
    other_columns = []
    for column, name in enumerate(table.header):
        if column in times or column in label_columns:
            continue
        if _may_be_a_period(table, column, first_period, last_period):
            times[column] = name
        else:
            other_columns.append(column)
    other_names = [table.header[column] for column in other_columns if table.header[column]]
    if other_names:
        table.note(f"the columns {quote_some(other_names)} are no periods, and are left out")
    return dict(sorted(times.items())), other_columns


def _may_be_a_period(table: Table, column: int, first_period: int, last_period: int) -> bool:
    """Judges a column whose name is no time by its place beside the first and last columns whose names are."""
    name = table.header[column]
    if says_total(name) or holds_words(table, column):
        return False
    if first_period < column < last_period:
        return True
    has_digit = bool(re.search(r"\d", name))
    if column < first_period:  # `Jna 2023` before `Feb 2023`
        return column == first_period - 1 and has_digit and _shape(name) == _shape(table.header[first_period])
    if not name or month_of(folded(name)):
        return True
    return column == last_period + 1 and has_digit  # `Dec 2O24` after `Nov 2024`


def _shape(name: str) -> str:
    """Turns `Feb 2023` into `a 0000`."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d", "0", name))


def _require_distinct_names(table: Table, columns: list[int]) -> None:
    """Refuses a name that comes twice among these columns, and a column that has none after one that has."""
    other_columns = set(range(len(table.header))) - set(columns)
    named_columns(table.without(other_columns), [])
