"""Long frames (`unique_id`, `ds`, one column a model) to arrays in a structure's order, and back."""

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
TIMELIKE = ("y", "cutoff", "step", "h", "horizon", "t", "time", "period", "date", "week", "month", "quarter", "year")
INTERVAL = re.compile(r"(^|-)(lo|hi)-\d")


def is_frame(value: Any) -> bool:
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | dict | list | tuple | str | float | int | None):
        return isinstance(value, pd.DataFrame)
    import narwhals

    return isinstance(narwhals.from_native(value, pass_through=True), narwhals.DataFrame | narwhals.LazyFrame)


def eager(frame: Any) -> Any:
    import narwhals

    found = narwhals.from_native(frame)
    return found.collect() if isinstance(found, narwhals.LazyFrame) else found


def _indexed(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.index.names if name in (*KEYS, "cutoff") and name not in frame]


def as_pandas(value: Any) -> Any:
    """A frame of any library as pandas', with its ids and times in columns. Anything else is left as it is."""
    if isinstance(value, pd.Series) and set(KEYS) <= set(value.index.names):
        value = value.to_frame(value.name or "forecast")
        return value.reset_index().astype({name: "category" for name in value.index.names if name and name not in KEYS})
    if isinstance(value, pd.DataFrame):
        if "ds" in value and "unique_id" not in value and value.index.names == [None] and value.index.dtype == object:
            value = value.rename_axis("unique_id")
        return value.reset_index(_indexed(value)) if _indexed(value) else value
    if not is_frame(value):
        return value
    import narwhals

    frame = eager(value)
    exact = [
        narwhals.col(name).cast(narwhals.Float64)
        for name, kind in frame.schema.items()
        if kind.is_decimal() and name not in KEYS
    ]
    return (frame.with_columns(*exact) if exact else frame).to_pandas()


def by_id(frame: pd.DataFrame, structure: Structure) -> pd.DataFrame | None:
    """Indexed by id, if it is wide: it has no `ds`, and a row for each series, by name or in their order."""
    if "ds" in frame:
        return None
    if "unique_id" in frame:
        others = [name for name in frame if str(name).lower() in TIMELIKE]
        return None if others else frame.set_index("unique_id")
    placed = frame.index.dtype.kind in "iu" and (
        isinstance(frame.index, pd.RangeIndex) or (structure.find(frame.index) < 0).any()
    )
    return frame.set_axis(structure.ids) if placed and len(frame) == len(structure) else frame


def like(given: Any, frame: pd.DataFrame) -> Any:
    """Undoes `as_pandas`."""
    if isinstance(given, pd.Series):
        found = frame.set_index(list(given.index.names))
        return found.iloc[:, 0].rename(given.name) if found.shape[1] == 1 else found
    if isinstance(given, pd.DataFrame):
        if "unique_id" in frame and "unique_id" not in (*given, *given.index.names):
            return frame.set_index("unique_id").rename_axis(None)
        return frame.set_index(_indexed(given)) if _indexed(given) else frame
    import narwhals
    import pyarrow

    source = eager(given)
    frame = frame.astype({name: str for name in ["unique_id"] if name in frame and frame[name].dtype == object})
    result = narwhals.from_arrow(pyarrow.Table.from_pandas(frame, preserve_index=False), backend=source.implementation)
    same_ids = "unique_id" not in frame or len(frame) == len(
        source
    )  # or else the type may not hold those that were added
    names = ["ds", "cutoff", *["unique_id"] * same_ids]
    kept = {name: kind for name, kind in source.schema.items() if name in names and result.schema[name] != kind}
    result = result.with_columns(*(narwhals.col(name).cast(kind) for name, kind in kept.items())) if kept else result
    return (result.lazy() if isinstance(narwhals.from_native(given), narwhals.LazyFrame) else result).to_native()


