"""The shapes in which people keep a history, each brought to one list of entries."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats, Ints, Mask
from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.tasks.ingest.formats.cells import ID, sorted_keys
from flowrec.tasks.ingest.formats.columns import (
    ID_NAMES,
    VALUE_NAMES,
    Columns,
    clock_texts,
    find_time,
    joined,
    time_column,
    time_parts,
)
from flowrec.tasks.ingest.formats.dates import is_date
from flowrec.tasks.ingest.formats.margins import COUNTED
from flowrec.tasks.ingest.formats.numbers import EMPTY, read_numbers
from flowrec.tasks.ingest.formats.periods import PREFIXED, is_time, prefixed_steps
from flowrec.tasks.ingest.formats.table import Table, is_text, named_columns
from flowrec.tasks.ingest.formats.words import folded, month_of, says_total
from flowrec.tasks.ingest.history.pivots import filled_down, require_one_measure, without_affixes


@dataclass(frozen=True)
class Entries:
    """One for each cell of the file that holds a value."""

    keys: pd.DataFrame
    series: Ints
    time: Ints  # a place among `times`
    times: list[str]  # in the file's order
    value: Floats
    row: Ints  # of the table
    order: Ints  # the series, as they first appear
    in_header: bool = False  # whether the times are
    time_name: str = ""
    spare: list[int] = field(default_factory=list)  # the columns that were not used
    problem: str = ""  # with the values, kept so that it is reported together with any of the times
    remarks: Sequence[str] = ()  # columns of words, where series were expected

    def only(self, kept: Mask) -> "Entries":
        seen, used = (
            np.bincount(one[kept], minlength=len(of)) > 0
            for one, of in ((self.series, self.keys), (self.time, self.times))
        )
        number = (seen.cumsum() - 1).astype(np.int32)
        return replace(
            self,
            keys=self.keys[seen].reset_index(drop=True),
            series=number[self.series[kept]],
            time=(used.cumsum() - 1)[self.time[kept]],
            times=[text for text, stays in zip(self.times, used, strict=True) if stays],
            value=self.value[kept],
            row=self.row[kept],
            order=number[self.order[seen[self.order]]],
        )


def read_entries(table: Table, columns: Columns, calendar: Calendar) -> Entries:
    table = without_affixes(table, calendar)
    ids = table.require(columns.id, key="history.id") if columns.id else table.find(*ID_NAMES)
    keys = {name: table.require(name, key="network") for name in columns.keys} or ({} if ids is None else {ID: ids})
    time, value = find_time(table, columns), table.find(*([columns.value] if columns.value else VALUE_NAMES))
    if keys and time is not None and value is not None:
        return _long(table, columns, keys)
    if time is not None and (across := _within(table, columns, calendar, keys)):
        return _across(table, keys, *across)
    late = time is not None and time > 2 and is_time(table.header[time - 1], calendar)  # a total that is named `Year`
    if (time is None or late) and (periods := _period_columns(table, calendar, keys)):
        return _across(table, keys, periods)
    if keys:
        return _long(table, columns, keys)
    if columns.value or (table.find("y") is not None and len(table.header) == 3 and not table.find("x")):
        table.require(*ID_NAMES, key="history.id")
    return _down(table, columns)


def read_series(table: Table, keys: dict[str, int], required: bool = True) -> tuple[pd.DataFrame, Ints, Ints]:
    """The distinct keys in order, each row's series, and the series as they first appear."""
    found, series = pd.DataFrame(index=[0]), np.zeros(len(table), dtype=np.int64)
    for name, column in keys.items():
        codes, labels = table.labels(column, required)
        series, pairs = pd.factorize(series * len(labels) + codes)
        limits.require_within(len(pairs), limits.SERIES, f"series in {table.name}")
        found = found.iloc[pairs // len(labels)].copy()
        found[name] = np.array(labels, dtype=object)[pairs % len(labels)]
    found, order = sorted_keys(found)
    return found, order[series], order


def _long(table: Table, columns: Columns, keys: dict[str, int]) -> Entries:
    time = time_column(table, columns)
    value = table.require(*([columns.value] if columns.value else VALUE_NAMES), key="history.value")
    used = [*keys.values(), time, value]
    table.note("long: " + ", ".join(repr(table.header[k]) for k in used))
    names, series, order = read_series(table, keys, False)
    codes, times = table.labels(time, False)
    if "" in times or (names == "").any(axis=None):
        table = filled_down(table, sorted(used[:-1]))
        (names, series, order), (codes, times) = read_series(table, keys, False), table.labels(time, False)
    spare = [k for k, name in enumerate(table.header) if name and k not in used]
    rows, problem = np.arange(len(table), dtype=np.int32), ""
    try:
        values = read_numbers(table, [value])[0]
    except InputError as error:
        values, problem = np.full(len(table), np.nan), str(error)
    return Entries(names, series, codes, times, values, rows, order, False, table.header[time], spare, problem)


def _down(table: Table, columns: Columns) -> Entries:
    """A column for each series."""
    unnamed = next((k for k, cell in enumerate(table.header) if cell), 0)
    time = time_column(table, columns) if columns.time else find_time(table, columns)
    time = max(unnamed - 1, 0) if time is None else time
    others, (codes, times) = named_columns(table, [time]), table.labels(time, False)
    remarks = [k for k in others if len(times) == len(table) and _holds_words(table, k)]
    if names := [table.header[k] for k in remarks if len(remarks) < len(others)]:
        table.omit(f"the text in {some(names)} is left out")
        others = [k for k in others if k not in remarks]
    if not others:
        raise InputError(f"{table.name} has one column only; check {table.options.key('delimiter')}")
    table.note(f"wide, times in {repr(table.header[time]) if table.header[time] else 'an unnamed column'}")
    keys, order = sorted_keys(pd.DataFrame({ID: [table.header[k] for k in others]}))
    codes, rows = (np.tile(one, len(others)) for one in (codes, np.arange(len(table), dtype=np.int32)))
    values = read_numbers(table, others).ravel()
    return Entries(
        keys, order.repeat(len(table)), codes, times, values, rows, order, False, table.header[time], remarks=names
    )


def _holds_words(table: Table, column: int) -> bool:
    first = table.columns[column][0].as_py()
    if not is_text(table.columns[column]) or re.search(r"\d", first or ""):
        return False
    words = [text for text in table.labels(column, False)[1] if text.lower() not in EMPTY and text[0] not in "#-"]
    return bool(words) and not any(re.match(r"(?i)\W*(\d|inf)", text) for text in words)


def _period_columns(table: Table, calendar: Calendar, keys: dict[str, int]) -> list[int]:
    """The columns that are named by a time. Without `keys`, none if it is rather the first column that holds times."""
    free = [k for k, name in enumerate(table.header) if name and k not in keys.values()]
    steps = [one[1] if (one := PREFIXED.fullmatch(table.header[k])) else None for k in free]
    prefix = pd.Series(steps, dtype=object).mode()
    if (
        not keys
        and free
        and not _is_id_column(table, calendar, table.header[free[-1]], table.header[free[len(free) // 2]])
    ):
        return []
    found = [k for k in free if is_time(table.header[k], calendar)]
    if len(found) < 2 and len(prefix) and (keys or calendar.unit == "step"):
        found = [k for k, own in zip(free, steps, strict=True) if own == prefix[0]]
        return found if len(found) > 2 else []
    return found


def _is_id_column(table: Table, calendar: Calendar, *headers: str) -> bool:
    unnamed = next((k for k, cell in enumerate(table.header) if cell), 0)
    labels = [text for text in table.labels(max(unnamed - 1, 0), False)[1][:50] if text]
    if 2 * sum(is_time(text, calendar) for text in labels) < len(labels):
        return calendar.unit != "step" or not prefixed_steps(labels) or all(map(str.isdigit, headers))
    return all(map(str.isdigit, labels)) and any(is_date(text) and not text.isdigit() for text in headers)


def _within(
    table: Table, columns: Columns, calendar: Calendar, keys: dict[str, int]
) -> tuple[list[int], int, list[str]] | None:
    """A column of years with the months across, or one of dates with the hours across."""
    time, free = (
        find_time(table, columns),
        [k for k, name in enumerate(table.header) if name and k not in keys.values()],
    )
    names = {k: folded(table.header[k]).rstrip(".") for k in free}
    if time is not None and time == time_parts(table, columns).get("year"):
        found = [
            k for k, name in names.items() if (COUNTED.fullmatch(name) and keys) or (name.isalpha() and month_of(name))
        ]
        texts = [table.header[k] for k in found]
    elif time is not None and keys and calendar.unit == "second":
        found = [k for k, name in names.items() if re.fullmatch(r"(he?)?\W*\d\d?(:\d\d.*)?", name)]
        texts = clock_texts(table, [table.header[k] for k in found])
    else:
        return None
    return (found, time, texts) if len(found) > (1 if keys else 5) else None


def _across(
    table: Table, keys: dict[str, int], periods: list[int], outer: int | None = None, texts: Sequence[str] = ()
) -> Entries:
    """Labels, and then a column for each period. What is neither is a description or a total."""
    if not keys:
        unnamed = next((k for k, cell in enumerate(table.header) if cell), 0)
        first = [k for k in range(max(unnamed - 1, 0), periods[0]) if k != outer]
        if not first:
            table.require(*ID_NAMES, key="history.id")
        keys = {ID: first[0]}
    named = dict(zip(periods, texts or [table.header[k] for k in periods], strict=True))
    spare = [k for k in range(len(table.header)) if k not in named and k not in (*keys.values(), outer)]
    for k in [k for k in spare if _may_be_a_period(table, k, periods)]:
        named[k] = table.header[k]
        spare.remove(k)
    if left := [table.header[k] for k in spare if table.header[k]]:
        table.note(f"the columns {some(left)} are no periods, and are left out")
    periods = sorted(named)
    named_columns(table.without(set(range(len(table.header))) - {*periods, min(keys.values())}), [])
    table.note(
        f"wide, a row for each series, named by {some(table.header[k] or 'an unnamed column' for k in keys.values())}"
    )
    table = filled_down(table, sorted([*keys.values(), *([] if outer is None else [outer])]))
    names, series, order = read_series(table, keys, False)
    if outer is None and len(names) < len(table):
        require_one_measure(table, [k for k in spare if k < periods[0]])
    rows = np.tile(np.arange(len(table), dtype=np.int32), len(periods))
    codes: Ints = np.arange(len(periods), dtype=np.int32).repeat(len(table))
    times = [named[k] for k in periods]
    if outer is not None:
        own, labels = table.labels(outer, False)
        codes, times = joined([(own[rows], [re.sub(r"[T ]00:00(:00)?$", "", text) for text in labels]), (codes, times)])
    values = read_numbers(table, periods).ravel()
    return Entries(
        names, series[rows], codes, times, values, rows, order, True, "", [k for k in spare if k < periods[0]]
    )


def _may_be_a_period(table: Table, column: int, periods: list[int]) -> bool:
    """Then it is a mistyped one, unless its numbers show it to be a total."""
    name = table.header[column]
    if says_total(name) or _holds_words(table, column):
        return False
    if periods[0] < column < periods[-1]:
        return True
    if column < periods[0]:
        return column == periods[0] - 1 and _shape(name) == _shape(table.header[periods[0]]) != ""
    return not name or bool(month_of(folded(name))) or (bool(re.search(r"\d", name)) and column == periods[-1] + 1)


def _shape(name: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d", "0", name)) if re.search(r"\d", name) else ""
