"""The cells below a file's header, as the reader of each format hands them over, and which of them hold data."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowrec.arrays import Floats, Mask


@dataclass(frozen=True)
class Grid:
    """A file's header and columns. Titles and the footer are cut off, but empty rows and columns are still there."""

    header: list[str]
    columns: list[pa.ChunkedArray]
    first_row: int  # the file's own number for the row after the header, counted from 1
    description: str  # how the file was read, such as "utf-8, commas"
    delimiter: str | None = None  # only CSV has one
    number_cells: dict[int, Floats] = field(default_factory=dict)  # by a workbook's column; NaN in its other cells
    footer: list[str] = field(default_factory=list)  # the lines that were left out
    warnings: list[str] = field(default_factory=list)
    utc_columns: list[str] = field(default_factory=list)  # those whose times are in UTC without saying so

    def has_values(self, column: int) -> bool:
        return bool(_filled_cells(self.columns[column]).any())

    def filled_rows(self, columns: list[int]) -> Mask:
        """Marks the rows that have a value in any of these columns."""
        row_count = len(self.columns[0]) if columns else 0
        filled = np.zeros(row_count, dtype=bool)
        for column in columns:
            filled |= _filled_cells(self.columns[column])
            if filled.all():
                break
        return filled

    def repeated_headers(self, columns: list[int]) -> Mask:
        """Marks the rows that equal the header in all these columns, as after a page break or where files were joined.

        A single column is too little evidence, and marks none.
        """
        repeated = np.full(len(self.columns[0]), len(columns) > 1)
        for column in columns:
            if not is_text(self.columns[column]) or not repeated.any():
                return np.zeros_like(repeated)
            repeated &= pc.equal(self.columns[column], self.header[column]).fill_null(False).to_numpy()
        return repeated


def is_text(array: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def _filled_cells(array: pa.ChunkedArray) -> Mask:
    """Marks the cells that are neither null nor blank."""
    filled = pc.not_equal(pc.utf8_trim_whitespace(array), "") if is_text(array) else pc.is_valid(array)
    return filled.fill_null(False).to_numpy()
