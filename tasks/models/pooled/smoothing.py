"""Levels and seasonal indices of many series, at several speeds. The value at a period depends on nothing later."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.solvers.kernels import kernel

SPANS = (1.3, 3, 8, 24, 80)  # periods that a level remembers
USUAL = 2  # the span of the baseline
TURNS = (5, 2, 15)  # cycles that an index remembers; the baseline's first


def fading(table: Floats, span: float, cycle: int = 1) -> Floats:
    """Sums with weights that fade by 1 / span a turn, over values `cycle` apart. Only their ratios mean anything."""
    return np.asarray(_fading(np.ascontiguousarray(np.atleast_2d(table), float), 1 / span, cycle).reshape(table.shape))


@kernel
def _fading(table: Floats, share: float, cycle: int) -> Floats:
    sums = np.empty_like(table)
    for start in range(0, len(table), 8):  # several rows at once, since each must wait for its own last sum
        for period in range(table.shape[1]):
            for row in range(start, min(start + 8, len(table))):
                before = sums[row, period - cycle] if period >= cycle else 0.0
                sums[row, period] = share * table[row, period] + (1 - share) * before
    return sums


def trailing_mean(table: Floats, width: int) -> Floats:
    """Over the last `width` periods; before there are that many, over the first."""
    width = min(width, table.shape[1])
    sums = np.pad(table, ((0, 0), (1, 0))).cumsum(axis=1)
    return np.pad((sums[:, width:] - sums[:, :-width]) / width, ((0, 0), (width - 1, 0)), "edge")


def index_of(values: Floats, cycle: int, turns: float) -> Floats:
    if cycle == 1:
        return np.ones_like(values)
    level = trailing_mean(np.abs(values), cycle)
    slight = 1e-3 * fading(level, 4 * turns, cycle) + 1e-12
    return (fading(values, turns, cycle) + slight) / (fading(level, turns, cycle) + slight)


def lagged(table: Floats, periods: int) -> Floats:
    """The first periods stand in for themselves."""
    return np.hstack([table[:, :periods], table[:, :-periods]])


def level_of(values: Floats, index: Floats, span: float, anchor: Floats) -> Floats:
    """`anchor` decides where the index has been about zero, as at night."""
    slight = 0.05 * fading(np.ones(values.shape[1]), span)
    return (fading(values, span) + slight * anchor) / (fading(index, span) + slight)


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
        return cls(cycle, index, level_of(values, lagged(index, cycle), span, anchor))

    def at(self, rows: Ints, origins: Ints, steps: Ints) -> Floats:
        when = same_phase(origins, steps, self.cycle)
        return np.where(when >= 0, self.index[rows, when.clip(0)], np.nan)
