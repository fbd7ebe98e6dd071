"""Reads cells as numbers. The decimal mark is decided once for all the columns read together, and never guessed."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Floats, Mask
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.amounts import GROUPING_SPACES, strip_units
from flowrec.tasks.ingest.formats.grid import is_text
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.text_cells import TextCells, matches

THOUSANDS_SEPARATOR = {".": ",", ",": "."}  # by the decimal mark

# These apply to text in lower case. The patterns are in the syntax of RE2, which Arrow uses.
EMPTY_TEXTS = ["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n"]
# What else is read as an empty cell, but with a warning, by the name that the warning gives it.
EMPTY_WITH_WARNING = {
    "spreadsheet errors": r"^(#[^\d\s].*|err:\d+)$",  # in any language: #div/0!, #wert!, err:502
    "dashes": r"^[-\x{2013}\x{2014}]+$",  # hyphens, en dashes and em dashes
}
EUROPEAN_CURRENCY = r"\d[\s\x{a0}]*(€|eur|kr|zł|kč)\.?-?$"  # after the number: 1.234 €, 1.234 kr.


def read_numbers(table: Table, columns: Sequence[int], infinite: bool = False) -> Floats:
    """Returns the values of these columns, `(columns, rows)`, with NaN for an empty cell.

    Infinite values are refused, unless `infinite` allows them.
    """
    values = np.empty((len(columns), len(table)))
    text_positions = []
    for position, column in enumerate(columns):
        if is_text(table.columns[column]):
            text_positions.append(position)
        else:
            values[position] = _cast_column(table, column)
    if text_positions:
        values[text_positions] = _parse_columns(table, [columns[position] for position in text_positions])

    if not infinite and np.isinf(values).any():
        position = int(np.isinf(values).any(axis=1).argmax())
        name = table.header[columns[position]]
        table.refuse(np.isinf(values[position]), f"column {name!r} is infinite; give a number or leave it empty")
    return values


def _cast_column(table: Table, column: int) -> Floats:
    """Converts a column of Parquet that is not text."""
    array = table.columns[column]
    if pa.types.is_temporal(array.type) or pa.types.is_nested(array.type) or pa.types.is_binary(array.type):
        raise InputError(f"{table.name}: column {table.header[column]!r} holds {array.type}, not numbers")
    return array.cast(pa.float64(), safe=False).to_numpy()


def _parse_columns(table: Table, columns: list[int]) -> Floats:
    """Parses columns of text, `(columns, rows)`. A workbook's cells that hold numbers are taken as they are."""
    shape = (len(columns), len(table))
    texts = pa.chunked_array([chunk.cast(pa.string()) for column in columns for chunk in table.columns[column].chunks])
    if table.delimiter == "," and table.options.decimal != ",":
        with suppress(pa.ArrowInvalid):  # the fast way, for a clean file
            return texts.cast(pa.float64()).to_numpy().reshape(shape)

    stored_numbers = None
    if table.number_cells:
        stored_numbers = np.stack([table.number_cells[column] for column in columns])
        # Their text was written by us, and must not count as evidence of the decimal mark.
        texts = pc.if_else(pa.array(np.isnan(stored_numbers).ravel()), texts, "")
    encoded = pc.dictionary_encode(texts.fill_null("")).combine_chunks()
    cells = TextCells(table, columns, encoded.dictionary, encoded.indices.to_numpy().reshape(shape))
    values = _parse_distinct_texts(cells)[cells.codes]
    if stored_numbers is None:
        return values
    return np.where(np.isnan(stored_numbers), values, stored_numbers)


