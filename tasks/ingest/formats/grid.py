"""CSV text to a header and columns of text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from flowrec import limits
from flowrec.arrays import Floats
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.margins import FOOTER_ROWS, SAMPLE_ROWS, find_header, footer_length, plain
from flowrec.tasks.ingest.formats.text import ReadOptions, decode

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}


@dataclass(frozen=True)
class Grid:
    header: list[str]
    columns: list[Any]  # Arrow arrays
    first_row: int  # the file's own number for the row after the header
    form: str
    delimiter: str | None = None
    typed: dict[int, Floats] = field(default_factory=dict)  # a sheet's number cells; NaN in the others
    footer: list[str] = field(default_factory=list)  # the lines that were left out
    warnings: list[str] = field(default_factory=list)
    instants: list[str] = field(default_factory=list)  # columns of times in UTC that do not say so


def from_text(raw: bytes, name: str, options: ReadOptions, expected: Collection[str]) -> Grid:
    text, encoding, warnings = decode(raw, name, options)
    csv.field_size_limit(2**31 - 1)
    delimiter = options.delimiter or max(DELIMITERS, key=lambda mark: _fit(text, mark, expected))
    top, header, rule = find_header(list(islice(_records(text, delimiter), SAMPLE_ROWS)), name, expected)
    lines = text.count(b"\n") or text.count(b"\r")
    limits.require_within(lines, limits.ROWS, f"rows in {name}")
    text, footer = _without_footer(text, delimiter, len(header), lines - top - 1)
    columns = _by_arrow(text, delimiter, top, len(header))
    if columns is None:
        columns = _by_row(text, name, delimiter, top, header, options)
    form = f"{encoding}, {DELIMITERS.get(delimiter, repr(delimiter))}{rule}"
    return Grid(header, columns, top + 2, form, delimiter, footer=footer, warnings=warnings)


def _without_footer(text: bytes, delimiter: str, width: int, body: int) -> tuple[bytes, list[str]]:
    lines = text[-(2**16) :].splitlines(keepends=True)[1:][-min(FOOTER_ROWS, max(body, 1)) :]
    opened = [k for k, line in enumerate(lines) if line.count(b'"') % 2]
    if len(opened) % 2:
        return text, []
    for start, end in list(zip(opened[::2], opened[1::2], strict=True))[::-1]:  # a cell of several lines
        lines[start : end + 1] = [b"".join(lines[start : end + 1])]
    rows = [next(_records(line, delimiter), []) for line in lines]
    count = footer_length(rows, width)
    footer = [" ".join(row).strip() for row in rows[len(rows) - count :] if "".join(row).strip()]
    return (text[: -sum(map(len, lines[-count:]))] if footer else text), footer


def _records(text: bytes, delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _fit(text: bytes, delimiter: str, expected: Collection[str]) -> tuple[bool, bool, int, bool]:
    """Ranks a delimiter: it shows a known header, and splits the rows evenly. In a tie, commas are decimal."""
    rows = [row for row in islice(_records(text, delimiter), SAMPLE_ROWS) if len(row) > 1]
    known = any(plain(cell) in expected for row in rows for cell in row[:50])
    even = max(Counter(map(len, rows)).values(), default=0)
    return known, even > 1, even, delimiter != ","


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
