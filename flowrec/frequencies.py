"""A coarser frequency over a finer one, by the calendar: which steps make up which period."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError

MONDAY = 4  # days since 1970
SECONDS = {"second": 1, "day": DAY, "weekday": 1.4 * DAY, "month": 30.44 * DAY, "step": 1}


@dataclass(frozen=True)
class Stretch:
    """The steps of a horizon that lie in one coarse period."""

    period: int
    start: int
    stop: int
    ends: bool  # within the horizon


@dataclass(frozen=True)
class Coarser:
    name: str
    fine: Calendar
    calendar: Calendar

    @classmethod
    def of(cls, name: str, fine: Calendar, first: int = 0) -> "Coarser":
        """Weeks start on Monday, parts of a day at local midnight, and runs of steps with the history's `first`."""
        weeks = Calendar(name).counts_like(Calendar("W")) and "D" not in name.upper()
        own = Calendar("W-SUN" if weeks else name, fine.timezone)
        if own.floating:
            offset = pd.Timestamp("2020-01-01", tz=fine.timezone).utcoffset()
            midnight = -int(offset.total_seconds()) if offset else 0
            day = fine.start if fine.unit == "day" and fine.step > 1 else MONDAY
            phase = {"step": first * fine.step + fine.start, "second": midnight, "day": day}[own.unit]
            own = replace(own, phase=phase % own.step)
        found = cls(name, fine, own)
        if found.steps <= 1 or (own.unit == "step") != (fine.unit == "step"):
            raise InputError(f"{name!r} is no coarser frequency than {fine.freq!r}")
        if not found._nests():
            advice = "; forecast days to get both, or take `4W`" if (fine.unit, own.unit) == ("day", "month") else ""
            raise InputError(f"periods of {fine.freq!r} do not add up to those of {name!r}{advice}")
        return found

    def _nests(self) -> bool:
        fine, own = self.fine, self.calendar
        if fine.unit == own.unit:
            return own.step % fine.step == 0 and (fine.unit != "month" or (own.start - fine.start) % fine.step == 0)
        if fine.unit == "weekday":
            return own.unit == "month" or own.step % 7 == 0
        return own.unit != "weekday" and fine.unit != "month" and DAY % (fine.step * SECONDS[fine.unit]) == 0

    @property
    def steps(self) -> float:
        """In a usual period."""
        own, fine = (one.step * SECONDS[one.unit] for one in (self.calendar, self.fine))
        return own / fine

    def holding(self, steps: Ints) -> Ints:
        """The period in which each step begins."""
        if self.fine.zoned and not self.calendar.zoned:
            return self.calendar.periods(self.fine.labels(steps).tz_localize(None).as_unit("s").asi8)
        return self.calendar.periods(self.fine.begins(steps))

    def stretches(self, cutoff: int, horizon: int) -> list[Stretch]:
        periods = self.holding(cutoff + 1 + np.arange(horizon + 1))
        starts = [0, *(np.flatnonzero(np.diff(periods[:-1])) + 1).tolist()]
        pairs = zip(starts, [*starts[1:], horizon], strict=True)
        return [
            Stretch(int(periods[start]), start, stop, bool(periods[stop] != periods[start])) for start, stop in pairs
        ]

    def begun(self, cutoff: int) -> int:
        """How many steps up to the cutoff belong to the period that runs after it."""
        periods = self.holding(cutoff + 1 - np.arange(int(1.2 * self.steps) + 3))
        return int((periods[1:] == periods[0]).sum())


def named(coarser: list[Coarser], name: str) -> Coarser | None:
    """However it is spelt."""
    try:
        spelt = Calendar(name)
        return next((one for one in coarser if any(map(spelt.counts_like, (Calendar(one.name), one.calendar)))), None)
    except InputError:
        return None
