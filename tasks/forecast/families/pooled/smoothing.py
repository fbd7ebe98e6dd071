"""Levels and seasonal indices of many series, at several speeds. The value at a period depends on nothing later."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.solvers.kernels import kernel

SPANS = (1.3, 3, 8, 24, 80)  # periods that a level remembers
USUAL = 2  # the span of the baseline
TURNS = (5, 2, 15)  # cycles that an index remembers; the baseline's first
LANES = 8  # rows that a kernel takes at once, since each must wait for its own last sum


def fading(table: Floats, span: float) -> Floats:
    """Sums with weights that fade by 1 / span a period. Only their ratios mean anything."""
    return np.asarray(_fading(_plain(np.atleast_2d(table)), 1 / span).reshape(table.shape))


def _plain(table: Floats) -> Floats:
    """So that each kernel is compiled for one kind of array."""
    return np.require(table, float, ["C", "W"])


@kernel
def _fading(table: Floats, share: float) -> Floats:
    sums = np.empty_like(table)
    for start in range(0, len(table), LANES):
        for period in range(table.shape[1]):
            for row in range(start, min(start + LANES, len(table))):
                sums[row, period] = share * table[row, period] + (1 - share) * (
                    sums[row, period - 1] if period else 0.0
                )
    return sums


def trailing_mean(table: Floats, width: int) -> Floats:
    """Over the last `width` periods; before there are that many, over the first."""
    return np.asarray(_trailing_mean(_plain(table), min(width, table.shape[1])))


@kernel
def _trailing_mean(table: Floats, width: int) -> Floats:
    means, sums = np.empty_like(table), np.zeros(table.shape[1] + 1)
    for row in range(len(table)):
        own, into, total = table[row], means[row], 0.0
        for period in range(len(own)):
            total += own[period]
            sums[period + 1] = total
        later, target = sums[width:], into[width - 1 :]
        for period in range(len(later)):
            target[period] = (later[period] - sums[period]) / width
        for period in range(width - 1):
            into[period] = into[width - 1]
    return means


def indices_of(values: Floats, cycle: int, memories: Sequence[float]) -> list[Floats]:
    """Each value against its cycle's mean size, over so many turns."""
    if cycle == 1:
        return [np.ones_like(values) for _ in memories]
    level = trailing_mean(np.abs(values), cycle)
    return [_index(_plain(values), level, cycle, 1 / turns) for turns in memories]


@kernel
def _index(values: Floats, level: Floats, cycle: int, share: float) -> Floats:
    width = values.shape[1]
    index, top, bottom, slow = (
        np.empty_like(values),
        np.zeros(cycle + width),
        np.zeros(cycle + width),
        np.zeros(cycle + width),
    )
    tops, bottoms, slows = top[cycle:], bottom[cycle:], slow[cycle:]
    for row in range(len(values)):
        own, mean, into = values[row], level[row], index[row]
        for period in range(width):
            tops[period] = share * own[period] + (1 - share) * top[period]
            bottoms[period] = share * mean[period] + (1 - share) * bottom[period]
            slows[period] = share / 4 * mean[period] + (1 - share / 4) * slow[period]
        for period in range(width):
            slight = 1e-3 * slows[period] + 1e-12
            into[period] = (tops[period] + slight) / (bottoms[period] + slight)
    return index


def lagged(table: Floats, periods: int) -> Floats:
    """The first periods stand in for themselves."""
    return np.hstack([table[:, :periods], table[:, :-periods]])


def level_of(values: Floats, index: Floats, cycle: int, span: float, anchor: Floats) -> Floats:
    """Against the index of a cycle before. `anchor` decides where that has been about zero, as at night."""
    return np.asarray(_level(_plain(values), _plain(index), cycle, 1 / span, _plain(anchor)))


@kernel
def _level(values: Floats, index: Floats, cycle: int, share: float, anchor: Floats) -> Floats:
    levels = np.empty_like(values)
    for row in range(len(values)):
        own, shape, usual, into = values[row], index[row], anchor[row], levels[row]
        top = bottom = weight = 0.0
        for period in range(len(own)):
            top = share * own[period] + (1 - share) * top
            bottom = share * shape[period - cycle if period >= cycle else period] + (1 - share) * bottom
            weight = share + (1 - share) * weight
            into[period] = (top + 0.05 * weight * usual[period]) / (bottom + 0.05 * weight)
    return levels


def same_phase(origins: Ints, steps: Ints, cycle: int, back: int = 0) -> Ints:
    """The latest period up to the origin with the target's phase, or an earlier one; negative if there is none."""
    return origins + steps - cycle * (-(-steps // cycle) + back)


@dataclass(frozen=True)
class Shape:
    """One seasonal index, and the level that goes with it."""

    cycle: int
    index: Floats
    level: Floats

    @classmethod
    def of(cls, values: Floats, cycle: int, index: Floats, span: float, anchor: Floats) -> "Shape":
        return cls(cycle, index, level_of(values, index, cycle, span, anchor))

    def at(self, rows: Ints, origins: Ints, steps: Ints) -> Floats:
        when = same_phase(origins, steps, self.cycle)
        return np.where(when >= 0, self.index[rows, when.clip(0)], np.nan)
