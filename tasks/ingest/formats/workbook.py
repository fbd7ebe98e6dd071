"""Reads one sheet of a workbook into a header and columns of text, with its merged labels and its error cells."""

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
from python_calamine import CalamineSheet, CalamineWorkbook

from flowrec.arrays import Floats
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.grid import Grid
from flowrec.tasks.ingest.formats.margins import FOOTER_ROWS, SAMPLE_ROWS, NoRows, find_header, footer_length
from flowrec.tasks.ingest.formats.text import ReadOptions

CELL_REFERENCE = re.compile(r"(?P<column>[A-Z]+)(?P<row>\d+)")  # AB12


class MergedCells(NamedTuple):
    """A range that is merged over several rows. Rows and columns count from 0, and the top left cell has the value."""

    first_row: int
    last_row: int
    column: int


class ErrorCell(NamedTuple):
    """A cell that shows an error such as `#DIV/0!`. Rows and columns count from 0."""

    row: int
    column: int
    text: str


def from_workbook(raw: bytes, name: str, options: ReadOptions, expected: Collection[str]) -> Grid:
    """Reads the workbook's only sheet, or the one that the options name. `expected` is as for `find_header`."""
    title, sheet = _choose_sheet(raw, name, options)
    values = sheet.to_python(skip_empty_area=False)
    for error in _error_cells(raw, title):
        if error.row < len(values) and error.column < len(values[error.row]):
            values[error.row][error.column] = error.text
    texts = [[_cell_text(value) for value in row] for row in values]

    header = find_header(texts[:SAMPLE_ROWS], name, expected)
    width = len(header.names)
    merges = _merges_from(sheet, header.body_start)
    _repeat_merged_texts(texts, merges, width)

    body_end = len(texts) - footer_length(texts[header.body_start :][-FOOTER_ROWS:], width)
    footer_lines = [" ".join(row).strip() for row in texts[body_end:]]
    body = slice(header.body_start, body_end)
    columns = [pa.chunked_array([[row[column] for row in texts[body]]], pa.string()) for column in range(width)]

    description = f"sheet {title!r}{header.remark}"
    if merges:
        description += ", merged labels"
    return Grid(
        header.names,
        columns,
        first_row=header.body_start + 1,
        description=description,
        number_cells=_number_cells(values, body, width, merges),
        footer=[line for line in footer_lines if line],
    )


def _choose_sheet(raw: bytes, name: str, options: ReadOptions) -> tuple[str, CalamineSheet]:
    """Returns the sheet to read, after its title. It never guesses between several that are in use."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
    except Exception as error:  # calamine has a class for each format's faults
        raise InputError(f"{name} cannot be read as a spreadsheet: {error}") from None
    used_titles = [title for title, sheet in sheets.items() if sheet.height]
    if not used_titles:
        raise NoRows(f"{name} is empty")
    if options.sheet not in sheets and (options.sheet or len(used_titles) > 1):
        raise InputError(
            f"{name} has the sheets {quote_some(used_titles)}; set {options.key('sheet')} to the one to read"
        )
    title = options.sheet or used_titles[0]
    return title, sheets[title]


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        # A time is stored as a fraction of a day, and so is a little off. This rounds it to the second.
        return (value + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def _merges_from(sheet: CalamineSheet, body_start: int) -> list[MergedCells]:
    """Lists the ranges below the header that span several rows."""
    return [
        MergedCells(first_row, last_row, column)
        for (first_row, column), (last_row, _) in sheet.merged_cell_ranges or ()
        if body_start <= first_row < last_row
    ]


def _repeat_merged_texts(texts: list[list[str]], merges: list[MergedCells], width: int) -> None:
    """Copies a merged label into each row that it spans."""
    for merge in merges:
        if merge.column < width:
            for row in texts[merge.first_row + 1 : merge.last_row + 1]:
                row[merge.column] = texts[merge.first_row][merge.column]


def _number_cells(
    values: Sequence[Sequence[object]], body: slice, width: int, merges: list[MergedCells]
) -> dict[int, Floats]:
    """Returns each column's cells that hold numbers rather than text, `(body rows,)`, with NaN for the others.

    A merged number is zero after its first row, so that it counts once although its text was repeated.
    """
    body_rows = values[body]
    numbers = {}
    for column in range(width):
        cells = [row[column] if type(row[column]) in (int, float) else np.nan for row in body_rows]  # no booleans
        numbers[column] = np.array(cells, float)
    for merge in merges:
        first = merge.first_row - body.start
        last = merge.last_row - body.start
        if merge.column < width and merge.first_row < body.stop and not np.isnan(numbers[merge.column][first]):
            numbers[merge.column][first + 1 : last + 1] = 0
    return numbers


def _error_cells(raw: bytes, title: str) -> Iterator[ErrorCell]:
    """Finds the error cells in an xlsx sheet's XML, because calamine gives them as empty."""
    try:
        xml = _sheet_xml(raw, title)
    except (zipfile.BadZipFile, KeyError, StopIteration):  # another kind of workbook
        return
    if b't="e"' not in xml:  # spares most sheets the parsing
        return
    for cell in ElementTree.fromstring(xml).iterfind(".//{*}c[@t='e']"):
        reference = CELL_REFERENCE.fullmatch(cell.get("r", ""))
        if reference:
            text = cell.findtext("{*}v") or "#N/A"
            yield ErrorCell(int(reference["row"]) - 1, _column_number(reference["column"]) - 1, text)


def _sheet_xml(raw: bytes, title: str) -> bytes:
    """Follows the workbook's list of sheets, and then its list of links, to the file of one sheet."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        sheet = next(sheet for sheet in workbook.iterfind(".//{*}sheet") if sheet.get("name") == title)
        link_id = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
        absolute_path = posixpath.join("/xl", target)  # the target may be absolute itself
        return archive.read(absolute_path.removeprefix("/"))


def _column_number(letters: str) -> int:
    """Converts "A" to 1, "Z" to 26 and "AA" to 27."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
