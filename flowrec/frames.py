"""Converts a user's data frames to arrays in a structure's order, and the results back to the same kind of frame.

A *long* frame has a row for each series and time: `unique_id`, `ds`, and a column for each model. A *wide* frame has a
row for each series. Frames of other libraries, such as polars and Arrow, go through narwhals, which is loaded only for
them.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError
from flowrec.structure import Structure

KEYS = ["unique_id", "ds"]
BOOKKEEPING = ("cutoff", "index")  # columns that Nixtla and pandas leave beside the models
# A frame that lacks `ds` but has one of these columns was meant to be long, and is not read as a wide one.
LONG_COLUMNS = (
    "y",
    "cutoff",
    "step",
    "h",
    "horizon",
    "t",
    "time",
    "period",
    "date",
    "week",
    "month",
    "quarter",
    "year",
)
INTERVAL = re.compile(r"(^|-)(lo|hi)-\d")  # the name of an interval's column, such as `AutoETS-lo-80`


def is_frame(value: object) -> bool:
    """Says whether the value is a data frame of any library."""
    if isinstance(value, pd.DataFrame):
        return True
    if isinstance(value, pd.Series | np.ndarray | dict | list | tuple | str | float | int | None):
        return False
    import narwhals

    return isinstance(narwhals.from_native(value, pass_through=True), narwhals.DataFrame | narwhals.LazyFrame)


def eager(frame: Any) -> Any:
    """Wraps a frame of any library in a narwhals frame, and collects it if it is lazy."""
    import narwhals

    wrapped = narwhals.from_native(frame)
    return wrapped.collect() if isinstance(wrapped, narwhals.LazyFrame) else wrapped


def as_pandas(value: Any) -> Any:
    """Converts a frame of any library to a pandas frame whose ids and times are columns.

    A pandas Series that is indexed by id and time counts as a frame. Anything else is returned as it is.
    """
    if isinstance(value, pd.Series) and set(KEYS) <= set(value.index.names):
        return _series_as_frame(value)
    if isinstance(value, pd.DataFrame):
        return _with_keys_as_columns(value)
    if is_frame(value):
        return _foreign_as_pandas(value)
    return value


def _series_as_frame(series: pd.Series) -> pd.DataFrame:
    frame = series.to_frame(series.name or "forecast").reset_index()
    # As categories, further levels of the index cannot be taken for models.
    further_levels = [name for name in series.index.names if name and name not in KEYS]
    return frame.astype(dict.fromkeys(further_levels, "category"))


def _with_keys_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    index_is_unnamed_text = frame.index.names == [None] and frame.index.dtype == object
    if "ds" in frame and "unique_id" not in frame and index_is_unnamed_text:
        frame = frame.rename_axis("unique_id")
    keys = _keys_in_index(frame)
    return frame.reset_index(keys) if keys else frame


def _keys_in_index(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.index.names if name in (*KEYS, "cutoff") and name not in frame]


def _foreign_as_pandas(foreign: Any) -> pd.DataFrame:
    import narwhals

    frame = eager(foreign)
    decimals = [name for name, dtype in frame.schema.items() if dtype.is_decimal() and name not in KEYS]
    if decimals:
        frame = frame.with_columns(*(narwhals.col(name).cast(narwhals.Float64) for name in decimals))
    return frame.to_pandas()


def in_library_of(original: Any, frame: pd.DataFrame) -> Any:
    """Undoes `as_pandas`: gives a pandas frame the library and the index that the original had."""
    if isinstance(original, pd.Series):
        indexed = frame.set_index(list(original.index.names))
        return indexed.iloc[:, 0].rename(original.name) if indexed.shape[1] == 1 else indexed
    if isinstance(original, pd.DataFrame):
        ids_were_unnamed_index = "unique_id" not in original and "unique_id" not in original.index.names
        if "unique_id" in frame and ids_were_unnamed_index:
            return frame.set_index("unique_id").rename_axis(None)
        keys = _keys_in_index(original)
        return frame.set_index(keys) if keys else frame
    return _like_foreign(original, frame)


def _like_foreign(original: Any, frame: pd.DataFrame) -> Any:
    """Converts a pandas frame to the original's library, with the same types of keys, and lazy if that was."""
    import narwhals
    import pyarrow

    source = eager(original)
    if "unique_id" in frame and frame["unique_id"].dtype == object:
        frame = frame.astype({"unique_id": str})
    table = pyarrow.Table.from_pandas(frame, preserve_index=False)
    converted = narwhals.from_arrow(table, backend=source.implementation)

    keys = ["ds", "cutoff"]
    if "unique_id" not in frame or len(frame) == len(source):  # the original type may not hold the ids of added rows
        keys.append("unique_id")
    casts = [
        narwhals.col(name).cast(dtype)
        for name, dtype in source.schema.items()
        if name in keys and converted.schema[name] != dtype
    ]
    if casts:
        converted = converted.with_columns(*casts)
    if isinstance(narwhals.from_native(original), narwhals.LazyFrame):
        return converted.lazy().to_native()
    return converted.to_native()


def as_wide(frame: pd.DataFrame, structure: Structure) -> pd.DataFrame | None:
    """Returns a wide frame indexed by id, or None if the frame is a long one.

    A wide frame names its series in `unique_id` or in its index, or else has one row for each in the structure's order.
    """
    if "ds" in frame:
        return None
    if "unique_id" in frame:
        meant_as_long = any(str(name).lower() in LONG_COLUMNS for name in frame)
        return None if meant_as_long else frame.set_index("unique_id")
    if _index_is_positions(frame.index, structure) and len(frame) == len(structure):
        return frame.set_axis(structure.ids)
    return frame


