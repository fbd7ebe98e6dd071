"""The time axis that all series of a pooled model share: its length, its cycles, and the features of its dates."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.tasks.forecast.families.family import Batch, ModelSpec
from flowrec.tasks.prepare.effects.filters import week_length

MOST_PERIODS = 2_000  # The model sees this much history, or four seasons or weeks if that is more.
LONG_SEASON = 24
WEEKS_IN_YEAR = 52
WEEKS_BEYOND_YEAR = 8  # Last year is of use once the history is this much longer than a year.


@dataclass(frozen=True)
class TimeAxis:
    periods: int  # The length of the history.
    horizon: int
    cycles: tuple[int, ...]  # The lengths of the seasonal cycles. The baseline uses the first.
    year: int  # The periods in a year, if the history has one and no cycle is a year. Otherwise 0.
    shortest_pause: int  # Fewer zeros in a row than this may be part of the season.
    dates: Floats  # Of shape (periods + horizon, features).

    @classmethod
    def of(cls, model: ModelSpec, batch: Batch) -> "TimeAxis":
        """Makes the axis from any batch of a cutoff, as all give the same."""
        season = model.season
        week = week_length(batch.calendar)
        periods = min(batch.series.table.shape[1], max(MOST_PERIODS, 4 * season, 4 * week))
        cycles = _cycles(week, season, periods)
        year = WEEKS_IN_YEAR * week
        if year + WEEKS_BEYOND_YEAR * week >= periods or year in cycles:
            year = 0
        calendar_periods = batch.cutoff + 1 + np.arange(-periods, model.horizon)
        dates = _date_features(batch.calendar, calendar_periods, season, periods)
        return cls(periods, model.horizon, cycles, year, max(season, week), dates)


def _cycles(week: int, season: int, periods: int) -> tuple[int, ...]:
    """Lists the week, the season and the day, as far as they differ and fit the history. `week` is 0 without dates."""
    day = week // 7 if week > 7 else 0
    cycles = [cycle for cycle in dict.fromkeys((week, season, day)) if 1 < cycle <= periods]
    # A long season that the history has only a few times is mostly noise, so the baseline does without it.
    if not cycles or (not week and cycles[0] > LONG_SEASON and periods < 4 * cycles[0]):
        cycles.insert(0, 1)
    return tuple(cycles)


def _date_features(calendar: Calendar, calendar_periods: Ints, season: int, history_length: int) -> Floats:
    """Returns each period's place in the season, and with dates also in the week, day, month and year.

    A place that the history has not had often enough to learn from is left at zero.
    """
    zeros = np.zeros(len(calendar_periods), int)
    features = [calendar_periods % season if history_length >= 2 * season else zeros]
    week = week_length(calendar)
    if week:
        times = calendar.labels(calendar_periods)
        features += [times.dayofweek, times.hour]
        features.append(times.day if history_length > WEEKS_IN_YEAR // 2 * week else zeros)
        features.append(times.dayofyear if history_length > 2 * WEEKS_IN_YEAR * week else zeros)
    return np.column_stack(features)
