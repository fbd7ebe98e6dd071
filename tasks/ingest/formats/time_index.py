"""Reads times as a pandas index, for `flowrec reconcile`, which has no config and so no frequency to go by."""

import numpy as np
import pandas as pd

from flowrec.arrays import Mask
from flowrec.tasks.ingest.formats.dates import BadTime, parse_stamps
from flowrec.tasks.ingest.formats.table import Table, quoted
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.times import STEP, parse_steps


def read_time_index(table: Table, column: int) -> pd.Index:
    """Returns each row's time. Integers stay steps, and times with UTC offsets are converted to UTC."""
    codes, texts = table.labels(column)
    try:
        return _as_index(texts, table.options)[codes]
    except BadTime as error:
        table.refuse(codes == error.position, f"{quoted(texts[error.position])} {error}")


def dated_rows(table: Table, time_column: int | None) -> Mask:
    """Marks the rows that have a time, which is none of them in a table without such a column."""
    if time_column is None:
        return np.zeros(len(table), dtype=bool)
    return np.array(table.texts(time_column, required=False)) != ""


def _as_index(texts: list[str], options: ReadOptions) -> pd.Index:
    if all(map(STEP.fullmatch, texts)):
        return pd.Index(parse_steps(texts))
    stamps = parse_stamps(texts, options.dates, options.key("dates"))
    has_offset = ~np.isnan(stamps.offset)
    if has_offset.any() and not has_offset.all():
        raise BadTime(int(has_offset.argmin()), "has no UTC offset, but other times have one")
    seconds = stamps.wall - np.nan_to_num(stamps.offset).astype(int)
    times = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    return times.tz_localize("UTC") if has_offset.any() else times
