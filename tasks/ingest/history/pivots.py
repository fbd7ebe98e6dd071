"""What pivot tables do to labels and headers, undone."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.tasks.ingest.formats.columns import TIME_NAMES
from flowrec.tasks.ingest.formats.margins import plain
from flowrec.tasks.ingest.formats.periods import is_time
from flowrec.tasks.ingest.formats.table import Table, is_text
from flowrec.tasks.ingest.formats.words import folded, says_total

MEASURE = re.compile(
    r"\b(s[cz]enario|measure|metric|kpi|key ?figure|kennzahl|actuals?|ist|budget|forecast|revenue|umsatz)\b"
)


def turned(table: Table, keys: Sequence[str]) -> Table:
    """Series across, under a header row for each key, become series down."""
    if len(keys) < 2 or not all(map(is_text, table.columns)):
        return table
    corner = [table.header[0], *table.columns[0][: len(keys) - 1].to_pylist()]
    if sorted(plain(name or "") for name in corner) != sorted(map(plain, keys)):
        return table
    rows = [table.header, *zip(*(column.to_pylist() for column in table.columns), strict=True)]
    kept = [k for k, row in enumerate(rows) if k < len(keys) or any(row[1:])]
    typed = (
        np.vstack([np.full(len(table.header), np.nan), np.array(list(table.typed.values())).T]) if table.typed else None
    )
    table.note("series across")
    return replace(
        table,
        header=[rows[k][0].strip() for k in kept],
        columns=[pa.chunked_array([rows[k][1:]], pa.string()) for k in kept],
        rows=np.arange(2, len(table.header) + 1),
        typed={} if typed is None else {new: typed[k, 1:] for new, k in enumerate(kept)},
        name=f"{table.name} (turned, so that each column is a row)",
    )


def without_affixes(table: Table, calendar: Calendar) -> Table:
    """`Sum of Jan-23`, `qty_202301`, `X2023.01.01` or `Jan-23 Act`: one and the same word around every period."""
    middle = table.header[len(table.header) * 2 // 3]
    if (
        calendar.unit == "step"
        or len(table.header) < 5
        or is_time(middle, calendar)
        or table.find(*TIME_NAMES[:4]) is not None
    ):
        return table
    before, after = (re.match(r"(?i)\D*[\W_]|x|", middle) or [""])[0], (re.search(r"[\W_]\D+$|$", middle) or [""])[0]
    for start, end in ((before, ""), (before[: before[:-1].rfind(" ") + 1], ""), ("", after)):
        if (start or end) and is_time(core := middle.removeprefix(start).removesuffix(end), calendar) and len(core) > 4:
            header = [name.removeprefix(start).removesuffix(end) for name in table.header]
            own = [k for k, name in enumerate(header) if name != table.header[k] and is_time(name, calendar)]
            if (
                2 * len(own) > len(header)
                or len(own) > 5
                and not any(re.search(r"\d", name) for k, name in enumerate(header) if k not in own)
            ):
                table.note(f"periods named like {middle!r}")
                return replace(table, header=[header[k] if k in own else name for k, name in enumerate(table.header)])
    return table


def require_one_measure(table: Table, columns: list[int]) -> None:
    """Rows of one series are summed, which is right for shops and wrong for actuals beside a budget."""
    for column in columns:
        labels = table.labels(column, False)[1]
        if 1 < len(labels) <= 12 and MEASURE.search(folded(" ".join([table.header[column], *labels]))):
            name = table.header[column]
            raise InputError(
                f"{table.name}: {name!r} has {some(labels, 3)}, which would be summed; "
                "keep the rows of one, or if they add up take out that column"
            )


def filled_down(table: Table, columns: list[int]) -> Table:
    """A pivot table names a group on its first row only: no label follows itself, and blanks are at the left."""
    outer, left_blank = np.zeros(len(table), dtype=np.int64), np.ones(len(table), dtype=bool)
    for column in columns[:-1]:
        codes, labels = table.labels(column, False)
        blank = codes == (labels.index("") if "" in labels else -1)
        filled = codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(table))))]
        below = [table.labels(k, False) for k in columns if k > column]
        inner = np.any([np.array(own[1])[own[0]] != "" for own in below], axis=0)
        gaps = blank & left_blank & inner
        sums = ~inner | np.any([np.array(list(map(says_total, own[1])))[own[0]] for own in below], axis=0)
        if not gaps.any() or blank[0] or pd.Index((outer * len(labels) + codes)[~blank & ~sums]).has_duplicates:
            break
        table = table.with_labels(column, table.header[column], np.where(gaps, filled, codes), labels)
        table.note(f"empty cells of {table.header[column]!r} have the label above")
        outer, left_blank = pd.factorize(outer * len(labels) + filled)[0], gaps
    return table