def _parse_distinct_texts(cells: TextCells) -> Floats:
    """Returns the number that each of the distinct texts stands for."""
    texts = _normalise(cells.texts)
    is_empty = _find_empty(cells, texts)
    fits = _fit_by_decimal_mark(texts, is_empty)
    is_plain = fits["."] | fits[","]

    factors: Floats | float = 1.0
    has_european_currency = False
    if not is_plain.all():
        has_european_currency = bool((~is_plain & matches(texts, EUROPEAN_CURRENCY)).any())
        texts, factors = strip_units(cells, texts, is_plain, is_empty)
        fits = _fit_by_decimal_mark(texts, is_empty)
        is_number = fits["."] | fits[","]
        if not is_number.all():
            cells.refuse(~is_number, "is not a number")

    options = cells.table.options
    decimal = options.decimal
    if decimal is None:
        decimal = _infer_decimal_mark(cells, texts, fits, has_european_currency)
    if not fits[decimal].all():
        cause = f"does not fit the decimal mark {decimal!r} of the file's other numbers or of {options.key('decimal')}"
        cells.refuse(~fits[decimal], cause)
    if decimal == ",":
        cells.table.note("decimal commas")
    return _to_floats(texts, decimal, is_empty) * factors


def _normalise(texts: pa.Array) -> pa.Array:
    """Trims the texts, puts them in lower case, and writes Unicode's minus and an accountant's `(5)` with a hyphen."""
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    texts = pc.replace_substring(texts, "\u2212", "-")
    return pc.replace_substring_regex(texts, r"^\((.*)\)$", r"-\1")


def _find_empty(cells: TextCells, texts: pa.Array) -> Mask:
    """Marks the texts that stand for no value, and warns of those that may hide one."""
    is_empty = pc.is_in(texts, pa.array(EMPTY_TEXTS)).to_numpy(zero_copy_only=False)
    for kind, pattern in EMPTY_WITH_WARNING.items():
        is_of_kind = matches(texts, pattern)
        if not is_of_kind.any():
            continue
        affected = is_of_kind[cells.codes]
        first_row = cells.table.row_numbers[affected.any(axis=0).argmax()]
        examples = quote_some(cells.texts.filter(is_of_kind).to_pylist())
        cells.table.warn(f"{affected.sum():,} {kind} are read as empty cells: {examples}, first in row {first_row}")
        is_empty = is_empty | is_of_kind
    return is_empty


def _fit_by_decimal_mark(texts: pa.Array, is_empty: Mask) -> dict[str, Mask]:
    """Marks, for each of the two decimal marks, the texts that are plain numbers with it. Empty ones fit both."""
    return {decimal: matches(texts, _number_pattern(decimal)) | is_empty for decimal in THOUSANDS_SEPARATOR}


def _number_pattern(decimal: str) -> str:
    """Builds the pattern of a plain number. The examples are for a decimal point."""
    separator = THOUSANDS_SEPARATOR[decimal]
    in_threes = rf"[1-9]\d{{0,2}}([{separator}{GROUPING_SPACES}]\d{{3}})+"  # 1,234,567 or 1 234 567
    indian = rf"[1-9]\d?([{separator}]\d\d)+[{separator}]\d{{3}}"  # 12,34,567
    digits = rf"((\d+|{in_threes}|{indian})([{decimal}]\d*)?|[{decimal}]\d+)"  # 5, 5., 5.25 or .25
    return rf"^[+-]?({digits}(e[+-]?\d+)?|inf|infinity)$"


def _infer_decimal_mark(cells: TextCells, texts: pa.Array, fits: dict[str, Mask], has_european_currency: bool) -> str:
    """Returns the mark that more texts fit. Refuses a text such as `1,234` if all of them fit both."""
    if fits["."].all() and fits[","].all():
        # A file with commas between its cells is the one place where 1.234 can be taken at its word.
        trusts_points = cells.table.delimiter == "," and not has_european_currency
        is_ambiguous = matches(texts, "," if trusts_points else "[.,]")
        if is_ambiguous.any():
            key = cells.table.options.key("decimal")
            cells.refuse(is_ambiguous, f"may have a decimal mark or a thousands separator; set {key} to '.' or ','")
    return "." if fits["."].sum() >= fits[","].sum() else ","


def _to_floats(texts: pa.Array, decimal: str, is_empty: Mask) -> Floats:
    texts = pc.replace_substring_regex(texts, f"[{GROUPING_SPACES}{THOUSANDS_SEPARATOR[decimal]}]", "")
    texts = pc.replace_substring(texts, ",", ".")
    return pc.if_else(pa.array(is_empty), "nan", texts).cast(pa.float64()).to_numpy()
