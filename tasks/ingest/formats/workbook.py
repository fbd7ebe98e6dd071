"""A spreadsheet to a header and columns of text, with its merged labels and its error cells."""

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Collection, Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook

from flowrec.errors import InputError, some
from flowrec.tasks.ingest.formats.grid import Grid
from flowrec.tasks.ingest.formats.margins import FOOTER_ROWS, SAMPLE_ROWS, NoRows, find_header, footer_length
from flowrec.tasks.ingest.formats.text import ReadOptions


def from_workbook(raw: bytes, name: str, options: ReadOptions, expected: Collection[str]) -> Grid:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
    except Exception as error:  # calamine has a class for each format's faults
        raise InputError(f"{name} cannot be read as a spreadsheet: {error}") from None
    used = [title for title, sheet in sheets.items() if sheet.height]
    if not used:
        raise NoRows(f"{name} is empty")
    if options.sheet not in sheets and (options.sheet or len(used) > 1):
        raise InputError(f"{name} has the sheets {some(used)}; set {options.key('sheet')} to the one to read")
    title = options.sheet or used[0]
    cells: list[list[Any]] = sheets[title].to_python(skip_empty_area=False)
    for row, column, text in _errors(raw, title):
        if row < len(cells) and column < len(cells[row]):
            cells[row][column] = text
    rows = [[_cell_text(cell) for cell in row] for row in cells]
    top, header, rule = find_header(rows[:SAMPLE_ROWS], name, expected)
    # Only the text is copied, so that a merged value still counts once.
    merged = [(start, end) for start, end in sheets[title].merged_cell_ranges or () if top < start[0] < end[0]]
    for (first, column), (last, _) in merged:
        for below in rows[first + 1 : last + 1] if column < len(header) else ():
            below[column] = rows[first][column]
    end = len(rows) - footer_length(rows[top + 1 :][-FOOTER_ROWS:], len(header))
    footer = [line for row in rows[end:] if (line := " ".join(row).strip())]
    body, width = slice(top + 1, end), range(len(header))
    columns = [pa.chunked_array([[row[k] for row in rows[body]]], pa.string()) for k in width]
    typed = {k: np.array([r[k] if type(r[k]) in (int, float) else np.nan for r in cells[body]], float) for k in width}
    for (first, column), (last, _) in merged:
        if column in typed and first < end and not np.isnan(typed[column][first - top - 1]):
            typed[column][first - top : last - top] = 0
    form = f"sheet {title!r}{rule}{', merged labels' * bool(merged)}"
    return Grid(header, columns, top + 2, form, typed=typed, footer=footer)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):  # stored as a fraction of a day, so a little off
        return (cell + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _errors(raw: bytes, title: str) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of an xlsx sheet's error cells, which calamine gives as empty."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as book:
            sheets, links = (
                ElementTree.fromstring(book.read(f"xl/{one}")) for one in ("workbook.xml", "_rels/workbook.xml.rels")
            )
            sheet = next(one for one in sheets.iterfind(".//{*}sheet") if one.get("name") == title)
            link = next(value for key, value in sheet.items() if key.endswith("}id"))
            text = book.read(
                posixpath.join("/xl", next(one.attrib["Target"] for one in links if one.get("Id") == link))[1:]
            )
    except (zipfile.BadZipFile, KeyError, StopIteration):  # another kind of workbook
        return
    for cell in ElementTree.fromstring(text).iterfind(".//{*}c[@t='e']") if b't="e"' in text else ():
        if place := re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", "")):
            column = sum((ord(letter) - 64) * 26**k for k, letter in enumerate(place[1][::-1]))
            yield int(place[2]) - 1, column - 1, cell.findtext("{*}v") or "#N/A"
