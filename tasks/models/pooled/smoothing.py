"""Levels and seasonal indices of many series, at several speeds. The value at a period depends on nothing later."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from flowrec.arrays import Floats, Ints
from tasks.models.effects.filters import by_phase

SPANS = (1.3, 3, 8, 24, 80)  # periods that a level remembers
USUAL = 2  # the span of the baseline
TURNS = (5, 2, 15)  # cycles that an index remembers; the baseline's first


def fading(table: Floats, span: float, cycle: int = 1) -> Floats:
    """Sums with weights that fade by 1 / span a turn, over values `cycle` apart. Only their ratios mean anything."""
    sums = lfilter([1 / span], [1, 1 / span - 1], by_phase(table, cycle), axis=-2)
    return np.asarray(sums).reshape(*table.shape[:-1], -1)[..., : table.shape[-1]]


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
