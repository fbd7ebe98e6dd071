"""Finds the columns that hold the ids, times and values, and joins a time that is spread over several of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.ingest.formats.clocks import are_all_midnight, clock_texts, with_minutes, without_clocks
from flowrec.tasks.ingest.formats.dates import is_date
from flowrec.tasks.ingest.formats.labels import Labels, join_labels
from flowrec.tasks.ingest.formats.margins import SAMPLE_COLUMNS, YEAR, plain_name
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.words import folded
from flowrec.tasks.ingest.formats.year_parts import TimePiece, year_and_parts

# The names by which columns are found if the config gives none, the most preferred first.
TIME_NAMES = ("ds", "timestamp", "date", "datetime", "time", "period", "week", "month", "quarter", "year")
DATE_NAMES = TIME_NAMES[:4]  # The others, such as `year` and `week`, may name only a part of the time.
ID_NAMES = (ID, "path_id", "series", "id")
VALUE_NAMES = ("y", "value")

# A column's role is the part of a time that it holds.
NAMES_BY_ROLE = {
    "year": "year yr yyyy jahr annee an ano anno jaar ar rok fy",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "month": "month mon mth monat mois mes mese maand manad miesiac",
    "week": "week wk kw woche kalenderwoche semaine semana settimana vecka",
    "period": "period periode periodo",
    "day": "day dom doy tag jour dia giorno dag",
    "hour": "hour hr he hourending hourbeginning time clock stunde uhrzeit zeit heure hora ora uur tijd",
    "minute": "minute min minuto minuut",
}
ROLE_BY_NAME = {name: role for role, names in NAMES_BY_ROLE.items() for name in names.split()}
# What may surround such a name once it is `plain_name`.
NAME_AFFIX = re.compile(
    r"""
      ^(iso|cal|calendar|fiscal|fisc|start)                        # ISO week, fiscal_year
    | (of(the)?(year|month|day)|no\.?|nr\.?|num|number|name|id)$   # day of month, Week No., MonthName
    """,
    re.VERBOSE,
)
VERY_WIDE_COLUMNS = 5000  # from this width on, only the first columns are searched for parts of a time
DATE_SAMPLE_ROWS = 20  # in which a column must show a date to count as one of dates


@dataclass(frozen=True)
class Columns:
    """What the config says about a history's columns. A name that is None is looked for among the usual ones."""

    time: str | Sequence[str] | None = None  # several are the parts of one time, from the longest unit to the shortest
    id: str | None = None
    value: str | None = None
    keys: Sequence[str] = ()  # columns that together name a row's series; with them, rows are transactions
    roll_up: bool = False  # whether rows that are finer than the frequency are summed

    @property
    def times(self) -> list[str]:
        """The names in `time`, as a list."""
        return [self.time] if isinstance(self.time, str) else list(self.time or ())


def role_of(header: str) -> str | None:
    """Returns the part of a time that a column's name suggests: "Monat" and "Month No." both give "month"."""
    name = plain_name(folded(header))
    return ROLE_BY_NAME.get(name) or ROLE_BY_NAME.get(NAME_AFFIX.sub("", name))


def find_time(table: Table, columns: Columns) -> int | None:
    """Finds the column of times by the config's first name for it, or by the usual names if it gives none."""
    return table.find(columns.times[0]) if columns.times else table.find(*TIME_NAMES)


def time_column(table: Table, columns: Columns) -> int:
    """Finds the column of times, which must be there. If no name fits, it is the last column of an unnamed index."""
    if columns.time:
        return table.require(columns.times[0], key="history.time")
    index_width = table.first_named_column()
    if table.find(*TIME_NAMES) is None and index_width:
        return index_width - 1
    return table.require(*TIME_NAMES, key="history.time")