def _index_is_positions(index: pd.Index, structure: Structure) -> bool:
    """Says whether an index numbers its rows, as opposed to naming series whose ids are numbers."""
    if index.dtype.kind not in "iu":
        return False
    return isinstance(index, pd.RangeIndex) or bool((structure.find(index) < 0).any())


def is_long(value: object, structure: Structure) -> bool:
    """Says whether a result of `as_pandas` is a long frame."""
    return isinstance(value, pd.DataFrame) and as_wide(value, structure) is None


@dataclass(frozen=True)
class LongFrameLayout:
    """Where each row of a long frame lies in an array of shape `(series, times)`.

    Attributes:
        times: the time of each of the array's columns, in ascending order within a cutoff.
        cells: for each row of the frame, its position in the flattened array.
        what: the frame's name in error messages.
        cutoffs: the cutoff of each column, if the frame holds several forecasts for one series and time.
    """

    structure: Structure
    frame: pd.DataFrame
    times: pd.Index
    cells: Ints
    what: str
    cutoffs: pd.Index | None = None

    @classmethod
    def of(cls, structure: Structure, frame: pd.DataFrame, what: str) -> "LongFrameLayout":
        """Checks a long frame, and works out where its rows lie."""
        _require_long_frame(frame, what)
        id_codes, ids = pd.factorize(frame["unique_id"])
        columns, times = pd.factorize(frame["ds"], sort=True)
        if id_codes.min() < 0 or columns.min() < 0:
            first_empty = ((id_codes < 0) | (columns < 0)).argmax()
            raise InputError(f"{what} has no `unique_id` or no `ds` in row {frame.index[first_empty]}")

        cutoffs = None
        if "cutoff" in frame and pd.Index(id_codes * len(times) + columns).has_duplicates:
            # The windows overlap, so each combination of a cutoff and a time gets a column of its own.
            cutoff_codes, distinct_cutoffs = pd.factorize(frame["cutoff"], sort=True, use_na_sentinel=False)
            columns, combinations = pd.factorize(cutoff_codes * len(times) + columns, sort=True)
            cutoffs = distinct_cutoffs[combinations // len(times)]
            times = times[combinations % len(times)]

        limits.require_within(len(structure) * len(times), limits.CELLS, f"series × times in {what}")
        cells = structure.rows(ids)[id_codes] * len(times) + columns
        rows_per_cell = np.bincount(cells)
        if rows_per_cell.max() > 1:
            row, column = divmod(int(rows_per_cell.argmax()), len(times))
            raise InputError(f"{what} has more than one row for {structure.ids[row]!r} at {times[column]}")
        return cls(structure, frame, times, cells, what, cutoffs)

    @cached_property
    def models(self) -> list[str]:
        """The names of the columns that hold forecasts.

        Intervals do not add up, so their columns are left out. So is `y` if there are other columns of numbers, because
        it then holds the actuals, as in Nixtla's frames.
        """
        numeric = []
        for name in self.frame:
            if name in KEYS or INTERVAL.search(str(name)):
                continue
            column = self.frame[name]
            if column.dtype.kind in "fiu":
                numeric.append(name)
            elif column.dtype == object and pd.to_numeric(column, errors="coerce").notna().any():
                raise InputError(f"column {name!r} of {self.what} holds numbers as text; convert it")
        if not numeric:
            raise InputError(f"{self.what} has no column of numbers")
        forecasts = [name for name in numeric if name not in ("y", *BOOKKEEPING)]
        return forecasts or numeric

    @property
    def _cell_count(self) -> int:
        return len(self.structure) * len(self.times)

    def array(self, column: str) -> Floats:
        """Returns a column as an array, `(series, times)`, with NaN where the frame has no value."""
        values = np.full(self._cell_count, np.nan)
        values[self.cells] = self.frame[column].to_numpy(dtype=float, na_value=np.nan)
        return values.reshape(len(self.structure), -1)

    def fill(self, columns: dict[str, Floats]) -> pd.DataFrame:
        """Returns the frame with these arrays, `(series, times)`, as columns, followed by the rows that it lacked."""
        flattened = {name: values.ravel() for name, values in columns.items()}
        frame = self.frame.copy()
        for name, values in flattened.items():
            frame[name] = values[self.cells]
        if len(frame) == self._cell_count:
            return frame

        absent_cells = np.setdiff1d(np.arange(self._cell_count), self.cells, assume_unique=True)
        added = self._keys_of(absent_cells)
        for name, values in flattened.items():
            added[name] = values[absent_cells]
        return pd.concat([frame, added], ignore_index=True)

    def _keys_of(self, cells: Ints) -> pd.DataFrame:
        """Returns a frame of these cells' ids and times. The ids are integers if the frame's are, and they can be."""
        rows, columns = np.divmod(cells, len(self.times))
        keys = pd.DataFrame({"unique_id": np.array(self.structure.ids, dtype=object)[rows], "ds": self.times[columns]})
        if self.cutoffs is not None:
            keys["cutoff"] = self.cutoffs[columns]
        id_type = self.frame["unique_id"].dtype
        if id_type.kind in "iu" and keys["unique_id"].str.isdecimal().all():
            keys["unique_id"] = keys["unique_id"].astype(id_type)
        return keys


def _require_long_frame(frame: pd.DataFrame, what: str) -> None:
    if not frame.columns.is_unique:
        raise InputError(f"{what} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}")
    for key in KEYS:
        if key not in frame:
            raise InputError(f"{what} must be a long frame with `unique_id` and `ds`; it has no {key!r}")
    if frame.empty:
        raise InputError(f"{what} has no rows")
