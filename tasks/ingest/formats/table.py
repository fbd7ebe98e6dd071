"""Any table file as named columns that remember the row each cell came from."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError, nearest, some
from flowrec.tasks.ingest.formats.archives import is_data, read_bytes
from flowrec.tasks.ingest.formats.grid import Grid, from_text
from flowrec.tasks.ingest.formats.margins import NoRows, plain
from flowrec.tasks.ingest.formats.parquet import from_parquet
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.workbook import from_workbook

# Our CSV puts an apostrophe before text that a spreadsheet would run as a formula.
GUARDED = re.compile(r"'+[=+\-@]")
UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__")
CLEAN = r"^[!-&(-~]([ -~]*[!-~])?$"  # ASCII, with no space around it and no apostrophe in front
PARTITION = re.compile(r"(\w+)=(.*)")


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    columns: list[Any]  # Arrow arrays: text, unless the file is Parquet
    rows: Ints  # the file's own number for each row
    options: ReadOptions
    delimiter: str | None
    typed: dict[int, Floats]
    notes: list[str] = field(default_factory=list)  # how the file was understood
    omissions: list[str] = field(default_factory=list)  # the notes that say what was left out
    warnings: list[str] = field(default_factory=list)
    instants: Sequence[str] = ()  # columns of times in UTC that do not say so

    def __len__(self) -> int:
        return len(self.rows)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def omit(self, text: str) -> None:
        self.note(text)
        self.omissions.append(text)

    def warn(self, text: str) -> None:
        if (line := f"{self.name}: {text}") not in self.warnings:
            self.warnings.append(line)

    def only(self, where: Mask) -> "Table":
        columns, typed = [one.filter(where) for one in self.columns], {k: v[where] for k, v in self.typed.items()}
        return replace(self, columns=columns, rows=self.rows[where], typed=typed)

    def with_labels(self, column: int, name: str, codes: Ints, labels: Sequence[str]) -> "Table":
        """With this column in the place of another, or after the last."""
        header, columns = list(self.header), list(self.columns)
        header[column : column + 1] = [name]
        columns[column : column + 1] = [pa.chunked_array([pa.array(labels, pa.string()).take(codes)])]
        typed = self.typed and self.typed | {column: np.full(len(self), np.nan)}
        return replace(self, header=header, columns=columns, typed=typed)

    def without(self, dropped: Iterable[int]) -> "Table":
        kept = sorted(set(range(len(self.header))) - set(dropped))
        typed = {new: self.typed[old] for new, old in enumerate(kept) if old in self.typed}
        return replace(
            self, header=[self.header[k] for k in kept], columns=[self.columns[k] for k in kept], typed=typed
        )

    def describe(self) -> str:
        return f"{self.name}: {'; '.join(self.notes)}"

    def refuse(self, where: Mask | Ints | int, cause: str) -> NoReturn:
        """Raises for the first of these rows, and lists a few of the others."""
        rows = self.rows[where].ravel()
        more = f" (also rows {', '.join(map(str, rows[1:4]))}{' …' * (len(rows) > 4)})" if len(rows) > 1 else ""
        raise InputError(f"{self.name}, row {rows[0]}: {cause}{more}")

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that any has."""
        for name in names:
            exact = [k for k, cell in enumerate(self.header) if cell == name]
            close = exact or [k for k, cell in enumerate(self.header) if cell and plain(cell) == plain(name)]
            if len(close) > 1:
                raise InputError(f"{self.name} has {len(close)} columns named {name!r}; keep one")
            if close:
                return close[0]
        return None

    def require(self, *names: str, key: str = "") -> int:
        column = self.find(*names)
        if column is None:
            remedy = f"; or name the column in `{key}`" if key else ""
            found = f"its header has {some(self.header, 8)}{nearest(names[0], self.header[:100])}"
            raise InputError(f"{self.name} has no column {names[0]!r}: {found}{remedy}")
        return column

    def labels(self, column: int, required: bool = True) -> tuple[Ints, list[str]]:
        """The distinct texts of a column, and which of them each row has."""
        array = self.columns[column]
        if pa.types.is_nested(array.type):
            raise InputError(f"{self.name}: column {self.header[column]!r} holds {array.type}, not text")
        encoded = pc.dictionary_encode(array, null_encoding="encode").combine_chunks()
        guarded = self.delimiter is not None
        codes, names = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        if (
            not is_text(array)
            or not pc.all(pc.match_substring_regex(encoded.dictionary, CLEAN), skip_nulls=False).as_py()
        ):
            merged, labels = pd.factorize(np.array([_clean(_text(value), guarded) for value in names], dtype=object))
            codes, names = merged.astype(np.int32)[codes], labels.tolist()
        if required and "" in names:
            self.refuse(codes == names.index(""), f"column {self.header[column] or column + 1!r} is empty")
        return codes, names

    def texts(self, column: int, required: bool = True) -> list[str]:
        codes, names = self.labels(column, required)
        return np.array(names, dtype=object)[codes].tolist()


def _text(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, Decimal):
        return f"{value:f}".rstrip("0").rstrip(".") if "." in f"{value:f}" else f"{value:f}"
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _clean(text: str, guarded: bool = False) -> str:
    text = text.strip() if text.isascii() else unicodedata.normalize("NFC", text.strip("\u200b\ufeff").strip())
    return text[1:] if guarded and GUARDED.match(text) else text


def clean_label(text: str) -> str:
    """An id as it is compared: without the spaces around it, and with accents in one Unicode form."""
    return _clean(text)


