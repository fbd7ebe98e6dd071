"""Holidays as columns over periods of any frequency."""

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.calendar import DAY, Calendar
from flowrec.tasks.config.holidays import Holiday

AROUND = {"day": 7, "week": 1, "month": 0}  # how many of these before and after a holiday it may bear on


def grain(calendar: Calendar) -> str:
    """What a holiday marks: its day, or else the longer period that holds it."""
    days = {"second": calendar.step / DAY, "month": 30}.get(calendar.unit, calendar.step)
    return "day" if days <= 1 else "week" if days < 28 else "month"


def local_days(calendar: Calendar, periods: Ints) -> Ints:
    """The day on which each period begins."""
    if calendar.zoned:
        return np.asarray(calendar.labels(periods).tz_localize(None).to_numpy().astype("datetime64[D]"), dtype=int)
    return calendar.begins(periods) // DAY


def holiday_counts(holidays: list[Holiday], calendar: Calendar, periods: Ints, shift: int = 0) -> Floats:
    """How many of these holidays each period holds, or held `shift` days or longer periods before."""
    days = np.unique([one.day for one in holidays]).astype(int)
    if grain(calendar) == "day":
        return np.isin(local_days(calendar, periods) - shift, days).astype(float)
    starts, ends = (np.searchsorted(days, local_days(calendar, periods - shift + k)) for k in (0, 1))
    return (ends - starts).astype(float)


def by_name(holidays: list[Holiday]) -> dict[str, list[Holiday]]:
    found: dict[str, list[Holiday]] = {}
    for one in holidays:
        found.setdefault(one.name, []).append(one)
    return dict(sorted(found.items()))
