"""Takes the slow level and the season out of series and regressors alike, so that what is left can be regressed.

The last axis of every array is time. A *cycle* is the number of periods after which the seasonal pattern repeats.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from flowrec.arrays import Floats
from flowrec.calendar import DAY, Calendar

# A history must hold a cycle this many times for the cycle to be told from an effect.
MIN_WEEKS = 1.5
MIN_SEASONS = 4
# The level is the mean over this many cycles or this many periods, whichever is more.
LEVEL_CYCLES = 4
LEVEL_PERIODS = 24
PATTERN_CYCLES = 13  # the seasonal pattern is the mean over this many cycles


def week_length(calendar: Calendar) -> int:
    """Returns the number of periods in a week, or 0 unless a day is a whole number of periods."""
    if calendar.unit == "weekday":
        return 5
    if calendar.unit not in ("second", "day"):
        return 0
    period_seconds = calendar.step * DAY if calendar.unit == "day" else calendar.step
    return 7 * DAY // period_seconds if DAY % period_seconds == 0 else 0


def cycle_of(calendar: Calendar, season: int, period_count: int) -> int:
    """Returns the week, or else the season, if a history of this length holds it often enough. Otherwise returns 1."""
    week = week_length(calendar)
    if week and period_count >= MIN_WEEKS * week:
        return week
    return season if period_count >= MIN_SEASONS * season else 1


def by_phase(table: Floats, cycle: int) -> Floats:
    """Folds `(..., periods)` into `(..., cycles, cycle)`. Zeros complete the last cycle."""
    *leading_shape, period_count = table.shape
    cycles = math.ceil(period_count / cycle)
    padding = [(0, 0)] * len(leading_shape) + [(0, cycles * cycle - period_count)]
    return np.pad(table, padding).reshape(*leading_shape, cycles, cycle)


def moving_mean(table: Floats, width: int, stride: int = 1) -> Floats:
    """Returns the centred mean of `width` values that are `stride` periods apart, or of fewer near the ends."""
    *leading_shape, period_count = table.shape
    # The filter counts zeros beyond the ends. Filtering ones in the same way gives the share that was not such zeros.
    padded_means = uniform_filter1d(by_phase(table, stride), width, axis=-2, mode="constant")
    coverage = uniform_filter1d(by_phase(np.ones(period_count), stride), width, axis=-2, mode="constant").ravel()
    return padded_means.reshape(*leading_shape, len(coverage))[..., :period_count] / coverage[:period_count]


def irregular(table: Floats, cycle: int) -> Floats:
    """Returns what is left without the moving level and the moving seasonal pattern."""
    level_width = max(LEVEL_CYCLES * cycle, LEVEL_PERIODS) + 1  # odd, so that it has a centre
    detrended = table - moving_mean(table, level_width)
    if cycle == 1:
        return detrended
    return detrended - moving_mean(detrended, PATTERN_CYCLES, stride=cycle)
