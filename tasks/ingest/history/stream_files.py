"""What is kept of the history files, from when each is read until they are laid over each other."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.calendar import Calendar
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.formats.dates import is_date
from flowrec.tasks.ingest.formats.folders import partitions
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.history.entries import Entries
from flowrec.tasks.ingest.history.file_cells import FileCells

Stream = Literal["rows", "aggregates"]

# The names of columns that change when the same rows are sent again, such as `loaded_at`.
EXPORT_COLUMN = re.compile(
    r"load|export|extract|updat|modif|creat|versi|revis|run|batch|file|snapshot|status|comment|note|remark|index|^dt$"
)
# The names of columns that say whose row it is, such as `order_no` or `shop`.
IDENTITY_COLUMN = re.compile(
    r"(id|no|nr|num|number|code|key)\W*$"
    r"|order|invoice|receipt|ticket|shop|store|branch|site|plant|outlet|filiale|werk|depot"
)
# So few rows may all differ in a column by chance, so only the column's name can show that it identifies them.
FEW_ROWS = 5


class RowMarks(NamedTuple):
    """How a column that the config does not use, such as a shop or an order number, marks a file's rows."""

    hashes: Ints  # (entries,): a hash of the series, the period and this column's label
    are_unique: bool  # each row has a label of its own, as with order numbers


@dataclass
class HistoryFile:
    """A file's cells, with what its rows and folders show of whether it replaces another file or adds to it."""

    name: str
    cells: Cells
    entry_periods: Ints  # (entries,): before the entries of a series and period were summed into one cell
    entry_hashes: Ints  # (entries,): a hash of the series and period; empty if there are no unused columns
    unused_columns: Table  # the columns that the config does not use, with a row for each entry
    partitions: dict[str, str]  # {"region": "North"} for a file in the folder `region=North`

    @classmethod
    def of(cls, name: str, path: Path, table: Table, file_cells: FileCells, cells: Cells) -> "HistoryFile":
        """Keeps as little as it can, because all files are held at once.

        `cells` are those of `file_cells`, under the ids that the structure gives them.
        """
        entries = file_cells.entries
        periods = file_cells.entry_periods
        unused = table.without(set(range(len(table.header))) - set(entries.unused_columns))
        if unused.header:
            unused = _with_a_row_for_each_entry(unused, entries)
            hashes = _hash_cells(entries.keys, entries.series, periods)
        else:
            unused = replace(unused, row_numbers=unused.row_numbers[:0].copy())
            hashes = np.zeros(0, dtype=periods.dtype)
            if len(periods) == len(cells):  # only their number in each period is needed, which the cells give too
                periods = cells.period
        return cls(name, cells, periods, hashes, unused, partitions(path))

    @cached_property
    def row_marks(self) -> dict[str, RowMarks]:
        """Gives the marks of each unused column that may tell rows apart, by the column's name."""
        marks = {}
        for column, name in enumerate(self.unused_columns.header):
            is_nested = self.unused_columns.columns[column].type.num_fields > 0
            if is_nested or EXPORT_COLUMN.search(name.lower()):
                continue
            codes, labels = self.unused_columns.labels(column, required=False)
            named_as_identity = bool(IDENTITY_COLUMN.search(name.lower()))
            all_differ = len(labels) == len(codes)
            if _may_tell_rows_apart(labels, named_as_identity, all_differ):
                label_hashes = pd.util.hash_array(np.array(labels, dtype=object)).view(np.int64)
                are_unique = all_differ and (named_as_identity or len(codes) > FEW_ROWS)
                marks[name] = RowMarks(self.entry_hashes ^ label_hashes[codes], are_unique)
        return marks

    @cached_property
    def cell_hashes(self) -> Ints:
        """Gives a hash of each cell's series and period, `(cells,)`, which is the same in any file."""
        return _hash_cells(self.cells.keys, self.cells.series, self.cells.period)


@dataclass
class StreamFiles:
    """The files of `history.file`, or those of `history.aggregates`."""

    stream: Stream
    pattern: str  # the name, folder, glob pattern or query in the config
    calendar: Calendar  # with the phase that the files read so far have given it
    names: list[str] = field(default_factory=list)  # all that match, in the order in which they overrule each other
    skipped: set[str] = field(default_factory=set)  # the names of those that the store holds already
    contents: list[HistoryFile] = field(default_factory=list)  # those that were read and have rows
    listed_keys: list[pd.DataFrame] = field(default_factory=list)  # the keys of each, in that file's own order
    empty_label_places: dict[tuple[str, ...], str] = field(default_factory=dict)  # {("North", ""): "a.csv, row 7"}
    ends_in_future: bool = False  # the last periods were left out, and will count once later ones have values

    def start_over(self) -> None:
        """Forgets what was read and skipped, so that all files can be read again."""
        self.skipped = set()
        self.contents = []
        self.listed_keys = []


def _with_a_row_for_each_entry(table: Table, entries: Entries) -> Table:
    if entries.times_in_header:  # a row has given an entry for each period
        columns = [column.take(entries.row) for column in table.columns]
        return replace(table, columns=columns, row_numbers=table.row_numbers[entries.row], number_cells={})
    if len(entries.row) < len(table):
        return table.only(np.isin(np.arange(len(table)), entries.row))
    return table


def _may_tell_rows_apart(labels: list[str], named_as_identity: bool, all_differ: bool) -> bool:
    """Judges a column by its distinct labels.

    It is ruled out if it has gaps, or if it only counts the rows as 1, 2, 3. So are numbers and dates, such as a
    revenue, unless the column is named like an identity.
    """
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    counts_rows = all_differ and len(labels) > 1 and numbers[0] in (0, 1) and (numbers.diff()[1:] == 1).all()
    if counts_rows or "" in labels:
        return False
    return named_as_identity or not (numbers.notna().all() or is_date(labels[0]))


def _hash_cells(keys: pd.DataFrame, series: Ints, periods: Ints) -> Ints:
    key_hashes = pd.util.hash_pandas_object(keys, index=False).to_numpy().view(np.int64)
    return np.asarray(key_hashes[series] + periods)