def read_table(path: Path, options: ReadOptions, expected: Iterable[str] = ()) -> Table:
    """CSV, Parquet or a spreadsheet, told apart by content; or a folder of parts.

    `expected` names help to find the header, and are taken from folders such as `region=North` if no column has them.
    """
    if path.is_dir():
        return _joined(path, options, list(expected))
    raw, wanted = read_bytes(path), {plain(name) for name in expected}
    if raw.startswith(b"PAR1"):
        found = from_parquet(raw, path.name)
    elif raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        found = from_workbook(raw, path.name, options, wanted)
    else:
        found = from_text(raw, path.name, options, wanted)
    del raw
    table = _tidy(found, path.name, options)
    return with_partitions(table, {key: value for key, value in partitions(path).items() if plain(key) in wanted})


def partitions(path: Path) -> dict[str, str]:
    """What the folders just above a file say of its rows."""
    found = {}
    for folder in path.parents:
        if not (part := PARTITION.fullmatch(folder.name)):
            break
        found[part[1]] = unquote(part[2]).replace("__HIVE_DEFAULT_PARTITION__", "")
    return found


def with_partitions(table: Table, values: dict[str, str]) -> Table:
    for key, value in values.items():
        if table.find(key) is None:
            table = table.with_labels(len(table.header), key, np.zeros(len(table), int), [value])
            table.note(f"{key!r} from the folder's name")
    return table


def parts_of(folder: Path) -> list[str]:
    """The files of data in and below a folder, relative to it."""
    if any((folder / log).exists() for log in ("_delta_log", ".hoodie")) or any(
        folder.glob("metadata/*.metadata.json")
    ):
        raise InputError(f"{folder.name} is a Delta, Iceberg or Hudi table, whose files include old rows; export it")
    names = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    if not (names := list(filter(is_data, names))):
        raise InputError(f"{folder} is a folder with no file to read")
    return names


def _joined(folder: Path, options: ReadOptions, expected: list[str]) -> Table:
    parts = []
    for name in parts_of(folder):
        with suppress(NoRows):
            parts.append(read_table(folder / name, options, expected))
    if not parts:
        raise NoRows(f"no file in {folder.name} has any rows")
    first = parts[0]
    for part in parts:
        if (
            part.header != first.header
            or part.typed
            or [c.type for c in part.columns] != [c.type for c in first.columns]
        ):
            raise InputError(f"{folder.name}: {part.name} is no CSV or Parquet part with the columns of {first.name}")
    columns = [
        pa.chunked_array([c for part in parts for c in part.columns[k].chunks]) for k in range(len(first.header))
    ]
    rows, warnings = np.arange(1, len(columns[0]) + 1), [text for part in parts for text in part.warnings]
    notes = [first.notes[0], f"{len(rows):,} rows in {len(parts):,} parts"]
    return replace(first, name=folder.name, columns=columns, rows=rows, notes=notes, warnings=warnings)


def is_text(array: Any) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def _filled(array: Any) -> Mask:
    filled = pc.not_equal(pc.utf8_trim_whitespace(array), "") if is_text(array) else pc.is_valid(array)
    return filled.fill_null(False).to_numpy()


def _tidy(found: Grid, name: str, options: ReadOptions) -> Table:
    """Drops empty rows, repeated headers, and unnamed empty columns."""
    header = ["" if UNNAMED.fullmatch(cell) else _clean(cell, found.delimiter is not None) for cell in found.header]
    kept = [k for k, cell in enumerate(header) if cell or _filled(found.columns[k]).any()]
    used = np.zeros(len(found.columns[0]) if kept else 0, dtype=bool)
    for k in kept:
        used |= _filled(found.columns[k])
        if used.all():
            break
    repeated = _repeated_headers(found, kept) if used.any() else used
    if not (used := used & ~repeated).any():
        raise NoRows(f"{name} has a header but no rows")
    rows = np.flatnonzero(used).astype(np.int32) + found.first_row
    columns = [found.columns[k] if used.all() else found.columns[k].filter(used) for k in kept]
    typed = {new: found.typed[k][used] for new, k in enumerate(kept) if k in found.typed}
    notes = [found.form, f"{len(rows):,} rows"]
    notes += [f"header in row {found.first_row - 1}"] * (found.first_row > 2)
    table = Table(name, [header[k] for k in kept], columns, rows, options, found.delimiter, typed, notes)
    if repeated.any():
        table.note(f"the header is repeated {repeated.sum():,} times")
    if found.footer:
        table.omit(f"the footer {some(found.footer, 2)} is left out")
    for text in found.warnings:
        table.warn(text)
    return replace(table, instants=found.instants)


def _repeated_headers(found: Grid, kept: list[int]) -> Mask:
    """Pages, or files that were joined."""
    same = np.full(len(found.columns[0]), len(kept) > 1)
    for k in kept:
        if not is_text(found.columns[k]) or not same.any():
            return same & False
        same &= pc.equal(found.columns[k], found.header[k]).fill_null(False).to_numpy()
    return same


def named_columns(table: Table, besides: Sequence[int | None]) -> list[int]:
    """The other columns. Only the leading ones, an index, may lack a name; no name may come twice."""
    first = next((k for k, cell in enumerate(table.header) if cell), 0)
    columns = [k for k in range(first, len(table.header)) if k not in besides]
    names = pd.Index([table.header[k] for k in columns])
    if "" in names:
        raise InputError(f"{table.name}: column {columns[list(names).index('')] + 1} has values but no name")
    if not names.is_unique:
        raise InputError(f"{table.name} has more than one column named {some(names[names.duplicated()])}")
    return columns
