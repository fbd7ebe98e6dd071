"""Reads any table file as named columns that remember the row from which each cell came."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError, did_you_mean, quote_some
from flowrec.tasks.ingest.formats.archives import read_bytes
from flowrec.tasks.ingest.formats.delimited import from_csv
from flowrec.tasks.ingest.formats.folders import partitions, parts_of
from flowrec.tasks.ingest.formats.grid import Grid, is_text
from flowrec.tasks.ingest.formats.labels import Labels, are_clean, clean_label, cleaned_labels
from flowrec.tasks.ingest.formats.margins import NoRows, plain_name
from flowrec.tasks.ingest.formats.parquet import from_parquet
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.workbook import from_workbook

PARQUET_SIGNATURE = b"PAR1"
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip file, as xlsx and ods are; and the older xls
PANDAS_PLACEHOLDER = re.compile(r"Unnamed: \d+|__index_level_\d+__")  # what pandas calls a column without a name

# How much a message shows.
QUOTED_CHARACTERS = 60  # of a cell
LISTED_ROWS = 4
LISTED_COLUMNS = 8
SUGGESTED_COLUMNS = 100  # among which a similar name is looked for


@dataclass(frozen=True)
class Table:
    """The rows of a file that hold data, and what there is to say about reading it.

    A table that is derived from another, by `only`, `without` or `with_labels`, shares its lists of notes, omissions
    and warnings. What is noted on either shows on both.
    """

    name: str
    header: list[str]  # "" for a column without a name
    columns: list[pa.ChunkedArray]  # text, unless the file is Parquet
    row_numbers: Ints  # the file's own number for each row, for messages
    options: ReadOptions
    delimiter: str | None  # only CSV has one
    number_cells: dict[int, Floats]  # by a workbook's column, the cells that hold numbers; NaN in its other cells
    notes: list[str] = field(default_factory=list)  # how the file was understood
    omissions: list[str] = field(default_factory=list)  # those of the notes that say what was left out
    warnings: list[str] = field(default_factory=list)
    utc_columns: Sequence[str] = ()  # those whose times are in UTC without saying so

    def __len__(self) -> int:
        return len(self.row_numbers)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def omit(self, text: str) -> None:
        """Notes that something was left out."""
        self.note(text)
        self.omissions.append(text)

    def warn(self, text: str) -> None:
        warning = f"{self.name}: {text}"
        if warning not in self.warnings:
            self.warnings.append(warning)

    def describe(self) -> str:
        return f"{self.name}: {'; '.join(self.notes)}"

    def refuse(self, where: Mask | Ints | int, cause: str) -> NoReturn:
        """Raises an `InputError` for the first of these rows, and lists a few of the others."""
        rows = self.row_numbers[where].ravel()
        message = f"{self.name}, row {rows[0]}: {cause}"
        if len(rows) > 1:
            others = ", ".join(map(str, rows[1:LISTED_ROWS]))
            ellipsis = " …" if len(rows) > LISTED_ROWS else ""
            message += f" (also rows {others}{ellipsis})"
        raise InputError(message)

    def only(self, where: Mask) -> "Table":
        """Returns a table of the marked rows."""
        columns = [column.filter(where) for column in self.columns]
        typed = {column: numbers[where] for column, numbers in self.number_cells.items()}
        return replace(self, columns=columns, row_numbers=self.row_numbers[where], number_cells=typed)

    def without(self, dropped: Iterable[int]) -> "Table":
        """Returns a table that lacks these columns. The later ones move up."""
        kept = sorted(set(range(len(self.header))) - set(dropped))
        return replace(
            self,
            header=[self.header[column] for column in kept],
            columns=[self.columns[column] for column in kept],
            number_cells={new: self.number_cells[old] for new, old in enumerate(kept) if old in self.number_cells},
        )

    def with_labels(self, column: int, name: str, codes: Ints, labels: Sequence[str]) -> "Table":
        """Returns a table in which this column reads `labels[codes]`. The position after the last adds a column."""
        array = pa.chunked_array([pa.array(labels, pa.string()).take(codes)])
        typed = self.number_cells
        if typed:
            typed = typed | {column: np.full(len(self), np.nan)}
        return replace(
            self,
            header=[*self.header[:column], name, *self.header[column + 1 :]],
            columns=[*self.columns[:column], array, *self.columns[column + 1 :]],
            number_cells=typed,
        )

    def first_named_column(self) -> int:
        """Returns the position after the unnamed columns of an index, or 0 if no column has a name."""
        return next((column for column, name in enumerate(self.header) if name), 0)

    def find(self, *names: str) -> int | None:
        """Returns the column with the first of these names that any has. An exact match beats one by `plain_name`."""
        for name in names:
            matches = [column for column, cell in enumerate(self.header) if cell == name]
            if not matches:
                matches = [
                    column for column, cell in enumerate(self.header) if cell and plain_name(cell) == plain_name(name)
                ]
            if len(matches) > 1:
                raise InputError(f"{self.name} has {len(matches)} columns named {name!r}; keep one")
            if matches:
                return matches[0]
        return None

    def require(self, *names: str, key: str = "") -> int:
        """Finds a column that must be there. `key` is the config key by which the user could name another."""
        column = self.find(*names)
        if column is None:
            suggestion = did_you_mean(names[0], self.header[:SUGGESTED_COLUMNS])
            remedy = f"; or name the column in `{key}`" if key else ""
            raise InputError(
                f"{self.name} has no column {names[0]!r}: "
                f"its header has {quote_some(self.header, LISTED_COLUMNS)}{suggestion}{remedy}"
            )
        return column

    def labels(self, column: int, required: bool = True) -> Labels:
        """Returns a column's distinct clean texts, and which each row has. With `required`, none may be empty."""
        array = self.columns[column]
        if pa.types.is_nested(array.type):
            raise InputError(f"{self.name}: column {self.header[column]!r} holds {array.type}, not text")
        encoded = pc.dictionary_encode(array, null_encoding="encode").combine_chunks()
        codes = encoded.indices.to_numpy()
        values = encoded.dictionary.to_pylist()
        if is_text(array) and are_clean(encoded.dictionary):
            labels = Labels(codes, values)
        else:
            labels = cleaned_labels(codes, values, from_csv=self.delimiter is not None)
        if required and "" in labels.texts:
            column_name = self.header[column] or column + 1
            self.refuse(labels.codes == labels.texts.index(""), f"column {column_name!r} is empty")
        return labels

    def texts(self, column: int, required: bool = True) -> list[str]:
        """Returns each row's clean text in a column. With `required`, none may be empty."""
        codes, texts = self.labels(column, required)
        return np.array(texts, dtype=object)[codes].tolist()


