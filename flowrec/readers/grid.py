"""CSV text and spreadsheets to a header and columns of text."""

import csv
import datetime
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv
from python_calamine import CalamineWorkbook

from flowrec import limits
from flowrec.arrays import Floats
from flowrec.errors import InputError, some
from flowrec.readers.text import ReadOptions, decode

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
SAMPLE_ROWS = 60


@dataclass(frozen=True)
class Grid:
    header: list[str]
    columns: list[Any]  # Arrow arrays
    first_row: int  # the file's own number for the row after the header
    form: str
    delimiter: str | None = None
    typed: dict[int, Floats] = field(default_factory=dict)  # a sheet's number cells; NaN in the others


def plain(name: str) -> str:
    """A header as it is compared: case, spaces and underscores do not count."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", name).casefold()


def from_text(raw: bytes, name: str, options: ReadOptions, expected: Collection[str]) -> Grid:
    text, encoding = decode(raw, name, options)
    csv.field_size_limit(2**31 - 1)
    delimiter = options.delimiter or max(DELIMITERS, key=lambda mark: _fit(text, mark, expected))
    sample = list(islice(_records(text, delimiter), SAMPLE_ROWS))
    top = _header_row(sample, name, expected)
    header = sample[top]
    lines = text.count(b"\n") or text.count(b"\r")
    limits.require_within(lines, limits.ROWS, f"rows in {name}")
    columns = _by_arrow(text, delimiter, top, len(header))
    if columns is None:
        columns = _by_row(text, name, delimiter, top, header, options)
    return Grid(header, columns, top + 2, f"{encoding}, {DELIMITERS.get(delimiter, repr(delimiter))}", delimiter)


def _records(text: bytes, delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _fit(text: bytes, delimiter: str, expected: Collection[str]) -> tuple[bool, bool, int, bool]:
    """Ranks a delimiter: it shows a known header, and splits the rows evenly. In a tie, commas are decimal."""
    rows = [row for row in islice(_records(text, delimiter), SAMPLE_ROWS) if len(row) > 1]
    known = any(plain(cell) in expected for row in rows for cell in row[:50])
    even = max(Counter(map(len, rows)).values(), default=0)
    return known, even > 1, even, delimiter != ","


def _header_row(rows: Sequence[Sequence[str]], name: str, expected: Collection[str]) -> int:
    """The first row with the most expected names, or else the first that is as wide as the table."""
    filled = [[k for k, cell in enumerate(row) if cell.strip()] for row in rows]
    if not any(filled):
        raise InputError(f"{name} is empty")
    count, reach = np.percentile([(len(f), f[-1]) for f in filled if f], 70, axis=0, method="higher")
    wide = next(i for i, f in enumerate(filled) if f and len(f) >= count - 2 and f[-1] >= reach - (count > 9))
    known = [len({plain(cell) for cell in row[:50]}.intersection(expected)) for row in rows[: wide + 4]]
    best = max(range(len(known)), key=lambda i: (known[i], i == wide))
    return best if known[best] and len(filled[best]) >= min(len(filled[wide]), 2) else wide


def _by_arrow(text: bytes, delimiter: str, top: int, width: int) -> list[Any] | None:
    """The fast way, for regular files; None for any other."""
    quotes = text.count(b'"')
    if quotes % 2 or (quotes and f'{delimiter} "'.encode() in text):
        return None
    names, start = [str(k) for k in range(width)], 0
    for line_end in islice(re.finditer(rb"\r\n|\r|\n", text), top + 1):
        start = line_end.end()
    if text.count(b'"', 0, start) % 2 or not start:
        return None
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[start:]),
            arrow_csv.ReadOptions(column_names=names, block_size=max(2**22, 4 * start)),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=quotes > 0, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return table.columns


def _by_row(text: bytes, name: str, delimiter: str, top: int, header: list[str], options: ReadOptions) -> list[Any]:
    width = len(header)
    named = max(k for k, cell in enumerate(header) if cell.strip()) + 1
    chunks: list[list[Any]] = [[] for _ in header]
    records, number = islice(_records(text, delimiter, text.count(b'"') % 2 == 1), top + 1, None), top + 1
    while True:
        rows = []
        try:
            for row in islice(records, 2_000_000 // width + 1):
                number += 1
                if (len(row) < named and "".join(row).strip()) or "".join(row[width:]).strip():
                    raise InputError(
                        f"{name}, row {number}: {len(row)} cells under a header of {named}; mend the row, "
                        f"quote any cell that holds {delimiter!r}, or set {options.key('delimiter')}"
                    )
                rows.append(row[:width] + [""] * (width - len(row)))
        except csv.Error:
            raise InputError(f"{name}, row {number + 1}: a quotation mark is never closed") from None
        if not rows:
            return [pa.chunked_array(parts, pa.string()) for parts in chunks]
        for parts, cells in zip(chunks, zip(*rows, strict=True), strict=True):
            parts.append(pa.array(cells, pa.string()))


def from_workbook(raw: bytes, name: str, options: ReadOptions, expected: Collection[str]) -> Grid:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
    except Exception as error:  # calamine has a class for each format's faults
        raise InputError(f"{name} cannot be read as a spreadsheet: {error}") from None
    used = [title for title, sheet in sheets.items() if sheet.height]
    if not used:
        raise InputError(f"{name} is empty")
    if options.sheet not in sheets and (options.sheet or len(used) > 1):
        raise InputError(f"{name} has the sheets {some(used)}; set {options.key('sheet')} to the one to read")
    title = options.sheet or used[0]
    cells = sheets[title].to_python(skip_empty_area=False)
    rows = [[_cell_text(cell) for cell in row] for row in cells]
    top = _header_row(rows[:SAMPLE_ROWS], name, expected)
    width = range(len(rows[top]))
    columns = [pa.chunked_array([[row[k] for row in rows[top + 1 :]]], pa.string()) for k in width]
    typed = {
        k: np.array([r[k] if type(r[k]) in (int, float) else np.nan for r in cells[top + 1 :]], float) for k in width
    }
    return Grid(rows[top], columns, top + 2, f"sheet {title!r}", typed=typed)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):  # stored as a fraction of a day, so a little off
        return (cell + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
