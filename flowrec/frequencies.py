"""Lays a coarser frequency over the data's own, to say which steps make up which week, month or year.

Here a *step* is a period of the fine calendar, and a *period* is one of the coarse calendar.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError

MONDAY = 4  # the first Monday of 1970, in days from its start
# The mean seconds from one unit to the next. Five weekdays take seven days.
UNIT_SECONDS = {"second": 1, "day": DAY, "weekday": 1.4 * DAY, "month": 30.44 * DAY, "step": 1}
OFFSET_DATE = "2020-01-01"  # local midnight is taken at a time zone's offset on this date, all the year round
# To find where a period began, it is enough to look back this many times its mean length, plus this many steps.
LOOKBACK_FACTOR = 1.2
LOOKBACK_MARGIN = 3


@dataclass(frozen=True)
class Stretch:
    """The steps of a horizon that lie in one period: those from `start` to before `stop`, counted from 0."""

    period: int
    start: int
    stop: int
    ends: bool  # whether the period ends within the horizon


@dataclass(frozen=True)
class CoarserFrequency:
    """A coarser frequency whose periods are made of whole steps."""

    name: str  # as the user spelt it
    fine: Calendar
    calendar: Calendar  # the coarse one

    @classmethod
    def of(cls, name: str, fine: Calendar, first: int = 0) -> "CoarserFrequency":
        """Lays the named frequency over a fine calendar, and refuses it unless steps add up to its periods.

        `first` is the history's first step, at which periods begin if the times are plain numbers.
        """
        is_plain_week = Calendar(name).has_frequency_of(Calendar("W")) and "D" not in name.upper()  # but not "7D"
        coarse = Calendar("W-SUN" if is_plain_week else name, fine.timezone)
        if coarse.floating:
            coarse = replace(coarse, phase=_default_start(coarse.unit, fine, first) % coarse.step)
        coarser = cls(name, fine, coarse)
        if coarser.steps_per_period <= 1 or (coarse.unit == "step") != (fine.unit == "step"):
            raise InputError(f"{name!r} is no coarser frequency than {fine.freq!r}")
        if not coarser._steps_add_up():
            message = f"periods of {fine.freq!r} do not add up to those of {name!r}"
            if fine.unit == "day" and coarse.unit == "month":
                message += "; forecast days to get both, or take `4W`"
            raise InputError(message)
        return coarser

    def _steps_add_up(self) -> bool:
        fine = self.fine
        coarse = self.calendar
        if fine.unit == coarse.unit:
            lengths_divide = coarse.step % fine.step == 0
            starts_agree = fine.unit != "month" or (coarse.start - fine.start) % fine.step == 0
            return lengths_divide and starts_agree
        if fine.unit == "weekday":
            return coarse.unit == "month" or coarse.step % 7 == 0
        if coarse.unit == "weekday" or fine.unit == "month":
            return False
        return DAY % _mean_seconds(fine) == 0

    @property
    def steps_per_period(self) -> float:
        """The mean number of steps in a period."""
        return _mean_seconds(self.calendar) / _mean_seconds(self.fine)

    def periods_of(self, steps: Ints) -> Ints:
        """Returns the period in which each step begins."""
        if self.fine.zoned and not self.calendar.zoned:
            local_seconds = self.fine.labels(steps).tz_localize(None).as_unit("s").asi8
            return self.calendar.periods(local_seconds)
        return self.calendar.periods(self.fine.begins(steps))

    def stretches(self, cutoff: int, horizon: int) -> list[Stretch]:
        """Splits the horizon after a cutoff by period."""
        # The step after the horizon shows whether the last period ends with it.
        periods = self.periods_of(cutoff + 1 + np.arange(horizon + 1))
        changes = np.flatnonzero(np.diff(periods[:-1])) + 1
        return [
            Stretch(int(periods[start]), start, stop, ends=bool(periods[stop] != periods[start]))
            for start, stop in pairwise([0, *changes.tolist(), horizon])
        ]

    def steps_elapsed(self, cutoff: int) -> int:
        """Counts the steps up to the cutoff that lie in the same period as the first step after it."""
        lookback = int(LOOKBACK_FACTOR * self.steps_per_period) + LOOKBACK_MARGIN
        periods = self.periods_of(cutoff + 1 - np.arange(lookback))
        return int((periods[1:] == periods[0]).sum())


def _mean_seconds(calendar: Calendar) -> float:
    return calendar.step * UNIT_SECONDS[calendar.unit]


def _default_start(coarse_unit: str, fine: Calendar, first_step: int) -> int:
    """Returns a unit at which a period begins, for a frequency that leaves this open.

    Runs of plain steps begin with the history, and parts of a day at local midnight. Runs of days begin on a Monday,
    or with a step if steps are several days long themselves.
    """
    if coarse_unit == "step":
        return first_step * fine.step + fine.start
    if coarse_unit == "second":
        utc_offset = pd.Timestamp(OFFSET_DATE, tz=fine.timezone).utcoffset()
        return -int(utc_offset.total_seconds()) if utc_offset else 0
    if fine.unit == "day" and fine.step > 1:
        return fine.start
    return MONDAY


def find_frequency(frequencies: list[CoarserFrequency], name: str) -> CoarserFrequency | None:
    """Finds the frequency with this name, however it is spelt, or returns None."""
    wanted = Calendar(name)
    try:
        for coarser in frequencies:
            if wanted.has_frequency_of(Calendar(coarser.name)) or wanted.has_frequency_of(coarser.calendar):
                return coarser
    except InputError:  # the name is no frequency at all
        return None
    return None
