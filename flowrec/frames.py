"""Long frames (`unique_id`, `ds`, one column a model) to arrays in a structure's order, and back."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError
from flowrec.structure import Structure

KEYS = ["unique_id", "ds"]
BOOKKEEPING = ("cutoff", "index")  # columns that Nixtla and pandas leave beside the models
INTERVAL = re.compile(r"(^|-)(lo|hi)-\d")


@dataclass(frozen=True)
class Layout:
    """Where each row of a long frame lies in a series × time array."""

    structure: Structure
    frame: pd.DataFrame
    times: pd.Index
    cells: Ints
    what: str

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
        limits.require_within(len(structure) * len(times), limits.CELLS, f"series × times in {what}")
        cells = structure.rows(labels)[series] * len(times) + steps
        counts = np.bincount(cells)
        if counts.max() > 1:
            row, step = divmod(int(counts.argmax()), len(times))
            raise InputError(f"{what} has more than one row for {structure.ids[row]!r} at {times[step]}")
        return cls(structure, frame, times, cells, what)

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
        for name, values in flat.items():
            added[name] = values[absent]
        return pd.concat([frame, added], ignore_index=True)
