"""Respells a column of years and a column of months, weeks, quarters or days, so that together they read as a time.

Year 2024 and week 5 become "2024" and "W05". The caller joins these to "2024 W05".
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.labels import Labels
from flowrec.tasks.ingest.formats.margins import YEAR, plain_name
from flowrec.tasks.ingest.formats.periods import is_quarterly, is_weekly
from flowrec.tasks.ingest.formats.table import Table

SHORT_YEAR = re.compile(r"\d\d")
NUMBER_FORMATS = {"quarter": "Q{}", "month": "{:02}", "week": "W{:02}", "day": "{:03}"}  # a day of the year
FISCAL_MONTH_FORMAT = "P{}"


class TimePiece(NamedTuple):
    """A column that spells a part of each row's time, and its texts as they are to be joined."""

    column: int
    labels: Labels


def year_and_parts(table: Table, parts: dict[str, int], calendar: Calendar) -> list[TimePiece]:
    """Returns the year, and then the columns that place a row in it. `parts` gives the columns by role.

    The list is empty if the year stands alone, if its column holds no years, or if the calendar counts steps.
    """
    roles = _roles_within_year(parts, calendar)
    years = _filled_down(table.labels(parts["year"], required=False))
    holds_years = any(YEAR.fullmatch(text) or SHORT_YEAR.fullmatch(text) for text in years.texts)
    if not roles or not holds_years:
        return []
    year = TimePiece(parts["year"], years)
    part, *finer_parts = [TimePiece(parts[role], table.labels(parts[role], required=False)) for role in roles]
    if calendar.unit == "step":
        _require_steps_across_years(table, year, part)
        return []

    names = [plain_name(table.header[piece.column]) for piece in (year, part, *finer_parts)]
    is_fiscal = any(name.startswith(("fy", "fisc")) for name in names) or years.texts[0].lower().startswith("fy")
    number_format = _number_format(roles[0], calendar, is_fiscal)
    year_texts = [_spell_year(text, is_fiscal) for text in years.texts]
    part_texts = [number_format.format(int(text)) if text.isdecimal() else text for text in part.labels.texts]
    return [
        TimePiece(year.column, Labels(years.codes, year_texts)),
        TimePiece(part.column, Labels(part.labels.codes, part_texts)),
        *finer_parts,
    ]


def _roles_within_year(parts: dict[str, int], calendar: Calendar) -> list[str]:
    """Chooses a month with its day, or else one part, preferably the one that suits the frequency."""
    if "month" in parts and "day" in parts:
        return ["month", "day"]
    for role in (_role_for_frequency(calendar), "month", "week", "quarter", "period", "day"):
        if role in parts:
            return [role]
    return []


def _role_for_frequency(calendar: Calendar) -> str:
    if is_weekly(calendar):
        return "week"
    return "quarter" if is_quarterly(calendar) else "month"


def _number_format(role: str, calendar: Calendar, is_fiscal: bool) -> str:
    """Says how to write the number of a part. What a column named "period" counts depends on the frequency."""
    if role == "period":
        is_daily = calendar.unit == "day" and calendar.step == 1
        role = "day" if is_daily else _role_for_frequency(calendar)
    return FISCAL_MONTH_FORMAT if is_fiscal and role == "month" else NUMBER_FORMATS[role]


def _spell_year(text: str, is_fiscal: bool) -> str:
    if SHORT_YEAR.fullmatch(text):
        text = f"20{text}"
    return f"FY{text}" if is_fiscal and text[:1].isdigit() else text


def _filled_down(years: Labels) -> Labels:
    """Repeats each year in the empty cells below it, if each stands only once, and one of them in the first row."""
    if "" not in years.texts:
        return years
    is_empty = years.codes == years.texts.index("")
    if is_empty[0] or pd.Index(years.codes[~is_empty]).has_duplicates:
        return years
    last_filled_row = np.maximum.accumulate(np.where(is_empty, 0, np.arange(len(is_empty))))
    return Labels(years.codes[last_filled_row], years.texts)


def _require_steps_across_years(table: Table, year: TimePiece, step: TimePiece) -> None:
    """Refuses a column that was to count steps, but starts again in a later year."""
    ranges = pd.Series(_as_numbers(step.labels)).groupby(_as_numbers(year.labels)).agg(["min", "max"])
    if (ranges["min"].to_numpy()[1:] < ranges["max"].to_numpy()[:-1]).any():
        raise InputError(
            f"{table.name}: {table.header[step.column]!r} starts anew with each year in "
            f"{table.header[year.column]!r}, so it counts no steps; "
            "set `freq` to MS, W or QS, and both columns are read"
        )


def _as_numbers(labels: Labels) -> Floats:
    """Returns each row's number, or NaN where its text is none."""
    return pd.to_numeric(pd.Series(labels.texts), errors="coerce").to_numpy()[labels.codes]
