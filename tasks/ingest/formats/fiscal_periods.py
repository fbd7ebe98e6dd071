"""Labels of fiscal years, quarters and months, such as `FY19 Q1`. Only the user can say when such a year starts."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowrec.tasks.ingest.formats.dates import BadTime, full_year
from flowrec.tasks.ingest.formats.text import ReadOptions

# The patterns apply to text in lower case.
FISCAL_YEAR = r"""
    (?:
        (?:fy|fiscal(?:[ ]year)?|gj)[-_' ]*(?P<year>\d{4}|\d\d)(?:[-/]\d{2,4})?  # fy19, fiscal year 2019, gj 2019/20
        | (?P<first_year>\d{4})[-/]\d\d(?=\W*q)                                  # 2019/20, if a quarter follows
    )
"""
PART_OF_YEAR = r"""
    (?:
        (?P<kind>f?q|f?p|f?m)\W*(?P<number>\d\d?)  # q1, fq1, and for months p03 or m3
        | (?P<quarter>[1-4])q                      # 1q
    )
"""
YEAR_THEN_PART = re.compile(rf"{FISCAL_YEAR}(?:[-_ ,/]*{PART_OF_YEAR})?", re.VERBOSE)  # fy19, fy19 q1
PART_THEN_YEAR = re.compile(rf"{PART_OF_YEAR}[-_ ,/]*{FISCAL_YEAR}", re.VERBOSE)  # q1 fy19


class FiscalPeriod(NamedTuple):
    year: int
    months_into_year: int  # 0 for a period that starts with the year
    months_spanned: int


def parse_fiscal_period(text: str) -> FiscalPeriod | None:
    """Parses a fiscal year, quarter or month, and returns None for any other text."""
    match = YEAR_THEN_PART.fullmatch(text.lower()) or PART_THEN_YEAR.fullmatch(text.lower())
    if not match:
        return None
    if match["quarter"] or match["kind"] in ("q", "fq"):
        months_spanned = 3
    elif match["kind"]:
        months_spanned = 1
    else:
        months_spanned = 12
    number = int(match["number"] or match["quarter"] or 1)
    months_into_year = months_spanned * (number - 1)
    if not 0 <= months_into_year < 12:
        return None
    return FiscalPeriod(full_year(match["year"] or match["first_year"]), months_into_year, months_spanned)


def first_months(texts: Sequence[str], options: ReadOptions) -> list[str]:
    """Respells each fiscal period as its first calendar month: with an offset of -3, `FY19 Q1` is `2018-10`."""
    months = []
    for position, text in enumerate(texts):
        period = parse_fiscal_period(text)
        if period is None:
            raise BadTime(position, "is no fiscal year, quarter or month, unlike the file's other times")
        if options.fiscal_offset is None:
            raise BadTime(
                position,
                f"is a fiscal period; set {options.key('fiscal_offset')} to the months from January {period.year} "
                f"to the start of this fiscal year: -3 for October {period.year - 1}, 3 for April {period.year}",
            )
        january = np.datetime64(f"{period.year}-01")
        months.append(str(january + period.months_into_year + options.fiscal_offset))
    return months
