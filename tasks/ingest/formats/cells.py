"""A history as a list of cells, each of which has a series, a period and a value."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError

ID = "unique_id"
ALL_SERIES = "all"  # the one key of a regressor that holds for all series


@dataclass(frozen=True)
class Cells:
    """Values in order of period and then of series, with at most one for each pair.

    A value of NaN is an empty cell of the file, whereas a pair that the file has no row for is not listed. Only what
    `stacked` returns, and what `summed` takes, may be out of order or repeat a pair.
    """

    keys: pd.DataFrame  # a row for each series, sorted: its id, or the columns that name it
    series: Ints  # (cells,), rows of `keys`
    period: Ints  # (cells,)
    value: Floats  # (cells,)

    def __len__(self) -> int:
        return len(self.value)

    def only(self, where: slice | np.ndarray) -> "Cells":
        """Selects some cells, and drops the keys of the series that are left with none."""
        series = self.series[where]
        keys = self.keys
        remains = np.zeros(len(keys), dtype=bool)
        remains[series] = True
        if not remains.all():
            new_rows = (remains.cumsum() - 1).astype(np.int32)
            series = new_rows[series]
            keys = keys[remains].reset_index(drop=True)
        return Cells(keys, series, self.period[where], self.value[where])

    def until(self, cutoff: int) -> "Cells":
        """Returns the cells up to and including this period, as if nothing later had ever been read."""
        end = int(np.searchsorted(self.period, cutoff, side="right"))
        return self.only(slice(end))

    def observed(self) -> "Cells":
        """Drops the last periods if every cell in them is empty, for those are the future."""
        has_value = ~np.isnan(self.value)
        if not has_value.any():
            raise InputError("the history has no value at all")
        empty_at_end = has_value[::-1].argmax()
        last_observed = self.period[-1 - empty_at_end]
        return self if last_observed == self.period[-1] else self.until(last_observed)

    def counts_by_period(self) -> tuple[Ints, Ints]:
        """Returns the periods that have cells, and how many each has."""
        if not len(self) or self.period[-1] - self.period[0] >= len(self):
            return np.unique(self.period, return_counts=True)
        span = np.arange(self.period[0], self.period[-1] + 1)
        # With many cells to a period, searching for each period's start is quicker than a pass over the cells.
        counts = np.diff(np.searchsorted(self.period, span), append=len(self))
        return span[counts > 0], counts[counts > 0]

    def sorted(self) -> "Cells":
        """Restores the order after the keys were renamed."""
        keys, new_rows = sorted_keys(self.keys)
        if (np.diff(new_rows) > 0).all():
            return self
        series = new_rows[self.series]
        order = cell_order(series, self.period, len(keys))[0]
        return Cells(keys, series[order], self.period[order], self.value[order])


def overlay(layers: Sequence[Cells]) -> tuple[Cells, int]:
    """Lays later layers over earlier ones. Returns the cells, and how often a value was replaced by another."""
    if len(layers) == 1:
        return layers[0], 0
    if all(len(layer) for layer in layers):
        by_time = sorted(layers, key=lambda layer: layer.period[0])
        if all(earlier.period[-1] < later.period[0] for earlier, later in pairwise(by_time)):
            return stacked(by_time), 0  # they share no period, so the stack is in order already

    stack = stacked(layers)
    order, is_first = cell_order(stack.series, stack.period, len(stack.keys))
    value = stack.value[order]
    change_count = int((~is_first[1:] & ~equal_or_both_nan(value[1:], value[:-1])).sum())
    is_last = np.roll(is_first, -1)
    topmost = order[is_last]
    return Cells(stack.keys, stack.series[topmost], stack.period[topmost], value[is_last]), change_count


def stacked(layers: Sequence[Cells]) -> Cells:
    """Puts the layers one after another under common keys, without sorting or merging their cells."""
    keys, new_rows_by_layer = common_keys([layer.keys for layer in layers])
    series = np.concatenate([rows[layer.series] for rows, layer in zip(new_rows_by_layer, layers, strict=True)])
    period = np.concatenate([layer.period for layer in layers])
    value = np.concatenate([layer.value for layer in layers])
    return Cells(keys, series, period, value)


def summed(cells: Cells) -> Cells:
    """Sorts the cells, and adds up those that share a series and a period."""
    order, is_first = cell_order(cells.series, cells.period, len(cells.keys))
    series = cells.series[order[is_first]]
    period = cells.period[order[is_first]]
    return Cells(cells.keys, series, period, sum_runs(cells.value[order], is_first))


def sum_runs(value: Floats, is_first: Mask) -> Floats:
    """Sums each run of values, where `is_first` marks the start of a run. A run that is all NaN gives NaN."""
    # Each run is added in order of size, so that the order of a file's rows cannot change a sum's last digit.
    value = value[np.lexsort((value, is_first.cumsum()))]
    starts = np.flatnonzero(is_first)
    has_value = np.logical_or.reduceat(~np.isnan(value), starts)
    return np.where(has_value, np.add.reduceat(np.nan_to_num(value), starts), np.nan)


def cell_order(series: Ints, period: Ints, series_count: int) -> tuple[Ints, Mask]:
    """Returns the stable order by period and series, and for each cell in that order whether it starts a new pair."""
    sort_key = (period - period.min()) * series_count + series
    if (sort_key[1:] > sort_key[:-1]).all():
        return np.arange(len(sort_key)), np.ones(len(sort_key), dtype=bool)
    order = np.argsort(sort_key, kind="stable")
    sort_key = sort_key[order]
    return order, np.concatenate([[True], sort_key[1:] != sort_key[:-1]])


def equal_or_both_nan(left: Floats, right: Floats) -> Mask:
    """Compares value by value, and takes NaN to equal NaN."""
    return (left == right) | (np.isnan(left) & np.isnan(right))


def sorted_keys(keys: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """Returns the distinct rows in order, and for each given row its position among them."""
    new_rows = keys.groupby(list(keys.columns)).ngroup().to_numpy().astype(np.int32)
    _, first_occurrences = np.unique(new_rows, return_index=True)
    return keys.iloc[first_occurrences].reset_index(drop=True), new_rows


def common_keys(frames: Sequence[pd.DataFrame]) -> tuple[pd.DataFrame, list[Ints]]:
    """Returns the distinct rows of all frames in order, and for each frame the positions of its rows among them."""
    if len(frames) > 1 and all(frames[0].equals(frame) for frame in frames[1:]):
        keys, new_rows = sorted_keys(frames[0])
        return keys, [new_rows] * len(frames)
    keys, new_rows = sorted_keys(pd.concat(frames))
    frame_ends = np.cumsum([len(frame) for frame in frames[:-1]], dtype=int)
    return keys, np.split(new_rows, frame_ends)
