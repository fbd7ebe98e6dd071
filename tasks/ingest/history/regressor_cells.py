"""Columns of regressors as cells: by time, and by series, by group columns, or for all."""

import re

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats
from flowrec.calendar import Calendar
from flowrec.errors import some
from flowrec.tasks.ingest.formats.cells import EVERY, Cells
from flowrec.tasks.ingest.formats.numbers import EMPTY, read_numbers
from flowrec.tasks.ingest.formats.table import Table, is_text
from flowrec.tasks.ingest.formats.times import read_periods
from flowrec.tasks.ingest.history.layouts import read_series

FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
MOST_CATEGORIES = 1_000


def read_regressor(
    table: Table,
    column: int,
    keys: dict[str, int],
    time: int,
    calendar: Calendar,
    categories: list[str] | None,
    average: bool,
    roll_up: bool,
) -> tuple[Cells, list[str] | None]:
    """A category is stored as its place in the list, which is returned with any new ones at its end.

    With `average`, rows for the same series and period give their mean, or their commonest category.
    """
    names, series = read_series(table, keys)[:2] if keys else (pd.DataFrame({EVERY: [""]}), np.zeros(len(table), int))
    period = read_periods(table, time, calendar, None if average and keys else series, roll_up)[0]
    values, categories = _values(table, column, categories)
    frame = pd.DataFrame({"period": calendar.periods(period) if roll_up else period, "series": series, "value": values})
    cell = ["period", "series"]
    if not average:
        told = frame.dropna().drop_duplicates()
        for row in told.index[told.duplicated(cell)][:1]:
            cause = f"{table.header[column]!r} has another value in an earlier row for the same time"
            table.refuse(row, f"{cause}; keep one, or add the column that tells them apart")
    if categories is None:
        found = frame.groupby(cell, as_index=False).mean()
    else:
        counts = frame.value_counts(sort=False).sort_values(kind="stable").reset_index()
        found = counts.drop_duplicates(cell, keep="last").sort_values(cell)
    kind = "numbers" if categories is None else f"{len(categories):,} categories"
    table.note(f"regressor {table.header[column]!r}: {kind}, {f'by {some(keys)}' if keys else 'for all series'}")
    return Cells(names, *(found[name].to_numpy() for name in ("series", "period", "value"))), categories


def _values(table: Table, column: int, categories: list[str] | None) -> tuple[Floats, list[str] | None]:
    if categories is None and not is_text(table.columns[column]):
        return read_numbers(table, [column])[0], None
    codes, labels = table.labels(column, required=False)
    words = [label.lower() for label in labels if label.lower() not in EMPTY]
    if categories is None and words and all(word in FLAGS for word in words):
        return np.array([FLAGS.get(label.lower(), np.nan) for label in labels])[codes], None
    # Among numbers, a word is a mistake and no category.
    if categories is None and 2 * sum(
        bool(re.match(r"[-+(\u2212$€£]*[.,]?\d[^a-df-z]*$", word)) for word in words
    ) >= len(words):
        return read_numbers(table, [column])[0], None
    places = {label: k for k, label in enumerate(dict.fromkeys([*(categories or ()), *sorted(labels)]))}
    limits.require_within(len(places), MOST_CATEGORIES, f"categories of {table.header[column]!r} in {table.name}")
    return np.array([places[label] for label in labels], dtype=float)[codes], list(places)
