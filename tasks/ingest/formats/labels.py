"""Cells as labels: the text by which an id, a header or a time is compared, whatever type the file gave it."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Ints

# Our CSV puts an apostrophe before text that a spreadsheet would run as a formula: '=SUM(A1), '-5.
GUARDED_FORMULA = re.compile(r"'+[=+\-@]")
# Printable ASCII with no space around it and no apostrophe in front, which `clean_label` would leave as it is.
ALREADY_CLEAN = r"^[!-&(-~]([ -~]*[!-~])?$"
ZERO_WIDTH = "\u200b\ufeff"


class Labels(NamedTuple):
    """A column of text that holds each text once. Row `i` reads `texts[codes[i]]`."""

    codes: Ints  # (rows,)
    texts: list[str]


def clean_label(text: str, from_csv: bool = False) -> str:
    """Returns a label as it is compared: without the spaces around it, and with accents in one Unicode form.

    A label from a CSV file also loses the apostrophe that guards a formula.
    """
    text = text.strip() if text.isascii() else unicodedata.normalize("NFC", text.strip(ZERO_WIDTH).strip())
    if from_csv and GUARDED_FORMULA.match(text):
        return text[1:]
    return text


def are_clean(texts: pa.Array) -> bool:
    """Tells quickly that no text is null or needs cleaning. False means only that some may."""
    return bool(pc.all(pc.match_substring_regex(texts, ALREADY_CLEAN), skip_nulls=False).as_py())


def cleaned_labels(codes: Ints, values: Sequence[object], from_csv: bool) -> Labels:
    """Turns the distinct values of a column into clean labels, and merges those that become equal."""
    texts = [clean_label(_as_text(value), from_csv) for value in values]
    merged_codes, distinct_texts = pd.factorize(np.array(texts, dtype=object))
    return Labels(merged_codes.astype(np.int32)[codes], distinct_texts.tolist())


def _as_text(value: object) -> str:
    """Writes a cell as a person would: null and NaN are empty, 7.0 is "7", and the decimal 7.500 is "7.5"."""
    if value is None or value != value:
        return ""
    if isinstance(value, Decimal):
        digits = f"{value:f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def join_labels(columns: Sequence[tuple[Ints, Sequence[str]]]) -> Labels:
    """Joins several columns of labels row by row, with spaces: "2024" and "W05" give "2024 W05"."""
    first_codes, first_texts = columns[0]
    codes = first_codes.astype(np.int64)
    texts = list(first_texts)
    for next_codes, next_texts in columns[1:]:
        base = len(next_texts)  # a pair of codes is one number in this base
        codes, pairs = pd.factorize(codes * base + next_codes)
        texts = [f"{texts[pair // base]} {next_texts[pair % base]}".strip() for pair in pairs]
    return Labels(codes, texts)
