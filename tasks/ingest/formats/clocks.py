"""Respells times of day that stand apart from their date, in a column or a header of their own."""

import re
from collections.abc import Sequence

from flowrec.tasks.ingest.formats.dates import CLOCK
from flowrec.tasks.ingest.formats.labels import Labels, join_labels
from flowrec.tasks.ingest.formats.table import Table

# What is dropped from a time of day, in lower case.
DECORATION = re.compile(
    r"""
      ^(1899|1900)-\d\d-\d\d[t ]   # the date that a spreadsheet gives a bare time: 1899-12-30 08:00
    | ^(he|h)\W*(?=\d)             # h8, or he08 for "hour ending"
    | \s*(h|uhr)$                  # 8h, 8 uhr
    | \s*[-\u2013]\s*\d.*          # the end of a range: 08:00-09:00
    """,
    re.VERBOSE,
)
HOUR_AND_MERIDIEM = re.compile(r"^(\d\d?)\s*([ap])")  # 8 pm
LAST_NUMBER = re.compile(r" (\d\d?)$")  # the minute in "8 5"


def clock_texts(table: Table, texts: Sequence[str]) -> list[str]:
    """Respells the times of one column, such as `8`, `8 pm`, `0830` or `08:00-09:00`, as hours and minutes.

    Hours that run from 1 to 24 are named by their end, so that 1 gives `0:00`. The table gets a note of that.
    """
    texts = [DECORATION.sub("", text.lower()) for text in texts]
    numbers = {int(text) for text in texts if text.isdecimal()}
    largest = max(numbers, default=0)
    if largest >= 10_000:  # 083000, with seconds
        return [_split_hhmm(int(text) // 100) if text.isdecimal() else text for text in texts]
    if largest >= 100:  # 0830
        return [_split_hhmm(int(text)) if text.isdecimal() else text for text in texts]

    first_hour = 0
    if 24 in numbers and 0 not in numbers:
        first_hour = 1
        table.note("hours 1 to 24, each named by its end")
    elif min(numbers, default=0) == 1:
        table.warn("the hours start at 1 and never reach 24, and are taken to be named by their start")
    return [
        f"{int(text) - first_hour}:00" if text.isdecimal() else HOUR_AND_MERIDIEM.sub(r"\1:00 \2", text)
        for text in texts
    ]


def _split_hhmm(number: int) -> str:
    hour, minute = divmod(number, 100)
    return f"{hour}:{minute:02}"


def with_minutes(full_hours: Labels, minutes: Labels) -> Labels:
    """Joins full hours with a column of minutes: `8:00` and `5` give `8:05`."""
    hours = Labels(full_hours.codes, [text.removesuffix(":00") for text in full_hours.texts])
    codes, texts = join_labels([hours, minutes])
    return Labels(codes, [LAST_NUMBER.sub(lambda minute: f":{minute[1].zfill(2)}", text) for text in texts])


def are_all_midnight(dates: Sequence[str]) -> bool:
    """Tells whether each date has either no time of day or that of 00:00."""
    for date in dates:
        clock = CLOCK.search(date.lower())
        if clock and (int(clock["hour"]) or int(clock["minute"])):
            return False
    return True


def without_clocks(dates: Labels) -> Labels:
    return Labels(dates.codes, [CLOCK.sub("", text.lower()) for text in dates.texts])
