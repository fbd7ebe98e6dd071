"""Idle periods: streaks of zeros too long to be chance. The series had not started, had paused, or has stopped.

A series with f periods of flow, and z zeros between the first and the last of them, is taken to be zero by chance with
the probability p = (z + 2) / (z + 2 + f). A streak of n zeros then has the *surprise* -n log p.
"""

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.solvers.kernels import kernel
from flowrec.tasks.prepare.tables import kernel_floats

IDLE_SURPRISE = 12.0  # a streak with more is idle; its chance is below 1 in 160,000
MIN_IDLE_PERIODS = 4
PRIOR_ZEROS = 2  # are added to z, so that p is above zero for a series that has never been zero


def idle_periods(values: Floats, season: int, excused: Mask | bool = False) -> Mask:
    """Marks the idle periods in values of the shape `(series, periods)`.

    A streak after the first flow must also last a season, because a shorter one may be part of the seasonal pattern.
    An `excused` zero neither lengthens a streak nor ends it. A series with fewer than two flows is never idle.
    """
    counted_zeros = (values == 0) & ~np.broadcast_to(excused, values.shape)
    min_pause = max(season, MIN_IDLE_PERIODS)
    return np.asarray(_mark_idle(kernel_floats(values), np.ascontiguousarray(counted_zeros), min_pause))


@kernel
def _mark_idle(values: Floats, counted_zeros: Mask, min_pause: int) -> Mask:
    """Measures each series' streaks of counted zeros in one pass, and then marks the zeros of those that are idle."""
    is_idle = np.zeros(values.shape, np.bool_)
    width = values.shape[1]
    # Streak k comes before the k-th flow of a series, and one more follows its last flow. A streak may be empty.
    streak_ends = np.empty(width + 1, np.int64)
    streak_lengths = np.empty(width + 1, np.int64)
    for row in range(len(values)):
        series = values[row]
        flow_count = 0
        inner_zeros = 0
        length = 0
        # This loop visits every value, so it multiplies by truth values where it could branch on them.
        for period in range(width):
            flowing = abs(series[period]) > 0
            streak_ends[flow_count] = period
            streak_lengths[flow_count] = length
            inner_zeros += length * flowing * (flow_count > 0)
            length = (length + counted_zeros[row, period]) * (not flowing)
            flow_count += flowing
        if flow_count < 2:
            continue
        streak_ends[flow_count] = width
        streak_lengths[flow_count] = length

        surprise_per_zero = -np.log((inner_zeros + PRIOR_ZEROS) / (inner_zeros + PRIOR_ZEROS + flow_count))
        for k in range(flow_count + 1):
            min_length = min_pause if k > 0 else MIN_IDLE_PERIODS
            if streak_lengths[k] * surprise_per_zero > IDLE_SURPRISE and streak_lengths[k] >= min_length:
                start = streak_ends[k - 1] if k > 0 else 0
                for period in range(start, streak_ends[k]):
                    is_idle[row, period] = series[period] == 0
    return is_idle
