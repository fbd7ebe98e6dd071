"""The form to which every layout of a history file is brought: a list of entries, each a series, a time and a value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import quote_some
from flowrec.tasks.ingest.formats.cells import sorted_keys
from flowrec.tasks.ingest.formats.table import Table


@dataclass(frozen=True)
class Entries:
    """A file's values, empty ones included. Their times are still text, and a series and time may come repeatedly."""

    keys: pd.DataFrame  # a row for each series, sorted
    times: list[str]  # the texts of the times, in the file's order
    file_order: Ints  # (series,): the places among `keys`, in the order in which the file first names them

    series: Ints  # (entries,): a place among `keys`
    time: Ints  # (entries,): a place among `times`
    value: Floats  # (entries,): NaN where the file has none
    row: Ints  # (entries,): the row of the table

    times_in_header: bool = False
    time_column_name: str = ""  # empty if the times are in the header
    unused_columns: Sequence[int] = ()  # the table's columns that describe a row, and that the config does not use
    text_columns: Sequence[str] = ()  # the names of columns that were left out, for having words where series stand
    value_problem: str = ""  # why the values are unreadable; it is kept to be reported with any problem of the times

    def only(self, kept: Mask) -> "Entries":
        """Keeps these entries, and drops the series and times that then have none."""
        series_stays = np.bincount(self.series[kept], minlength=len(self.keys)) > 0
        time_stays = np.bincount(self.time[kept], minlength=len(self.times)) > 0
        new_series = (series_stays.cumsum() - 1).astype(np.int32)
        new_time = time_stays.cumsum() - 1
        return replace(
            self,
            keys=self.keys[series_stays].reset_index(drop=True),
            times=[text for text, stays in zip(self.times, time_stays, strict=True) if stays],
            file_order=new_series[self.file_order[series_stays[self.file_order]]],
            series=new_series[self.series[kept]],
            time=new_time[self.time[kept]],
            value=self.value[kept],
            row=self.row[kept],
        )

    def rows_of(self, chosen_series: Mask) -> Ints:
        """Lists the table's rows that have an entry of one of these series. The mask is `(series,)`."""
        return np.unique(self.row[chosen_series[self.series]])


class RowSeries(NamedTuple):
    """The series that a table's rows name."""

    keys: pd.DataFrame  # a row for each series, sorted
    series: Ints  # (rows,): a place among `keys`
    file_order: Ints  # (series,): the places among `keys`, in the order in which the table first names them


def read_series(table: Table, key_columns: dict[str, int], required: bool = True) -> RowSeries:
    """Finds the distinct combinations of labels in these columns. With `required`, an empty label is refused.

    `key_columns` maps the name that each column will have among the keys to its place in the table.
    """
    keys = pd.DataFrame(index=[0])
    series = np.zeros(len(table), dtype=np.int64)
    for name, column in key_columns.items():
        # Each column splits the series further. A pair of a series so far and a label is coded as one integer.
        codes, labels = table.labels(column, required)
        series, pairs = pd.factorize(series * len(labels) + codes)
        limits.require_within(len(pairs), limits.SERIES, f"series in {table.name}")
        keys = keys.iloc[pairs // len(labels)].copy()
        keys[name] = np.array(labels, dtype=object)[pairs % len(labels)]
    keys, sorted_places = sorted_keys(keys)
    return RowSeries(keys, sorted_places[series], sorted_places)


def quote_series(keys: pd.DataFrame) -> str:
    """Names the first three of these series for a message, each like `'North, Lamps'`."""
    return quote_some((", ".join(labels) for labels in keys.to_numpy().tolist()), 3)
