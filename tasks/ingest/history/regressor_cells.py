"""Reads one column of a regressor as cells.

    ds,unique_id,price       ds,region,promotion       ds,temperature
    by series                by a group column         for all series

A regressor holds numbers, flags such as `yes` and `no`, which become 1 and 0, or categories such as `flyer` and `TV`.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats
from flowrec.calendar import Calendar
from flowrec.errors import quote_some
from flowrec.tasks.ingest.formats.cells import ALL_SERIES, Cells
from flowrec.tasks.ingest.formats.grid import is_text
from flowrec.tasks.ingest.formats.numbers import EMPTY_TEXTS, read_numbers
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.times import read_periods
from flowrec.tasks.ingest.history.entries import read_series

FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
LIKE_A_NUMBER = re.compile(
    r"[-+(\u2212$€£]*[.,]?\d[^a-df-z]*$"
)  # in lower case: `-1,5`, `($3)`, `1e5`, but not `2for1`
MAX_CATEGORIES = 1_000
CELL = ["period", "series"]


class RegressorLayout(NamedTuple):
    """How a table gives its regressors."""

    key_columns: dict[str, int]  # empty if they hold for all series
    time_column: int
    roll_up: bool  # the times are finer than the periods
    averages: bool  # a series and period may have rows that differ, and gets their mean or their commonest category


def read_regressor(
    table: Table, column: int, layout: RegressorLayout, calendar: Calendar, categories: list[str] | None
) -> tuple[Cells, list[str] | None]:
    """Returns the regressor's cells, and its categories or None if it has numbers.

    `categories` are those that are known already, and new ones are put after them. A cell holds its category's place.
    """
    if layout.key_columns:
        keys, series, _ = read_series(table, layout.key_columns)
    else:
        keys = pd.DataFrame({ALL_SERIES: [""]})
        series = np.zeros(len(table), dtype=int)
    # A series' two rows for the hour that autumn repeats are taken in order. Transactions have no such order.
    are_transactions = layout.averages and layout.key_columns
    periods, _ = read_periods(table, layout.time_column, calendar, None if are_transactions else series, layout.roll_up)
    values, categories = _read_values(table, column, categories)
    if layout.roll_up:
        periods = calendar.periods(periods)

    rows = pd.DataFrame({"period": periods, "series": series, "value": values})
    if not layout.averages:
        _require_one_value_per_cell(table, column, rows)
    cells = rows.groupby(CELL, as_index=False).mean() if categories is None else _commonest_per_cell(rows)

    kind = "numbers" if categories is None else f"{len(categories):,} categories"
    scope = f"by {quote_some(layout.key_columns)}" if layout.key_columns else "for all series"
    table.note(f"regressor {table.header[column]!r}: {kind}, {scope}")
    return Cells(keys, cells["series"].to_numpy(), cells["period"].to_numpy(), cells["value"].to_numpy()), categories


def _read_values(table: Table, column: int, categories: list[str] | None) -> tuple[Floats, list[str] | None]:
    """Reads the column as numbers, flags or categories. A regressor that has categories already keeps to them."""
    if categories is None and not is_text(table.columns[column]):
        return read_numbers(table, [column])[0], None
    codes, labels = table.labels(column, required=False)
    if categories is None:
        texts = [label.lower() for label in labels if label.lower() not in EMPTY_TEXTS]
        if texts and all(text in FLAGS for text in texts):
            return np.array([FLAGS.get(label.lower(), np.nan) for label in labels])[codes], None
        number_count = sum(bool(LIKE_A_NUMBER.match(text)) for text in texts)
        if 2 * number_count >= len(texts):  # a word among numbers is a mistake, and no category
            return read_numbers(table, [column])[0], None

    categories = list(dict.fromkeys([*(categories or []), *sorted(labels)]))
    limits.require_within(len(categories), MAX_CATEGORIES, f"categories of {table.header[column]!r} in {table.name}")
    places = {category: place for place, category in enumerate(categories)}
    return np.array([places[label] for label in labels], dtype=float)[codes], categories


def _require_one_value_per_cell(table: Table, column: int, rows: pd.DataFrame) -> None:
    distinct_rows = rows.dropna().drop_duplicates()
    conflicts = distinct_rows.index[distinct_rows.duplicated(CELL)]
    if len(conflicts):
        cause = f"{table.header[column]!r} has another value in an earlier row for the same time"
        table.refuse(conflicts[0], f"{cause}; keep one, or add the column that tells them apart")


def _commonest_per_cell(rows: pd.DataFrame) -> pd.DataFrame:
    rarest_first = rows.value_counts(sort=False).sort_values(kind="stable").reset_index()
    return rarest_first.drop_duplicates(CELL, keep="last").sort_values(CELL)
