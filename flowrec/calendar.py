"""Times as whole periods, so that everything after reading counts in integers."""

import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from flowrec.arrays import Ints
from flowrec.errors import InputError

DAY = 86_400
SPELLINGS = {"hourly": "h", "daily": "D", "weekly": "W", "monthly": "MS", "quarterly": "QS", "yearly": "YS"}
MONTHLY = {"Month": 1, "Quarter": 3, "Year": 12}


@dataclass(frozen=True)
class Calendar:
    """Period k covers `step` units from unit k · step + phase. Units are counted from 1970.

    Where `freq` leaves the phase open (which weekday, which minute), the data sets it.
    """

    freq: str | int
    timezone: str | None = None
    phase: int | None = None

    @cached_property
    def _rule(self) -> tuple[str, int, int | None, bool]:
        """The unit, the step, the phase if `freq` fixes it, and whether a period is labelled by its end."""
        if re.fullmatch(r"[1-9]\d*", str(self.freq)):
            return "step", int(self.freq), None, False
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                offset = pd.tseries.frequencies.to_offset(SPELLINGS.get(str(self.freq).lower(), self.freq))
        except (ValueError, TypeError):
            offset = None
        kind = re.fullmatch("(Month|Quarter|Year)(Begin|End)", type(offset).__name__)
        if offset is not None and offset.n > 0:
            if isinstance(offset, offsets.Tick) and offset.nanos % 10**9 == 0:
                days, rest = divmod(offset.nanos // 10**9, DAY)
                return ("second", days * DAY + rest, None, False) if rest else ("day", days, None, False)
            if isinstance(offset, offsets.Week):
                anchored = "-" in str(self.freq) and offset.n == 1
                return "day", 7 * offset.n, (offset.weekday - 2) % 7 if anchored else None, anchored
            if type(offset) is offsets.BusinessDay and offset.n == 1:
                return "weekday", 1, 0, False
            if kind:
                size, end = MONTHLY[kind[1]], kind[2] == "End"
                month = getattr(offset, "startingMonth", getattr(offset, "month", 1))
                return "month", size * offset.n, (month - (not end)) % size, end
        raise InputError(f"freq {self.freq!r} is not known; use h, 15min, D, B, W, MS, ME, QS, QE, YS, or 1 for steps")

    @property
    def unit(self) -> str:
        return self._rule[0]

    @property
    def step(self) -> int:
        return self._rule[1]

    @property
    def start(self) -> int:
        return self._rule[2] if self._rule[2] is not None else self.phase or 0

    @property
    def floating(self) -> bool:
        return self._rule[2] is None

    def counts_like(self, other: "Calendar") -> bool:
        """Whether both mean the same frequency, however it is spelt."""
        return self._rule == other._rule

    def anchored(self, units: Ints) -> "Calendar":
        """With the phase that most of these units have, unless it has one."""
        if self.phase is not None or not self.floating:
            return self
        phases, counts = np.unique(units % self.step, return_counts=True)
        return replace(self, phase=int(phases[counts.argmax()]))

    def units(self, seconds: Ints) -> Ints:
        """From seconds since 1970: UTC if periods are shorter than a day, and otherwise local."""
        if self.unit in ("step", "second"):
            return seconds
        days = (seconds // DAY).astype("datetime64[D]")
        if self.unit == "weekday":
            return np.busday_count(np.datetime64("1970-01-01"), days + 1) - 1
        return days.astype("datetime64[M]" if self.unit == "month" else "datetime64[D]").astype(np.int64)

    def periods(self, seconds: Ints) -> Ints:
        return (self.units(seconds) - self.start) // self.step

    def seconds(self, periods: Any) -> Ints:
        """The time by which each period is labelled."""
        end = self._rule[3]
        return self.begins(np.asarray(periods, dtype=np.int64) + end) - end * DAY

    def begins(self, periods: Ints) -> Ints:
        units = periods * self.step + self.start
        if self.unit in ("step", "second"):
            return units
        if self.unit == "weekday":
            days = np.busday_offset(np.datetime64("1970-01-01"), units)
        else:
            days = units.astype("datetime64[M]" if self.unit == "month" else "datetime64[D]")
        return days.astype("datetime64[D]").astype(np.int64) * DAY

    def labels(self, periods: Any) -> pd.Index:
        if self.unit == "step":
            return pd.Index(self.seconds(periods))
        times = pd.DatetimeIndex(self.seconds(periods).astype("datetime64[s]")).as_unit("us")
        return times.tz_localize("UTC").tz_convert(self.timezone) if self.zoned else times

    @property
    def zoned(self) -> bool:
        return self.unit == "second" and self.timezone is not None

    def text(self, period: int) -> str:
        label = self.labels([period])[0]
        return str(label) if self.unit in ("step", "second") else label.date().isoformat()

    def last_until(self, seconds: int) -> int:
        """The last period whose label is no later than this."""
        period = int(self.periods(np.array([seconds]))[0])
        return period - int(self.seconds([period])[0] > seconds)

    def now(self) -> int:
        """The period that is running."""
        now = pd.Timestamp.now(self.timezone)
        return int(self.periods(np.array([int((now if self.zoned else now.tz_localize(None)).timestamp())]))[0])

    def behind(self, period: int) -> int:
        """How many whole periods have passed since; none for steps, which have no clock."""
        return 0 if self.unit == "step" else self.now() - 1 - period
