"""A history as cells: a series, a period and a value."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError

ID = "unique_id"
EVERY = "all"  # the one key of a regressor that holds for all series


@dataclass(frozen=True)
class Cells:
    """Values in order of period and series, one for each pair at most. NaN is an empty cell."""

    keys: pd.DataFrame  # a row for each series, sorted: its id, or the columns that name it
    series: Ints
    period: Ints
    value: Floats

    def __len__(self) -> int:
        return len(self.value)

    def until(self, cutoff: int) -> "Cells":
        """As if nothing later had ever been read."""
        end = int(np.searchsorted(self.period, cutoff, side="right"))
        return self.only(slice(end))

    def census(self) -> tuple[Ints, Ints]:
        """The periods that have rows, and how many each has."""
        every = np.arange(self.period[0], self.period[-1] + 1) if len(self) else self.period
        if len(every) > len(self):
            return np.unique(self.period, return_counts=True)
        counts = np.diff(np.searchsorted(self.period, every), append=len(self))
        return every[counts > 0], counts[counts > 0]

    def observed(self) -> "Cells":
        """Without the last periods in which every cell is empty: those are the future."""
        if not (known := ~np.isnan(self.value)).any():
            raise InputError("the history has no value at all")
        last = self.period[-1 - known[::-1].argmax()]
        return self if last == self.period[-1] else self.until(last)

    def sorted(self) -> "Cells":
        """In order again, after the keys were renamed."""
        keys, codes = sorted_keys(self.keys)
        if (np.diff(codes) > 0).all():
            return self
        order = arrange(series := codes[self.series], self.period, len(keys))[0]
        return Cells(keys, series[order], self.period[order], self.value[order])

    def only(self, where: slice | np.ndarray) -> "Cells":
        series, keys, seen = self.series[where], self.keys, np.zeros(len(self.keys), dtype=bool)
        seen[series] = True
        if not seen.all():
            series, keys = (seen.cumsum() - 1).astype(np.int32)[series], keys[seen].reset_index(drop=True)
        return Cells(keys, series, self.period[where], self.value[where])


def sorted_keys(keys: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """The distinct rows in order, and where each given row went."""
    codes = keys.groupby(list(keys.columns)).ngroup().to_numpy().astype(np.int32)
    return keys.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True), codes


def overlay(layers: Sequence[Cells]) -> tuple[Cells, int]:
    """All cells, later layers replacing earlier ones; and how many values that changed."""
    if len(layers) == 1:
        return layers[0], 0
    if all(map(len, layers)):
        timed = sorted(layers, key=lambda one: one.period[0])
        if all(one.period[-1] < later.period[0] for one, later in pairwise(timed)):
            return stacked(timed), 0
    every = stacked(layers)
    order, first = arrange(every.series, every.period, len(every.keys))
    value = every.value[order]
    changed = int((~first[1:] & ~same(value[1:], value[:-1])).sum())
    last = np.roll(first, -1)
    return Cells(every.keys, every.series[order[last]], every.period[order[last]], value[last]), changed


def summed(cells: Cells) -> Cells:
    """In order, from cells that may repeat a series and period."""
    order, first = arrange(cells.series, cells.period, len(cells.keys))
    return Cells(cells.keys, cells.series[order[first]], cells.period[order[first]], sums(cells.value[order], first))


def sums(value: Floats, first: np.ndarray) -> Floats:
    # In order of size, so that the order of the rows cannot change a sum's last digit.
    value, starts = value[np.lexsort((value, first.cumsum()))], np.flatnonzero(first)
    known = np.logical_or.reduceat(~np.isnan(value), starts)
    return np.where(known, np.add.reduceat(np.nan_to_num(value), starts), np.nan)


def arrange(series: Ints, period: Ints, count: int) -> tuple[Ints, np.ndarray]:
    """The stable order by period and series, and whether each cell in it is the first of its pair."""
    place = (period - period.min()) * count + series
    if (place[1:] > place[:-1]).all():
        return np.arange(len(place)), np.ones(len(place), dtype=bool)
    order = np.argsort(place, kind="stable")
    place = place[order]
    return order, np.concatenate([[True], place[1:] != place[:-1]])


def same(one: Floats, other: Floats) -> np.ndarray:
    return (one == other) | (np.isnan(one) & np.isnan(other))


def stacked(layers: Sequence[Cells]) -> Cells:
    """One after another, under common keys."""
    keys, codes = common_keys([layer.keys for layer in layers])
    series = np.concatenate([own[layer.series] for own, layer in zip(codes, layers, strict=True)])
    return Cells(
        keys, series, *(np.concatenate([getattr(one, part) for one in layers]) for part in ("period", "value"))
    )


def common_keys(frames: Sequence[pd.DataFrame]) -> tuple[pd.DataFrame, list[Ints]]:
    """The distinct rows of all in order, and where each frame's went."""
    if all(frames[0].equals(frame) for frame in frames[1:]) and len(frames) > 1:
        keys, own = sorted_keys(frames[0])
        return keys, [own] * len(frames)
    keys, codes = sorted_keys(pd.concat(frames))
    return keys, np.split(codes, np.cumsum([len(frame) for frame in frames[:-1]], dtype=int))
