"""Which columns hold the ids, times and values. A time that is spread over several becomes one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.ingest.formats.dates import CLOCK, is_date
from flowrec.tasks.ingest.formats.margins import YEAR, plain
from flowrec.tasks.ingest.formats.periods import is_weekly
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.words import folded

TIME_NAMES = ("ds", "timestamp", "date", "datetime", "time", "period", "week", "month", "quarter", "year")
ID_NAMES = (ID, "path_id", "series", "id")
VALUE_NAMES = ("y", "value")
PARTS = {
    "year": "year yr yyyy jahr annee an ano anno jaar ar rok fy",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "month": "month mon mth monat mois mes mese maand manad miesiac",
    "week": "week wk kw woche kalenderwoche semaine semana settimana vecka",
    "period": "period periode periodo",
    "day": "day dom doy tag jour dia giorno dag",
    "hour": "hour hr he hourending hourbeginning time clock stunde uhrzeit zeit heure hora ora uur tijd",
    "minute": "minute min minuto minuut",
}
ROLES = {name: role for role, names in PARTS.items() for name in names.split()}
DECORATION = re.compile(
    r"^(iso|cal|calendar|fiscal|fisc|start)|(of(the)?(year|month|day)|no\.?|nr\.?|num|number|name|id)$"
)


@dataclass(frozen=True)
class Columns:
    """With `keys`, rows are transactions that name their own series."""

    time: str | Sequence[str] | None = None
    id: str | None = None
    value: str | None = None
    keys: Sequence[str] = ()
    roll_up: bool = False

    @property
    def times(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else list(self.time or ())


def role_of(header: str) -> str | None:
    name = plain(folded(header))
    return ROLES.get(name) or ROLES.get(DECORATION.sub("", name))


def find_time(table: Table, columns: Columns) -> int | None:
    return table.find(*columns.times[:1] or TIME_NAMES)


def time_column(table: Table, columns: Columns) -> int:
    if columns.time:
        return table.require(columns.times[0], key="history.time")
    # After an index column, the times may lack a name too.
    unnamed = next((k for k, cell in enumerate(table.header) if cell), 0)
    found = table.find(*TIME_NAMES)
    return unnamed - 1 if found is None and unnamed else table.require(*TIME_NAMES, key="history.time")


def time_parts(table: Table, columns: Columns) -> dict[str, int]:
    """The columns that are named like a part of a time, and are not used for anything else."""
    taken = {plain(name) for name in (*columns.keys, columns.id, columns.value) if name}
    roles = [(role_of(name), k) for k, name in enumerate(table.header) if len(table.header) < 5000 or k < 50]
    return {role: k for role, k in roles[::-1] if role and plain(table.header[k]) not in taken}


def with_one_time(table: Table, columns: Columns, calendar: Calendar) -> Table:
    """Joins a year with its month, week or quarter, and a date with its hour."""
    parts, main = time_parts(table, columns), find_time(table, columns)
    if len(columns.times) > 1:
        parts = _named_parts(table, columns, calendar)
        main = parts.get("date", parts.get("year"))
    used: list[int] = []
    dated = main is not None and main not in (parts.get("year"), parts.get("hour")) and _holds_dates(table, main)
    if "year" in parts and not dated and (main is None or main in parts.values()):
        used, forms = _within_year(table, parts, calendar)
    if not used and main is not None and dated:
        used, forms = [main], [table.labels(main, False)]
    if not used:
        return table
    if calendar.unit == "second" and parts.get("hour", used[0]) not in used and _all_midnight(forms[0][1]):
        used += [parts[role] for role in ("hour", "minute") if role in parts]
        forms = [(forms[0][0], [CLOCK.sub("", text.lower()) for text in forms[0][1]]), *forms[1:]]
        forms.append(_clocks(table, parts["hour"], parts.get("minute")))
    if len(used) < 2:
        return table
    table.note(f"times from {some(table.header[k] for k in used)}")
    codes, labels = joined(forms)
    table = table.with_labels(used[0], columns.times[0] if columns.time else "ds", codes, labels)
    return table.without(used[1:])


def joined(forms: Sequence[tuple[Ints, Sequence[str]]]) -> tuple[Ints, list[str]]:
    codes, labels = forms[0][0].astype(np.int64), list(forms[0][1])
    for own, texts in forms[1:]:
        codes, pairs = pd.factorize(codes * len(texts) + own)
        labels = [f"{labels[pair // len(texts)]} {texts[pair % len(texts)]}".strip() for pair in pairs]
    return codes, labels


def _named_parts(table: Table, columns: Columns, calendar: Calendar) -> dict[str, int]:
    """`history.time` lists them from the longest unit to the shortest."""
    first, *rest = (table.require(name, key="history.time") for name in columns.times)
    yearly = sum(bool(YEAR.fullmatch(text)) for text in table.labels(first, False)[1]) > 0
    usual = ["month", "day", "hour", "minute"] if len(rest) > 1 else ["period"]
    roles = usual if yearly else ["hour", "minute"]
    if len(rest) > len(roles) or (not yearly and calendar.unit != "second"):
        raise InputError("`history.time` must be a year and its parts, or for a `freq` below a day a date and its hour")
    named = {role_of(table.header[k]) or role: k for k, role in zip(rest, roles, strict=False)}
    return {"year" if yearly else "date": first} | named


def _holds_dates(table: Table, column: int) -> bool:
    return any(is_date(str(text)) for text in table.columns[column][:20].to_pylist())


def _all_midnight(texts: Sequence[str]) -> bool:
    return not any((clock := CLOCK.search(text.lower())) and int(clock[1]) + int(clock[2]) for text in texts)


def _within_year(
    table: Table, parts: dict[str, int], calendar: Calendar
) -> tuple[list[int], list[tuple[Ints, list[str]]]]:
    """The columns that spell the date, and their texts. None if the year stands alone, or steps run on across years."""
    quarterly = calendar.unit == "month" and calendar.step % 3 == 0
    preferred = "week" if is_weekly(calendar) else "quarter" if quarterly else "month"
    roles = [role for role in (preferred, "month", "week", "quarter", "period", "day") if role in parts][:1]
    roles = ["month", "day"] if {"month", "day"} <= set(parts) else roles
    years, names = table.labels(parts["year"], False)
    if (
        "" in names and names[years[0]] and not pd.Index(years[years != names.index("")]).has_duplicates
    ):  # on its first row only
        years = years[np.maximum.accumulate(np.where(years == names.index(""), 0, np.arange(len(years))))]
    if not roles or not any(YEAR.fullmatch(name) or re.fullmatch(r"\d\d", name) for name in names):
        return [], []
    used, forms = [parts[role] for role in ("year", *roles)], [table.labels(parts[role], False) for role in roles]
    if calendar.unit == "step":
        _require_running(table, used[:2], (years, names), forms[0])
        return [], []
    role = roles[0] if roles[0] != "period" else "day" if calendar.unit == "day" and calendar.step == 1 else preferred
    fiscal = any(re.match("fy|fisc", plain(table.header[k])) for k in used) or names[0].lower().startswith("fy")
    form = {"week": "W{:02}", "quarter": "Q{}", "day": "{:03}"}.get(role, "P{}" if fiscal else "{:02}")
    forms[0] = forms[0][0], [form.format(int(text)) if text.isdecimal() else text for text in forms[0][1]]
    short = [f"20{name}" if re.fullmatch(r"\d\d", name) else name for name in names]
    return used, [(years, [f"FY{name}" if fiscal and name[:1].isdigit() else name for name in short]), *forms]


def _require_running(
    table: Table, used: list[int], years: tuple[Ints, list[str]], steps: tuple[Ints, list[str]]
) -> None:
    year, step = (pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy()[codes] for codes, texts in (years, steps))
    spans = pd.Series(step).groupby(year).agg(["min", "max"])
    if (spans["min"].to_numpy()[1:] < spans["max"].to_numpy()[:-1]).any():
        raise InputError(
            f"{table.name}: {table.header[used[1]]!r} starts anew with each year in {table.header[used[0]]!r}, so it "
            "counts no steps; set `freq` to MS, W or QS, and both columns are read"
        )


def _clocks(table: Table, hour: int, minute: int | None) -> tuple[Ints, list[str]]:
    codes, texts = table.labels(hour, False)
    texts = clock_texts(table, texts)
    if minute is None or not all(text.endswith(":00") for text in texts):
        return codes, texts
    codes, texts = joined([(codes, [text[:-3] for text in texts]), table.labels(minute, False)])
    return codes, [re.sub(r" (\d\d?)$", lambda found: f":{found[1].zfill(2)}", text) for text in texts]


def clock_texts(table: Table, texts: Sequence[str]) -> list[str]:
    """From `8`, `8 pm`, `0830` or `08:00-09:00`. Hours that run from 1 to 24 are named by their end."""
    texts = [
        re.sub(r"^(1899|1900)-\d\d-\d\d[t ]|^(he|h)\W*(?=\d)|\s*(h|uhr)$|\s*[-\u2013]\s*\d.*", "", t.lower())
        for t in texts
    ]
    numbers = {int(text) for text in texts if text.isdecimal()}
    if numbers and max(numbers) >= 10_000:
        return [f"{int(text) // 10_000}:{int(text) // 100 % 100:02}" if text.isdecimal() else text for text in texts]
    if numbers and max(numbers) >= 100:
        return [f"{int(text) // 100}:{int(text) % 100:02}" if text.isdecimal() else text for text in texts]
    ending = 24 in numbers and 0 not in numbers
    if ending:
        table.note("hours 1 to 24, each named by its end")
    elif numbers and min(numbers) == 1:
        table.warn("the hours start at 1 and never reach 24, and are taken to be named by their start")
    return [f"{int(t) - ending}:00" if t.isdecimal() else re.sub(r"^(\d\d?)\s*([ap])", r"\1:00 \2", t) for t in texts]
