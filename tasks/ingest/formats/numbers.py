"""Cells to numbers. The decimal mark is decided once for a whole file, and never guessed."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError, some
from flowrec.tasks.ingest.formats.table import Table, is_text

EMPTY = ["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n"]
SPACES = " '\u2019\u00a0\u202f\u2009"
ERROR = r"^(#[^\d\s].*|err:\d+)$"  # a spreadsheet's, in any language
DASH = r"^[-\x{2013}\x{2014}]+$"
# A sign, what stands before the number, a sign, the number, a sign, what stands after it, and a sign.
MARK = r"(?:[a-z]{0,3}\p{Sc}|(?:[\pL°%][\pL°/²³]*\.?)|m[23]|)"
GAP = r"[\s\x{a0}\x{202f}]*"
AMOUNT = (
    rf"^(?P<a>[-+(]?){GAP}(?P<before>{MARK}){GAP}(?P<b>[-+(]?)(?P<number>[.,]?\d(?:[\d.,{SPACES}]*\d)?|-)"
    rf"(?:[.,]-+)?\)?(?P<c>[-+]?){GAP}(?P<after>{MARK})\)?(?P<d>-?)$"
)
# These change the number itself.
NO_UNITS = re.compile(r"(k|m|mm|b|bn|mn|mio|mill?|mrd|tsd|mln|million|thousand|e|cr|dr|[km][$€£]|[kmt](eur|usd))?")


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
    empty, share = pc.is_in(texts, pa.array(EMPTY)).to_numpy(zero_copy_only=False), 1.0
    for what, found in (("spreadsheet errors", _matches(texts, ERROR)), ("dashes", _matches(texts, DASH))):
        if found.any():
            rows, shown = table.rows[found[codes].any(axis=0)], some(encoded.dictionary.filter(found).to_pylist())
            table.warn(f"{found[codes].sum():,} {what} are read as empty cells: {shown}, first in row {rows[0]}")
            empty = empty | found
    fits = {mark: _matches(texts, _pattern(mark, other)) | empty for mark, other in (".,", ",.")}
    european = _matches(texts, r"\d[\s\x{a0}]*(€|eur|kr|zł|kč)\.?-?$")
    if (odd := ~(fits["."] | fits[","])).any():
        texts, share = _bare(table, texts, odd, np.bincount(codes.ravel(), minlength=len(odd)) * ~empty, refuse)
        fits = {mark: _matches(texts, _pattern(mark, other)) | empty for mark, other in (".,", ",.")}
    key = table.options.key("decimal")
    if not (fits["."] | fits[","]).all():
        refuse(~(fits["."] | fits[","]), "is not a number")
    if decimal is None:
        decimal = "." if fits["."].sum() >= fits[","].sum() else ","
        # A comma file is the one place where 1.234 can be taken at its word.
        open_to_doubt = _matches(texts, "," if table.delimiter == "," and not (odd & european).any() else "[.,]")
        if fits["."].all() and fits[","].all() and open_to_doubt.any():
            refuse(open_to_doubt, f"may have a decimal mark or a thousands separator; set {key} to '.' or ','")
    if not fits[decimal].all():
        refuse(~fits[decimal], f"does not fit the decimal mark {decimal!r} of the file's other numbers or of {key}")
    if decimal == ",":
        table.note("decimal commas")
    texts = pc.replace_substring_regex(texts, f"[{SPACES}{',' if decimal == '.' else '.'}]", "")
    numbers = pc.if_else(pa.array(empty), "nan", pc.replace_substring(texts, ",", ".")).cast(pa.float64())
    values = (numbers.to_numpy() * share)[codes]
    return values if typed is None else np.where(np.isnan(typed).reshape(shape), values, typed.reshape(shape))


def _bare(
    table: Table, texts: Any, odd: Mask, counts: Ints, refuse: Callable[[Mask, str], NoReturn]
) -> tuple[Any, Any]:
    """Without a currency or unit, which must be one throughout, and with the minus in front; and their factors."""
    found = pc.extract_regex(texts, AMOUNT)
    a, before, b, number, c, after, d = (part.fill_null("").to_numpy(zero_copy_only=False) for part in found.flatten())
    signs = sum(np.isin(part, ["-", "("]).astype(int) for part in (a, b, c, d))
    odd = odd & (number != "") & (signs < 2)
    marks = np.array([mark.rstrip(".") for mark in before + after], dtype=object)
    marked = odd & (marks != "")
    if marked.any():
        stems = np.array([re.sub(r"(?<=\w\w)s$", "", mark) for mark in marks])
        usual = stems[marked][counts[marked].argmax()]
        # A letter beside one number among many is a slip of the finger.
        lone = usual.isalpha() and 2 * counts[marked].sum() < counts[~_matches(texts, "^0*$")].sum()
        if (
            lone
            or NO_UNITS.fullmatch(usual)
            or (before[marked] != "").any()
            and usual.isalpha()
            and usual.upper() not in _currencies()
        ):
            refuse(marked, "is not a number")
        if (marked & (stems != usual)).any():
            refuse(marked & (stems != usual), f"has another unit than the numbers in {usual!r}; convert it")
        table.note(f"numbers in {usual!r}")
    if (odd & ((c == "-") | (d == "-"))).any():
        table.note("trailing minus signs")
    bare = np.where(number == "-", "0", np.where(signs > 0, "-", "").astype(object) + number)
    return pc.if_else(pa.array(odd), pa.array(bare, pa.string()), texts), np.where(odd & (marks == "%"), 0.01, 1.0)


def _currencies() -> set[str]:
    from babel.numbers import list_currencies

    return list_currencies() | {"FR", "SFR", "KR", "R", "RS", "RP", "ZŁ", "KČ"}


def _matches(texts: Any, pattern: str) -> Mask:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)