def quoted(cell: str) -> str:
    """Quotes the start of a cell for a message."""
    return repr(cell[:QUOTED_CHARACTERS])


def named_columns(table: Table, besides: Sequence[int | None]) -> list[int]:
    """Lists the columns other than `besides` and a leading unnamed index. Each must have a name of its own."""
    columns = [column for column in range(table.first_named_column(), len(table.header)) if column not in besides]
    names = pd.Index([table.header[column] for column in columns])
    if "" in names:
        unnamed = columns[list(names).index("")]
        raise InputError(f"{table.name}: column {unnamed + 1} has values but no name")
    if not names.is_unique:
        raise InputError(f"{table.name} has more than one column named {quote_some(names[names.duplicated()])}")
    return columns


def read_table(path: Path, options: ReadOptions, expected: Iterable[str] = ()) -> Table:
    """Reads CSV, Parquet or a workbook, which are told apart by their content, or else a folder of parts.

    The `expected` names of columns help to find the header. If the file lacks one of them but lies in a folder such as
    `region=North`, the column is taken from the folder's name.
    """
    if path.is_dir():
        return _read_folder(path, options, list(expected))
    plain_names = {plain_name(name) for name in expected}
    table = _table_from_grid(_read_grid(path, options, plain_names), path.name, options)
    expected_partitions = {name: value for name, value in partitions(path).items() if plain_name(name) in plain_names}
    return with_partitions(table, expected_partitions)


