"""Cells to numbers. The decimal mark is decided once for a whole file, and never guessed."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Floats, Mask
from flowrec.errors import InputError
from flowrec.readers.table import Table, is_text

EMPTY = ["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"]
SPACES = " '\u2019\u00a0\u202f\u2009"


def _pattern(decimal: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{group}{SPACES}]\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}}"
    return rf"^[+-]?(((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?|inf|infinity)$"


def read_numbers(table: Table, columns: Sequence[int], infinite: bool = False) -> Floats:
    """Columns × rows, with NaN for an empty cell."""
    values = np.empty((len(columns), len(table)))
    textual = [i for i, k in enumerate(columns) if is_text(table.columns[k])]
    for i in set(range(len(columns))) - set(textual):
        array = table.columns[columns[i]]
        if pa.types.is_temporal(array.type) or pa.types.is_nested(array.type) or pa.types.is_binary(array.type):
            raise InputError(f"{table.name}: column {table.header[columns[i]]!r} holds {array.type}, not numbers")
        values[i] = array.cast(pa.float64(), safe=False).to_numpy()
    if textual:
        values[textual] = _from_text(table, [columns[i] for i in textual])
    if not infinite and np.isinf(values).any():
        i = int(np.isinf(values).any(axis=1).argmax())
        table.refuse(
            np.isinf(values[i]), f"column {table.header[columns[i]]!r} is infinite; give a number or leave it empty"
        )
    return values


def _from_text(table: Table, columns: list[int]) -> Floats:
    cells = pa.chunked_array([chunk.cast(pa.string()) for k in columns for chunk in table.columns[k].chunks])
    shape, decimal = (len(columns), len(table)), table.options.decimal
    if table.delimiter == "," and decimal != ",":
        try:
            return cells.cast(pa.float64()).to_numpy().reshape(shape)
        except pa.ArrowInvalid:
            pass
    typed = np.concatenate([table.typed[k] for k in columns]) if table.typed else None
    if typed is not None:
        cells = pc.if_else(pa.array(np.isnan(typed)), cells, "")
    encoded = pc.dictionary_encode(cells.fill_null("")).combine_chunks()
    codes = encoded.indices.to_numpy().reshape(shape)

    def refuse(wrong: Mask, cause: str) -> NoReturn:
        i = int(wrong[codes].any(axis=1).argmax())
        text = encoded.dictionary[codes[i][wrong[codes[i]]][0]].as_py()
        table.refuse(wrong[codes[i]], f"{text[:60]!r} in column {table.header[columns[i]]!r} {cause}")

    texts = pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(encoded.dictionary)), "\u2212", "-")
    texts = pc.replace_substring_regex(texts, r"^\((.*)\)$", r"-\1")  # an accountant's minus
    empty = pc.is_in(texts, pa.array(EMPTY)).to_numpy(zero_copy_only=False)
    fits = {mark: _matches(texts, _pattern(mark, other)) | empty for mark, other in (".,", ",.")}
    key = table.options.key("decimal")
    if not (fits["."] | fits[","]).all():
        refuse(~(fits["."] | fits[","]), "is not a number")
    if decimal is None:
        decimal = "." if fits["."].sum() >= fits[","].sum() else ","
        # A comma file is the one place where 1.234 can be taken at its word.
        open_to_doubt = _matches(texts, "," if table.delimiter == "," else "[.,]")
        if fits["."].all() and fits[","].all() and open_to_doubt.any():
            refuse(open_to_doubt, f"may have a decimal mark or a thousands separator; set {key} to '.' or ','")
    if not fits[decimal].all():
        refuse(~fits[decimal], f"does not fit the decimal mark {decimal!r} of the file's other numbers or of {key}")
    if decimal == ",":
        table.note("decimal commas")
    texts = pc.replace_substring_regex(texts, f"[{SPACES}{',' if decimal == '.' else '.'}]", "")
    numbers = pc.if_else(pa.array(empty), "nan", pc.replace_substring(texts, ",", ".")).cast(pa.float64())
    values = numbers.to_numpy()[codes]
    return values if typed is None else np.where(np.isnan(typed).reshape(shape), values, typed.reshape(shape))


def _matches(texts: Any, pattern: str) -> Mask:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)
