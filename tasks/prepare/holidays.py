"""Which holidays fall in each period, at any frequency."""

from typing import Literal

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.calendar import DAY, Calendar
from flowrec.tasks.config.holidays import Holiday

Grain = Literal["day", "week", "month"]

SHORTEST_MONTH = 28  # days


def grain(calendar: Calendar) -> Grain:
    """Tells what a holiday marks in this calendar.

    "day" means all the periods of its day. Otherwise it marks the one period that holds it, which is called a "week"
    if it is shorter than a month, and else a "month".
    """
    if calendar.unit == "month":
        return "month"
    days_per_period = calendar.step / DAY if calendar.unit == "second" else calendar.step
    if days_per_period <= 1:
        return "day"
    return "week" if days_per_period < SHORTEST_MONTH else "month"


def local_days(calendar: Calendar, periods: Ints) -> Ints:
    """Returns the local day on which each period begins, counted from 1970-01-01."""
    if calendar.zoned:
        local_times = calendar.labels(periods).tz_localize(None).to_numpy()
        return np.asarray(local_times.astype("datetime64[D]"), dtype=int)
    return calendar.begins(periods) // DAY


def holiday_counts(holidays: list[Holiday], calendar: Calendar, periods: Ints, shift: int = 0) -> Floats:
    """Counts for each period the days with a holiday that it holds, or that it is a part of.

    With `shift`, the holidays count as that much later: in days if the grain is a day, and otherwise in periods.
    """
    days = np.unique([holiday.day for holiday in holidays]).astype(int)
    if grain(calendar) == "day":
        return np.isin(local_days(calendar, periods) - shift, days).astype(float)
    before_start = np.searchsorted(days, local_days(calendar, periods - shift))
    before_end = np.searchsorted(days, local_days(calendar, periods - shift + 1))
    return (before_end - before_start).astype(float)


def holidays_by_name(holidays: list[Holiday]) -> dict[str, list[Holiday]]:
    """Groups the holidays by their names, in alphabetical order."""
    groups: dict[str, list[Holiday]] = {}
    for holiday in holidays:
        groups.setdefault(holiday.name, []).append(holiday)
    return dict(sorted(groups.items()))
