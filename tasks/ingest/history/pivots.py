"""Undoes what pivot tables and hand-made sheets do to headers and labels. Each rule has its example."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from flowrec.arrays import Mask
from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.columns import DATE_NAMES
from flowrec.tasks.ingest.formats.grid import is_text
from flowrec.tasks.ingest.formats.margins import plain_name
from flowrec.tasks.ingest.formats.numbers import EMPTY_TEXTS
from flowrec.tasks.ingest.formats.periods import is_time
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.words import folded, says_total

PREFIX = re.compile(r"(?i)\D*[\W_]|x")  # `Sum of `, `qty_`, and the `X` that R puts before a digit
SUFFIX = re.compile(r"[\W_]\D+$")  # ` Act`
MIN_COLUMNS_FOR_AFFIXES = 5  # a narrower table is not searched for a word around its periods
MIN_TIME_LENGTH = 5  # characters; the `2023` of `shop_2023` is not taken for a period
MANY_PERIODS = 6  # so many columns with an affix are periods, even where they are not the majority

MEASURE = re.compile(
    r"\b(s[cz]enario|measure|metric|kpi|key ?figure|kennzahl|actuals?|ist|budget|forecast|revenue|umsatz)\b"
)
MAX_MEASURES = 12  # a column with more labels is not taken for a list of measures


def first_label_column(table: Table) -> int:
    """Returns the column of the rows' labels: the last of the unnamed columns at the left, or else the first."""
    return max(table.first_named_column() - 1, 0)


def holds_words(table: Table, column: int) -> bool:
    """Tells whether a column describes its rows: it has words, and nothing that starts like a number.

    Empty cells, dashes and errors such as `#DIV/0!` are no words, for a column of numbers may be full of them.
    """
    if not is_text(table.columns[column]):
        return False
    first_cell = table.columns[column][0].as_py() or ""
    if re.search(r"\d", first_cell):  # this spares nearly all columns of numbers the look at their other cells
        return False
    _, labels = table.labels(column, required=False)
    words = [label for label in labels if label.lower() not in EMPTY_TEXTS and label[0] not in "#-"]
    return bool(words) and not any(re.match(r"(?i)\W*(\d|inf)", word) for word in words)


def with_series_down(table: Table, key_names: Sequence[str]) -> Table:
    """Transposes a table that has its series across, under a header row for each key.

        region,North,North                region,product,2024-01
        product,Kettles,Lamps      →      North,Kettles,5
        2024-01,5,7                       North,Lamps,7

    Any other table is returned as it is.
    """
    if len(key_names) < 2 or not all(is_text(column) for column in table.columns):
        return table
    corner = [table.header[0], *table.columns[0][: len(key_names) - 1].to_pylist()]
    if sorted(plain_name(name or "") for name in corner) != sorted(plain_name(name) for name in key_names):
        return table

    body = zip(*(column.to_pylist() for column in table.columns), strict=True)
    rows = [table.header, *body]
    # Below the keys, a row that has only its first cell is no period. pandas writes the name of its index so.
    kept_rows = [place for place, row in enumerate(rows) if place < len(key_names) or any(row[1:])]
    number_cells = {}
    if table.number_cells:  # the numbers that a workbook holds as such
        header_numbers = np.full(len(table.header), np.nan)
        numbers = np.vstack([header_numbers, np.array(list(table.number_cells.values())).T])
        number_cells = {column: numbers[place, 1:] for column, place in enumerate(kept_rows)}
    table.note("series across")
    return replace(
        table,
        name=f"{table.name} (turned, so that each column is a row)",
        header=[rows[place][0].strip() for place in kept_rows],
        columns=[pa.chunked_array([rows[place][1:]], pa.string()) for place in kept_rows],
        row_numbers=np.arange(2, len(table.header) + 1),
        number_cells=number_cells,
    )


