"""Reads CSV, with any delimiter, into a header and columns of text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
from pyarrow import csv as arrow_csv

from flowrec import limits
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.grid import Grid
from flowrec.tasks.ingest.formats.margins import (
    FOOTER_ROWS,
    SAMPLE_COLUMNS,
    SAMPLE_ROWS,
    Header,
    find_header,
    footer_length,
    plain_name,
)
from flowrec.tasks.ingest.formats.text import ReadOptions, decode

DELIMITER_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
LINE_END = re.compile(rb"\r\n|\r|\n")
MAX_CELL_CHARACTERS = 2**31 - 1  # the most that the `csv` module accepts on every platform
FOOTER_BYTES = 2**16  # at the file's end, in which a footer is looked for
MIN_ARROW_BLOCK_BYTES = 2**22
CELLS_PER_BATCH = 2_000_000  # that the slow reader holds as Python strings at a time


class DelimiterScore(NamedTuple):
    """How well a delimiter suits a file's first rows. Scores compare field by field, and the highest wins."""

    shows_expected_name: bool
    splits_rows_alike: bool
    rows_of_usual_width: int
    is_no_comma: bool  # in a tie the commas are decimal ones, as in "A;1,5"


def from_csv(raw: bytes, name: str, options: ReadOptions, expected: Collection[str]) -> Grid:
    """Reads a CSV file. The `expected` columns, as `plain_name` spells them, help to find delimiter and header."""
    text, encoding, warnings = decode(raw, name, options)
    csv.field_size_limit(MAX_CELL_CHARACTERS)
    delimiter = options.delimiter or max(DELIMITER_NAMES, key=lambda candidate: _score(text, candidate, expected))
    header = find_header(list(islice(_rows(text, delimiter), SAMPLE_ROWS)), name, expected)

    line_count = text.count(b"\n") or text.count(b"\r")
    limits.require_within(line_count, limits.ROWS, f"rows in {name}")
    text, footer = _cut_footer(text, delimiter, len(header.names), body_lines=line_count - header.body_start)

    columns = _read_with_arrow(text, delimiter, header)
    if columns is None:
        columns = _read_row_by_row(text, delimiter, header, name, options)
    description = f"{encoding}, {DELIMITER_NAMES.get(delimiter, repr(delimiter))}{header.remark}"
    return Grid(header.names, columns, header.body_start + 1, description, delimiter, footer=footer, warnings=warnings)


def _rows(text: bytes, delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    """Splits the text lazily. With `strict`, bad quoting raises `csv.Error`."""
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _score(text: bytes, delimiter: str, expected: Collection[str]) -> DelimiterScore:
    split_rows = [row for row in islice(_rows(text, delimiter), SAMPLE_ROWS) if len(row) > 1]
    rows_by_width = Counter(map(len, split_rows))
    rows_of_usual_width = max(rows_by_width.values(), default=0)
    return DelimiterScore(
        shows_expected_name=any(plain_name(cell) in expected for row in split_rows for cell in row[:SAMPLE_COLUMNS]),
        splits_rows_alike=rows_of_usual_width > 1,
        rows_of_usual_width=rows_of_usual_width,
        is_no_comma=delimiter != ",",
    )


def _cut_footer(text: bytes, delimiter: str, width: int, body_lines: int) -> tuple[bytes, list[str]]:
    """Returns the text without its footer, and the footer's lines."""
    tail = text[-FOOTER_BYTES:].splitlines(keepends=True)[1:]  # the first line may be cut in two
    line_count = min(FOOTER_ROWS, max(body_lines, 1))
    lines = _join_quoted_lines(tail[-line_count:])
    if lines is None:
        return text, []
    rows = [next(_rows(line, delimiter), []) for line in lines]
    length = footer_length(rows, width)
    footer = [" ".join(row).strip() for row in rows[len(rows) - length :] if _has_text(row)]
    if not footer:
        return text, []
    footer_bytes = sum(map(len, lines[-length:]))
    return text[:-footer_bytes], footer


def _join_quoted_lines(lines: list[bytes]) -> list[bytes] | None:
    """Joins the lines over which a quoted cell runs. Returns None if the quotation marks do not pair up."""
    joined_lines: list[bytes] = []
    inside_quotes = False
    for line in lines:
        if inside_quotes:
            joined_lines[-1] += line
        else:
            joined_lines.append(line)
        if line.count(b'"') % 2:
            inside_quotes = not inside_quotes
    return None if inside_quotes else joined_lines


def _has_text(cells: list[str]) -> bool:
    return bool("".join(cells).strip())


def _read_with_arrow(text: bytes, delimiter: str, header: Header) -> list[pa.ChunkedArray] | None:
    """Reads the body the fast way. Returns None for a file that is too irregular, such as one with uneven rows."""
    quote_count = text.count(b'"')
    # Arrow would take a quotation mark after a space for part of the cell.
    if quote_count % 2 or (quote_count and f'{delimiter} "'.encode() in text):
        return None
    body_offset = 0
    for line_end in islice(LINE_END.finditer(text), header.body_start):
        body_offset = line_end.end()
    starts_inside_quotes = text.count(b'"', 0, body_offset) % 2
    if starts_inside_quotes or not body_offset:
        return None

    names = [str(column) for column in range(len(header.names))]
    block_size = max(MIN_ARROW_BLOCK_BYTES, 4 * body_offset)  # a row must fit in a block, however wide the file is
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[body_offset:]),
            arrow_csv.ReadOptions(column_names=names, block_size=block_size),
            # Empty lines are kept, so that each row keeps its number.
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=quote_count > 0, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return table.columns


def _read_row_by_row(
    text: bytes, delimiter: str, header: Header, name: str, options: ReadOptions
) -> list[pa.ChunkedArray]:
    """Reads the body the slow way, which accepts more and can name the row that is wrong."""
    rows = _even_rows(text, delimiter, header, name, options)
    batch_size = CELLS_PER_BATCH // len(header.names) + 1
    chunks_by_column: list[list[pa.Array]] = [[] for _ in header.names]
    while True:
        batch = list(islice(rows, batch_size))
        if not batch:
            return [pa.chunked_array(chunks, pa.string()) for chunks in chunks_by_column]
        for chunks, cells in zip(chunks_by_column, zip(*batch, strict=True), strict=True):
            chunks.append(pa.array(cells, pa.string()))
        del batch  # before the next is built


def _even_rows(text: bytes, delimiter: str, header: Header, name: str, options: ReadOptions) -> Iterator[list[str]]:
    """Yields the body's rows at the header's width. Refuses one that lacks a named column or has a value too many."""
    width = len(header.names)
    named_width = max(column for column, cell in enumerate(header.names) if cell.strip()) + 1
    has_odd_quote = text.count(b'"') % 2 == 1
    row_number = header.body_start
    try:
        for row in islice(_rows(text, delimiter, strict=has_odd_quote), header.body_start, None):
            row_number += 1
            if len(row) == width:
                yield row
                continue
            is_short = len(row) < named_width and _has_text(row)
            if is_short or _has_text(row[width:]):
                raise InputError(
                    f"{name}, row {row_number}: {len(row)} cells under a header of {named_width}; mend the row, "
                    f"quote any cell that holds {delimiter!r}, or set {options.key('delimiter')}"
                )
            yield row[:width] + [""] * (width - len(row))
    except csv.Error:
        raise InputError(f"{name}, row {row_number + 1}: a quotation mark is never closed") from None
