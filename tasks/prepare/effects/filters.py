"""Takes the slow level and the season out of series and regressors alike, so that what is left can be regressed."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from flowrec.arrays import Floats
from flowrec.calendar import DAY, Calendar


def week_length(calendar: Calendar) -> int:
    """In periods; 0 where they do not make up a week."""
    if calendar.unit == "weekday":
        return 5
    seconds = {"second": 1, "day": DAY}.get(calendar.unit, 0) * calendar.step
    return 7 * DAY // seconds if 0 < seconds <= DAY and DAY % seconds == 0 else 0


def by_phase(table: Floats, cycle: int) -> Floats:
    """… × turn × phase, padded with zeros at the end."""
    padding = [(0, 0)] * (table.ndim - 1) + [(0, -table.shape[-1] % cycle)]
    return np.pad(table, padding).reshape(*table.shape[:-1], -(-table.shape[-1] // cycle), cycle)


def moving_mean(table: Floats, width: int, stride: int = 1) -> Floats:
    """Centred, over `width` values that are `stride` apart; shorter at the ends."""
    periods = table.shape[-1]
    sums, counts = (
        uniform_filter1d(by_phase(one, stride), width, -2, mode="constant") for one in (table, np.ones(periods))
    )
    return sums.reshape(*table.shape[:-1], counts.size)[..., :periods] / counts.ravel()[:periods]


def cycle_of(calendar: Calendar, season: int, periods: int) -> int:
    """The week, or else the season, if the history has it often enough to tell it from an effect."""
    week = week_length(calendar)
    return week if week and periods >= 1.5 * week else season if periods >= 4 * season else 1


def irregular(table: Floats, cycle: int) -> Floats:
    rest = table - moving_mean(table, max(4 * cycle, 24) + 1)
    return rest - moving_mean(rest, 13, cycle) if cycle > 1 else rest
