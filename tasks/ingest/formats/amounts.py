"""Takes currencies, units and oddly placed signs off numbers, as in `$ 1,200`, `12 kg`, `5%` and `30-`."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Floats, Mask
from flowrec.tasks.ingest.formats.text_cells import TextCells, matches

GROUPING_SPACES = " '\u2019\u00a0\u202f\u2009"  # apostrophes and kinds of space, as in 1'200 and 1 200

# The patterns apply to text in lower case, and those given as strings are in the syntax of RE2.
UNIT = (
    r"(?:[a-z]{0,3}\p{Sc}"  # a currency sign, perhaps after its country: €, us$
    r"|(?:[\pL°%][\pL°/²³]*\.?)"  # a word or a symbol: eur, pcs., km/h, °c, %
    r"|m[23]"  # square and cubic metres
    r"|)"  # or nothing
)
GAP = r"[\s\x{a0}\x{202f}]*"
AMOUNT = (
    rf"^(?P<first_sign>[-+(]?){GAP}"  # -$5
    rf"(?P<unit_before>{UNIT}){GAP}"
    r"(?P<sign_before>[-+(]?)"  # $-5, $(5)
    rf"(?P<number>[.,]?\d(?:[\d.,{GROUPING_SPACES}]*\d)?|-)"  # a lone dash is an accountant's zero: $ -
    r"(?:[.,]-+)?\)?"  # no cents: 5,-
    rf"(?P<sign_after>[-+]?){GAP}"  # 5- €
    rf"(?P<unit_after>{UNIT})\)?"
    r"(?P<last_sign>-?)$"  # 5 €-
)
# These change the number itself, and so cannot be dropped: 5k, 5 mio, 5 teur, a cut exponent, credit and debit.
MULTIPLIER = re.compile(r"k|m|mm|b|bn|mn|mio|mill?|mrd|tsd|mln|million|thousand|e|cr|dr|[km][$€£]|[kmt](eur|usd)")
PLURAL_ENDING = re.compile(r"(?<=\w\w)s$")  # "units" is "unit", but "ms" stays
INFORMAL_CURRENCIES = {"FR", "SFR", "KR", "R", "RS", "RP", "ZŁ", "KČ"}


class BareNumbers(NamedTuple):
    texts: pa.Array  # (distinct texts,)
    factors: Floats  # (distinct texts,), 0.01 for a percentage and otherwise 1


def strip_units(cells: TextCells, texts: pa.Array, is_plain: Mask, is_empty: Mask) -> BareNumbers:
    """Rewrites amounts as plain numbers with any minus in front. The unit must be the same throughout.

    `texts` are the distinct texts of `cells` in lower case. Those that `is_plain` marks need no rewriting, and those
    that are no amount either are left for the caller to refuse.
    """
    parts = _split_amounts(texts)
    signs = [parts[name] for name in ("first_sign", "sign_before", "sign_after", "last_sign")]
    minus_counts = np.isin(signs, ["-", "("]).sum(axis=0)
    is_amount = ~is_plain & (parts["number"] != "") & (minus_counts < 2)

    units = np.array([unit.rstrip(".") for unit in parts["unit_before"] + parts["unit_after"]], dtype=object)
    has_unit = is_amount & (units != "")
    if has_unit.any():
        is_nonzero_number = ~is_empty & ~matches(texts, "^0*$")  # a zero often goes without its unit
        any_in_front = bool((parts["unit_before"][has_unit] != "").any())
        _require_one_unit(cells, units, has_unit, is_nonzero_number, any_in_front)
    if (is_amount & ((parts["sign_after"] == "-") | (parts["last_sign"] == "-"))).any():
        cells.table.note("trailing minus signs")

    signed = np.where(minus_counts > 0, "-", "").astype(object) + parts["number"]
    bare = np.where(parts["number"] == "-", "0", signed)
    return BareNumbers(
        texts=pc.if_else(pa.array(is_amount), pa.array(bare, pa.string()), texts),
        factors=np.where(is_amount & (units == "%"), 0.01, 1.0),
    )


def _split_amounts(texts: pa.Array) -> dict[str, np.ndarray]:
    """Returns each group of `AMOUNT` for all the texts. A text that does not match has "" in every group."""
    groups = pc.extract_regex(texts, AMOUNT)
    return {
        field.name: values.fill_null("").to_numpy(zero_copy_only=False)
        for field, values in zip(groups.type, groups.flatten(), strict=True)
    }


def _require_one_unit(
    cells: TextCells, units: np.ndarray, has_unit: Mask, is_nonzero_number: Mask, any_in_front: bool
) -> None:
    """Refuses what is no unit after all, and a mix of units. The arrays have an entry for each distinct text."""
    counts = cells.counts()
    singulars = np.array([PLURAL_ENDING.sub("", unit) for unit in units])
    usual = singulars[has_unit][counts[has_unit].argmax()]
    if MULTIPLIER.fullmatch(usual):
        cells.refuse(has_unit, "is not a number")
    if usual.isalpha():
        # Letters beside fewer than half of the numbers are slips of the finger.
        is_rare = 2 * counts[has_unit].sum() < counts[is_nonzero_number].sum()
        # Only a currency stands in front: "eur 5" is an amount, but "a5" is not.
        if is_rare or (any_in_front and not _is_currency(usual)):
            cells.refuse(has_unit, "is not a number")
    has_other_unit = has_unit & (singulars != usual)
    if has_other_unit.any():
        cells.refuse(has_other_unit, f"has another unit than the numbers in {usual!r}; convert it")
    cells.table.note(f"numbers in {usual!r}")


def _is_currency(word: str) -> bool:
    from babel.numbers import list_currencies

    return word.upper() in list_currencies() | INFORMAL_CURRENCIES