def time_parts(table: Table, columns: Columns) -> dict[str, int]:
    """Returns the leftmost column of each role, among those that the config does not use for something else."""
    taken = {plain_name(name) for name in (*columns.keys, columns.id, columns.value) if name}
    names = table.header if len(table.header) < VERY_WIDE_COLUMNS else table.header[:SAMPLE_COLUMNS]
    parts = {}
    for column in reversed(range(len(names))):
        role = role_of(names[column])
        if role and plain_name(names[column]) not in taken:
            parts[role] = column
    return parts


def with_one_time(table: Table, columns: Columns, calendar: Calendar) -> Table:
    """Joins a year with its month, week or quarter, and a date with its hour, into one column.

    That column is named `ds`, or by the config's first name for the time. Any other table is returned as it is.
    """
    parts = time_parts(table, columns)
    main_column = find_time(table, columns)
    if len(columns.times) > 1:
        parts = _configured_parts(table, columns, calendar)
        main_column = parts.get("date", parts.get("year"))

    pieces = _date_pieces(table, parts, main_column, calendar)
    if not pieces:
        return table
    used_columns = [piece.column for piece in pieces]
    labels = [piece.labels for piece in pieces]

    has_hour_column = "hour" in parts and parts["hour"] not in used_columns
    if calendar.unit == "second" and has_hour_column and are_all_midnight(labels[0].texts):
        used_columns += [parts[role] for role in ("hour", "minute") if role in parts]
        labels[0] = without_clocks(labels[0])
        labels.append(_time_of_day(table, parts["hour"], parts.get("minute")))
    if len(used_columns) == 1:
        return table

    table.note(f"times from {quote_some(table.header[column] for column in used_columns)}")
    name = columns.times[0] if columns.time else "ds"
    codes, texts = join_labels(labels)
    return table.with_labels(used_columns[0], name, codes, texts).without(used_columns[1:])


def _configured_parts(table: Table, columns: Columns, calendar: Calendar) -> dict[str, int]:
    """Gives a role to each column that `history.time` lists. The first is the "year", or else the "date".

    Each of the others gets the role that its name suggests, or else the one that its place in the list does.
    """
    first, *others = (table.require(name, key="history.time") for name in columns.times)
    starts_with_year = any(YEAR.fullmatch(text) for text in table.labels(first, required=False).texts)
    if not starts_with_year:
        roles_by_place = ["hour", "minute"]
    elif len(others) == 1:
        roles_by_place = ["period"]
    else:
        roles_by_place = ["month", "day", "hour", "minute"]
    if len(others) > len(roles_by_place) or (not starts_with_year and calendar.unit != "second"):
        raise InputError("`history.time` must be a year and its parts, or for a `freq` below a day a date and its hour")

    parts = {"year" if starts_with_year else "date": first}
    for column, role_by_place in zip(others, roles_by_place, strict=False):
        parts[role_of(table.header[column]) or role_by_place] = column
    return parts


def _date_pieces(table: Table, parts: dict[str, int], main_column: int | None, calendar: Calendar) -> list[TimePiece]:
    """Returns what spells each row's date: one column of dates, or a year and its parts, or nothing."""
    is_year_or_hour = main_column in (parts.get("year"), parts.get("hour"))
    if main_column is not None and not is_year_or_hour and _holds_dates(table, main_column):
        return [TimePiece(main_column, table.labels(main_column, required=False))]
    if "year" in parts and (main_column is None or main_column in parts.values()):
        return year_and_parts(table, parts, calendar)
    return []


def _holds_dates(table: Table, column: int) -> bool:
    return any(is_date(str(cell)) for cell in table.columns[column][:DATE_SAMPLE_ROWS].to_pylist())


def _time_of_day(table: Table, hour_column: int, minute_column: int | None) -> Labels:
    codes, texts = table.labels(hour_column, required=False)
    hours = Labels(codes, clock_texts(table, texts))
    if minute_column is None or not all(text.endswith(":00") for text in hours.texts):
        return hours
    return with_minutes(hours, table.labels(minute_column, required=False))
