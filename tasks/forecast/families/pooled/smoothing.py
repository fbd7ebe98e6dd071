"""Exponentially smoothed levels and seasonal indices of many series. Tables are of shape (series, periods).

The value at a period depends on nothing later, so the same table serves every origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.solvers.kernels import kernel
from flowrec.tasks.prepare.tables import kernel_floats

LANES = 8  # A kernel advances this many rows together, since each alone would have to wait for its own last sum.
ANCHOR_SHARE = 0.05  # A level leans this much on its anchor.
INDEX_PRIOR = 1e-3  # A seasonal index leans this much on 1, in units of the phase's long-run size.


def fading(table: Floats, span: float) -> Floats:
    """Sums each row's past, with weights that fade by 1 / span a period.

    The weights do not add up to 1 at the start, so only the ratio of two such sums means anything.
    """
    sums = _fading(kernel_floats(np.atleast_2d(table)), 1 / span)
    return np.asarray(sums.reshape(table.shape))


def fading_mean(table: Floats, span: float) -> Floats:
    return fading(table, span) / fading(np.ones(table.shape[1]), span)


@kernel
def _fading(table: Floats, alpha: float) -> Floats:
    sums = np.empty_like(table)
    for first_row in range(0, len(table), LANES):
        for period in range(table.shape[1]):
            for row in range(first_row, min(first_row + LANES, len(table))):
                previous = sums[row, period - 1] if period else 0.0
                sums[row, period] = alpha * table[row, period] + (1 - alpha) * previous
    return sums


def trailing_mean(table: Floats, width: int) -> Floats:
    """Averages the last `width` periods. Until there are that many, it gives the mean of the first `width`."""
    return np.asarray(_trailing_mean(kernel_floats(table), min(width, table.shape[1])))


@kernel
def _trailing_mean(table: Floats, width: int) -> Floats:
    """Takes differences of running sums. The loops index slices from 0, which lets numba vectorise them."""
    means = np.empty_like(table)
    running_sums = np.zeros(table.shape[1] + 1)
    for row in range(len(table)):
        values = table[row]
        row_means = means[row]
        total = 0.0
        for period in range(len(values)):
            total += values[period]
            running_sums[period + 1] = total
        window_ends = running_sums[width:]
        full_windows = row_means[width - 1 :]
        for period in range(len(window_ends)):
            full_windows[period] = (window_ends[period] - running_sums[period]) / width
        for period in range(width - 1):
            row_means[period] = row_means[width - 1]
    return means


def indices_of(values: Floats, cycle: int, memories: Sequence[float]) -> list[Floats]:
    """Returns a seasonal index for each memory, which is a number of cycles.

    An index is the smoothed value of a phase, over the smoothed mean size of the cycles that ended at that phase.
    """
    if cycle == 1:
        return [np.ones_like(values) for _ in memories]
    cycle_means = trailing_mean(np.abs(values), cycle)
    return [_index(kernel_floats(values), cycle_means, cycle, 1 / memory) for memory in memories]


@kernel
def _index(values: Floats, cycle_means: Floats, cycle: int, alpha: float) -> Floats:
    """Smooths each phase by itself. The arrays `*_before` are the same sums, seen one cycle earlier."""
    width = values.shape[1]
    index = np.empty_like(values)
    value_before = np.zeros(cycle + width)
    size_before = np.zeros(cycle + width)
    long_run_before = np.zeros(cycle + width)
    value = value_before[cycle:]
    size = size_before[cycle:]
    long_run = long_run_before[cycle:]
    for row in range(len(values)):
        row_values = values[row]
        row_means = cycle_means[row]
        row_index = index[row]
        for period in range(width):
            value[period] = alpha * row_values[period] + (1 - alpha) * value_before[period]
            size[period] = alpha * row_means[period] + (1 - alpha) * size_before[period]
            long_run[period] = alpha / 4 * row_means[period] + (1 - alpha / 4) * long_run_before[period]
        for period in range(width):
            prior = INDEX_PRIOR * long_run[period] + 1e-12
            row_index[period] = (value[period] + prior) / (size[period] + prior)
    return index


def lagged(table: Floats, periods: int) -> Floats:
    """Shifts a table later by some periods. The first periods stand in for themselves."""
    return np.hstack([table[:, :periods], table[:, :-periods]])


def level_of(values: Floats, index: Floats, cycle: int, span: float, anchor: Floats) -> Floats:
    """Returns the smoothed values over the smoothed index that was known a cycle before each.

    `anchor` is a rough level. It decides where the index has been about zero for a while, as it is at night.
    """
    return np.asarray(_level(kernel_floats(values), kernel_floats(index), cycle, 1 / span, kernel_floats(anchor)))


@kernel
def _level(values: Floats, index: Floats, cycle: int, alpha: float, anchor: Floats) -> Floats:
    levels = np.empty_like(values)
    for row in range(len(values)):
        row_values = values[row]
        row_index = index[row]
        row_anchor = anchor[row]
        row_levels = levels[row]
        value_sum = index_sum = weight_sum = 0.0
        for period in range(len(row_values)):
            known_index = row_index[period - cycle if period >= cycle else period]
            value_sum = alpha * row_values[period] + (1 - alpha) * value_sum
            index_sum = alpha * known_index + (1 - alpha) * index_sum
            weight_sum = alpha + (1 - alpha) * weight_sum
            anchoring = ANCHOR_SHARE * weight_sum
            row_levels[period] = (value_sum + anchoring * row_anchor[period]) / (index_sum + anchoring)
    return levels


def same_phase(origins: Ints, steps: Ints, cycle: int, cycles_back: int = 0) -> Ints:
    """Returns the latest period up to each origin that has its target's phase, or that many cycles before.

    The result is negative where the history has no such period.
    """
    cycles_ahead = (steps + cycle - 1) // cycle
    return origins + steps - cycle * (cycles_ahead + cycles_back)


def index_at(index: Floats, cycle: int, rows: Ints, origins: Ints, steps: Ints) -> Floats:
    """Looks up the index that each origin knew for its target's phase. It is NaN before that phase was first seen."""
    periods = same_phase(origins, steps, cycle)
    return np.where(periods >= 0, index[rows, periods.clip(0)], np.nan)


@dataclass(frozen=True)
class SeasonalFit:
    """One seasonal index, and the level that goes with it. Their product is a forecast."""

    cycle: int
    index: Floats
    level: Floats

    @classmethod
    def of(cls, values: Floats, cycle: int, index: Floats, span: float, anchor: Floats) -> "SeasonalFit":
        return cls(cycle, index, level_of(values, index, cycle, span, anchor))

    def index_at(self, rows: Ints, origins: Ints, steps: Ints) -> Floats:
        return index_at(self.index, self.cycle, rows, origins, steps)