def without_affixes(table: Table, calendar: Calendar) -> Table:
    """Takes off a word that stands before or after every period in the header.

    Examples are `Sum of Jan-23`, `qty_202301`, `X2023.01.01` and `Jan-23 Act`.
    """
    times_are_integers = calendar.unit == "step"
    if times_are_integers or len(table.header) < MIN_COLUMNS_FOR_AFFIXES:
        return table
    sample = table.header[len(table.header) * 2 // 3]  # past the labels on the left, and before totals on the right
    if is_time(sample, calendar) or table.find(*DATE_NAMES) is not None:
        return table
    for prefix, suffix in _possible_affixes(sample):
        bare_sample = sample.removeprefix(prefix).removesuffix(suffix)
        if is_time(bare_sample, calendar) and len(bare_sample) >= MIN_TIME_LENGTH:
            header = _bare_header(table.header, prefix, suffix, calendar)
            if header:
                table.note(f"periods named like {sample!r}")
                return replace(table, header=header)
    return table


def _possible_affixes(name: str) -> list[tuple[str, str]]:
    """Lists the pairs of a prefix and a suffix to try, of which one is always empty."""
    affixes = []
    prefix_match = PREFIX.match(name)
    if prefix_match:
        prefix = prefix_match[0]
        affixes.append((prefix, ""))
        # The last word may belong to the time: `Sum of Jan-23` has the prefix `Sum of `, and not `Sum of Jan-`.
        last_space = prefix[:-1].rfind(" ")
        if last_space >= 0:
            affixes.append((prefix[: last_space + 1], ""))
    suffix_match = SUFFIX.search(name)
    if suffix_match:
        affixes.append(("", suffix_match[0]))
    return affixes


def _bare_header(header: list[str], prefix: str, suffix: str, calendar: Calendar) -> list[str] | None:
    """Takes the affixes off the names that then are times. Returns None if these are too few to be the periods."""
    periods = {}
    for column, name in enumerate(header):
        bare_name = name.removeprefix(prefix).removesuffix(suffix)
        if bare_name != name and is_time(bare_name, calendar):
            periods[column] = bare_name
    are_majority = 2 * len(periods) > len(header)
    others_have_digits = any(re.search(r"\d", name) for column, name in enumerate(header) if column not in periods)
    if are_majority or (len(periods) >= MANY_PERIODS and not others_have_digits):
        return [periods.get(column, name) for column, name in enumerate(header)]
    return None


def require_one_measure(table: Table, columns: list[int]) -> None:
    """Refuses a table in which one of these columns has labels such as `Actual` and `Budget`.

    The rows of one series are summed, which is right for shops and wrong for actuals beside a budget.
    """
    for column in columns:
        name = table.header[column]
        _, labels = table.labels(column, required=False)
        if 1 < len(labels) <= MAX_MEASURES and MEASURE.search(folded(" ".join([name, *labels]))):
            raise InputError(
                f"{table.name}: {name!r} has {quote_some(labels, 3)}, which would be summed; "
                "keep the rows of one, or if they add up take out that column"
            )


def fill_labels_down(table: Table, columns: list[int]) -> Table:
    """Repeats the labels that a pivot table gives on a group's first row only. `columns` go from left to right.

        North,Kettles,5               North,Kettles,5
        ,Lamps,7             →        North,Lamps,7
        South,Kettles,4               South,Kettles,4

    A column is filled only if it names no group twice. Otherwise its blanks are slips, and are refused later. A blank
    is filled only if those to its left were, and if the row has a label to its right.
    """
    group = np.zeros(len(table), dtype=np.int64)  # each row's group, by the columns that were filled so far
    filled_to_the_left = np.ones(len(table), dtype=bool)
    for column in columns[:-1]:
        codes, labels = table.labels(column, required=False)
        if "" not in labels:
            break
        is_blank = codes == labels.index("")
        has_inner_label, has_inner_total = _inner_labels(table, [inner for inner in columns if inner > column])
        to_fill = is_blank & filled_to_the_left & has_inner_label
        # A row of subtotals may name its group again.
        starts_group = ~is_blank & has_inner_label & ~has_inner_total
        names_group_twice = pd.Index((group * len(labels) + codes)[starts_group]).has_duplicates
        if not to_fill.any() or is_blank[0] or names_group_twice:
            break
        last_labelled_row = np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(table))))
        codes_above = codes[last_labelled_row]
        table = table.with_labels(column, table.header[column], np.where(to_fill, codes_above, codes), labels)
        table.note(f"empty cells of {table.header[column]!r} have the label above")
        group, _ = pd.factorize(group * len(labels) + codes_above)
        filled_to_the_left = to_fill
    return table


def _inner_labels(table: Table, columns: list[int]) -> tuple[Mask, Mask]:
    """Tells for each row whether any of these columns has a label, and whether any has one such as `Total`."""
    has_label = np.zeros(len(table), dtype=bool)
    has_total = np.zeros(len(table), dtype=bool)
    for column in columns:
        codes, labels = table.labels(column, required=False)
        has_label |= np.array([label != "" for label in labels])[codes]
        has_total |= np.array([says_total(label) for label in labels])[codes]
    return has_label, has_total
