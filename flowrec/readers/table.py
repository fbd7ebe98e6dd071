"""Any table file as named columns that remember the row each cell came from."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flowrec import limits
from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError, nearest, some
from flowrec.readers import grid
from flowrec.readers.grid import Grid, plain
from flowrec.readers.text import ReadOptions, read_bytes

# Our CSV puts an apostrophe before text that a spreadsheet would run as a formula.
GUARDED = re.compile(r"'+[=+\-@]")
UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__")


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

    def __len__(self) -> int:
        return len(self.rows)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def omit(self, text: str) -> None:
        self.note(text)
        self.omissions.append(text)

    def without(self, dropped: Iterable[int]) -> "Table":
        kept = sorted(set(range(len(self.header))) - set(dropped))
        typed = {new: self.typed[old] for new, old in enumerate(kept) if old in self.typed}
        return replace(
            self, header=[self.header[k] for k in kept], columns=[self.columns[k] for k in kept], typed=typed
        )

    def describe(self) -> str:
        return f"{self.name}: {'; '.join(self.notes)}"

    def refuse(self, where: Mask | int, cause: str) -> NoReturn:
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
        texts = [_clean(_text(value), guarded) for value in encoded.dictionary.to_pylist()]
        merged, labels = pd.factorize(np.array(texts, dtype=object))
        codes, names = merged.astype(np.int32)[encoded.indices.to_numpy()], labels.tolist()
        if required and "" in names:
            self.refuse(codes == names.index(""), f"column {self.header[column] or column + 1!r} is empty")
        return codes, names

    def texts(self, column: int, required: bool = True) -> list[str]:
        codes, names = self.labels(column, required)
        return np.array(names, dtype=object)[codes].tolist()


def _text(value: Any) -> str:
    if value is None or value != value:
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _clean(text: str, guarded: bool = False) -> str:
    text = text.strip() if text.isascii() else unicodedata.normalize("NFC", text.strip("\u200b\ufeff").strip())
    return text[1:] if guarded and GUARDED.match(text) else text


def clean_label(text: str) -> str:
    """An id as it is compared: without the spaces around it, and with accents in one Unicode form."""
    return _clean(text)


def read_table(path: Path, options: ReadOptions, expected: Iterable[str] = ()) -> Table:
    """CSV, Parquet or a spreadsheet, told apart by content. `expected` names help to find the header."""
    raw, wanted = read_bytes(path), {plain(name) for name in expected}
    if raw.startswith(b"PAR1"):
        found = _from_parquet(raw, path.name)
    elif raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        found = grid.from_workbook(raw, path.name, options, wanted)
    else:
        found = grid.from_text(raw, path.name, options, wanted)
    del raw
    return _tidy(found, path.name, options)


def _from_parquet(raw: bytes, name: str) -> Grid:
    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        limits.require_within(file.metadata.num_rows, limits.ROWS, f"rows in {name}")
        limits.require_within(file.metadata.num_rows * file.metadata.num_columns, limits.CELLS, f"cells in {name}")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged or incomplete Parquet file: {error}") from None
    # pandas writes a frame's index last.
    index = [c for c in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(c, str)]
    order = sorted(range(table.num_columns), key=lambda k: table.column_names[k] not in index)
    columns = [c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in table.select(order).columns]
    return Grid([table.column_names[k] for k in order], columns, 1, "Parquet")


def is_text(array: Any) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def _filled(array: Any) -> Mask:
    filled = pc.not_equal(pc.utf8_trim_whitespace(array), "") if is_text(array) else pc.is_valid(array)
    return filled.fill_null(False).to_numpy()


def _tidy(found: Grid, name: str, options: ReadOptions) -> Table:
    """Drops empty rows, unnamed empty columns, and an unnamed column of row numbers."""
    header = ["" if UNNAMED.fullmatch(cell) else _clean(cell, found.delimiter is not None) for cell in found.header]
    kept = [k for k, cell in enumerate(header) if cell or _filled(found.columns[k]).any()]
    used = np.zeros(len(found.columns[0]) if kept else 0, dtype=bool)
    for k in kept:
        used |= _filled(found.columns[k])
        if used.all():
            break
    if not used.any():
        raise InputError(f"{name} has a header but no rows")
    rows = np.flatnonzero(used).astype(np.int32) + found.first_row
    columns = [found.columns[k] if used.all() else found.columns[k].filter(used) for k in kept]
    typed = {new: found.typed[k][used] for new, k in enumerate(kept) if k in found.typed}
    notes = [found.form, f"{len(rows):,} rows"]
    notes += [f"header in row {found.first_row - 1}"] * (found.first_row > 2)
    return Table(name, [header[k] for k in kept], columns, rows, options, found.delimiter, typed, notes)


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


def respelled(table: Table, header: Sequence[str], ids: Iterable[str]) -> list[str]:
    """Ids from a header. One that is no id, but is exactly one id in another case, becomes that id."""
    spellings: dict[str, set[str]] = {}
    for name in ids:
        spellings.setdefault(name.casefold(), set()).add(name)
    options, taken = [spellings.get(name.casefold(), set()) for name in header], set(header)
    found = [min(same) if len(same) == 1 and not same & taken else n for n, same in zip(header, options, strict=True)]
    if len(set(found)) < len(found):
        return list(header)
    if changed := [name for name in found if name not in taken]:
        table.note(f"the header has {some(changed, 3)} in another case")
    return found
