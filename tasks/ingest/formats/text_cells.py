"""The text of several columns with each distinct text held once, so that patterns run once for each."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Ints, Mask
from flowrec.tasks.ingest.formats.table import Table, quoted


@dataclass(frozen=True)
class TextCells:
    """Leads from a finding about a distinct text back to the cells that hold it."""

    table: Table
    columns: list[int]
    texts: pa.Array  # (distinct texts,), as the file has them
    codes: Ints  # (columns, rows), each cell's position in `texts`

    def counts(self) -> Ints:
        """Returns how many cells hold each text."""
        return np.bincount(self.codes.ravel(), minlength=len(self.texts))

    def refuse(self, is_wrong: Mask, cause: str) -> NoReturn:
        """Raises for the first column that holds any of the marked texts. `cause` continues a sentence about one."""
        first = int(is_wrong[self.codes].any(axis=1).argmax())
        wrong_rows = is_wrong[self.codes[first]]
        text = self.texts[self.codes[first][wrong_rows][0]].as_py()
        column_name = self.table.header[self.columns[first]]
        self.table.refuse(wrong_rows, f"{quoted(text)} in column {column_name!r} {cause}")


def matches(texts: pa.Array, pattern: str) -> Mask:
    """Marks the texts in which a pattern is found. It is in the syntax of RE2, which has no verbose mode."""
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)