def with_partitions(table: Table, values: dict[str, str]) -> Table:
    """Adds a constant column for each of these names that the table lacks."""
    for name, value in values.items():
        if table.find(name) is None:
            table = table.with_labels(len(table.header), name, np.zeros(len(table), int), [value])
            table.note(f"{name!r} from the folder's name")
    return table


def _read_grid(path: Path, options: ReadOptions, expected: set[str]) -> Grid:
    raw = read_bytes(path)
    if raw.startswith(PARQUET_SIGNATURE):
        return from_parquet(raw, path.name)
    if raw.startswith(WORKBOOK_SIGNATURES):
        return from_workbook(raw, path.name, options, expected)
    return from_csv(raw, path.name, options, expected)


def _table_from_grid(grid: Grid, name: str, options: ReadOptions) -> Table:
    """Drops empty rows, repeated headers, and columns that have neither a name nor a value."""
    is_csv = grid.delimiter is not None
    header = ["" if PANDAS_PLACEHOLDER.fullmatch(cell) else clean_label(cell, is_csv) for cell in grid.header]
    kept_columns = [column for column, cell in enumerate(header) if cell or grid.has_values(column)]

    kept_rows = grid.filled_rows(kept_columns)
    repeat_count = 0
    if kept_rows.any():
        repeated = grid.repeated_headers(kept_columns)
        repeat_count = int(repeated.sum())
        kept_rows &= ~repeated
    if not kept_rows.any():
        raise NoRows(f"{name} has a header but no rows")

    columns = [grid.columns[column] for column in kept_columns]
    if not kept_rows.all():
        columns = [column.filter(kept_rows) for column in columns]
    numbers = grid.number_cells
    table = Table(
        name,
        header=[header[column] for column in kept_columns],
        columns=columns,
        row_numbers=np.flatnonzero(kept_rows).astype(np.int32) + grid.first_row,
        options=options,
        delimiter=grid.delimiter,
        number_cells={new: numbers[old][kept_rows] for new, old in enumerate(kept_columns) if old in numbers},
        utc_columns=grid.utc_columns,
    )
    _note_layout(table, grid, repeat_count)
    return table


def _note_layout(table: Table, grid: Grid, repeat_count: int) -> None:
    table.note(grid.description)
    table.note(f"{len(table):,} rows")
    header_row = grid.first_row - 1
    if header_row > 1:
        table.note(f"header in row {header_row}")
    if repeat_count:
        table.note(f"the header is repeated {repeat_count:,} times")
    if grid.footer:
        table.omit(f"the footer {quote_some(grid.footer, 2)} is left out")
    for warning in grid.warnings:
        table.warn(warning)


def _read_folder(folder: Path, options: ReadOptions, expected: list[str]) -> Table:
    """Stacks the tables of a folder's files, and numbers the rows through all of them. Empty files are skipped."""
    parts = []
    for name in parts_of(folder):
        with suppress(NoRows):
            parts.append(read_table(folder / name, options, expected))
    if not parts:
        raise NoRows(f"no file in {folder.name} has any rows")
    first = parts[0]
    for part in parts:
        is_workbook = bool(part.number_cells)
        if is_workbook or part.header != first.header or _column_types(part) != _column_types(first):
            raise InputError(f"{folder.name}: {part.name} is no CSV or Parquet part with the columns of {first.name}")

    columns = []
    for column in range(len(first.header)):
        columns.append(pa.chunked_array([chunk for part in parts for chunk in part.columns[column].chunks]))
    row_count = len(columns[0])
    description = first.notes[0]
    return replace(
        first,
        name=folder.name,
        columns=columns,
        row_numbers=np.arange(1, row_count + 1),
        notes=[description, f"{row_count:,} rows in {len(parts):,} parts"],
        warnings=[warning for part in parts for warning in part.warnings],
    )


def _column_types(table: Table) -> list[pa.DataType]:
    return [column.type for column in table.columns]