@dataclass(frozen=True)
class Layout:
    """Where each row of a long frame lies in a series × time array."""

    structure: Structure
    frame: pd.DataFrame
    times: pd.Index
    cells: Ints
    what: str
    cutoffs: pd.Index | None = None  # for each of `times`, if windows overlap

    @classmethod
    def of(cls, structure: Structure, frame: pd.DataFrame, what: str) -> "Layout":
        if not frame.columns.is_unique:
            raise InputError(f"{what} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}")
        if absent := [key for key in KEYS if key not in frame]:
            raise InputError(f"{what} must be a long frame with `unique_id` and `ds`; it has no {absent[0]!r}")
        if frame.empty:
            raise InputError(f"{what} has no rows")
        series, labels = pd.factorize(frame["unique_id"])
        steps, times = pd.factorize(frame["ds"], sort=True)
        if series.min() < 0 or steps.min() < 0:
            row = frame.index[((series < 0) | (steps < 0)).argmax()]
            raise InputError(f"{what} has no `unique_id` or no `ds` in row {row}")
        cutoffs = None
        if "cutoff" in frame and pd.Index(series * len(times) + steps).has_duplicates:
            windows, cutoffs = pd.factorize(frame["cutoff"], sort=True, use_na_sentinel=False)
            steps, pairs = pd.factorize(windows * len(times) + steps, sort=True)
            cutoffs, times = cutoffs[pairs // len(times)], times[pairs % len(times)]
        limits.require_within(len(structure) * len(times), limits.CELLS, f"series × times in {what}")
        cells = structure.rows(labels)[series] * len(times) + steps
        counts = np.bincount(cells)
        if counts.max() > 1:
            row, step = divmod(int(counts.argmax()), len(times))
            raise InputError(f"{what} has more than one row for {structure.ids[row]!r} at {times[step]}")
        return cls(structure, frame, times, cells, what, cutoffs)

    @cached_property
    def models(self) -> list[str]:
        """The columns of numbers. Interval columns (`AutoETS-lo-80`) do not add up, so they are none.

        Beside others, `y` holds the actuals, as in Nixtla's frames.
        """
        columns = [name for name in self.frame if name not in KEYS and not INTERVAL.search(str(name))]
        numeric = [name for name in columns if self.frame[name].dtype.kind in "fiu"]
        for name in set(columns) - set(numeric):
            if self.frame[name].dtype == object and pd.to_numeric(self.frame[name], errors="coerce").notna().any():
                raise InputError(f"column {name!r} of {self.what} holds numbers as text; convert it")
        if not numeric:
            raise InputError(f"{self.what} has no column of numbers")
        return [name for name in numeric if name not in ("y", *BOOKKEEPING)] or numeric

    def array(self, column: str) -> Floats:
        """Series × time, with NaN where the frame has no value."""
        values = np.full(len(self.structure) * len(self.times), np.nan)
        values[self.cells] = self.frame[column].to_numpy(dtype=float, na_value=np.nan)
        return values.reshape(len(self.structure), -1)

    def fill(self, columns: dict[str, Floats]) -> pd.DataFrame:
        """The frame with these columns replaced, followed by the rows that it lacked."""
        frame = self.frame.copy()
        flat = {name: values.ravel() for name, values in columns.items()}
        for name, values in flat.items():
            frame[name] = values[self.cells]
        if len(frame) == len(self.structure) * len(self.times):
            return frame
        absent = np.setdiff1d(np.arange(len(self.structure) * len(self.times)), self.cells, assume_unique=True)
        rows, steps = np.divmod(absent, len(self.times))
        added = pd.DataFrame({"unique_id": np.array(self.structure.ids, dtype=object)[rows], "ds": self.times[steps]})
        if self.cutoffs is not None:
            added["cutoff"] = self.cutoffs[steps]
        if self.frame["unique_id"].dtype.kind in "iu" and added["unique_id"].str.isdecimal().all():
            added["unique_id"] = added["unique_id"].astype(self.frame["unique_id"].dtype)
        for name, values in flat.items():
            added[name] = values[absent]
        return pd.concat([frame, added], ignore_index=True)
