"""Numbers the periods of a frequency, so that everything after reading counts time in integers.

There are three scales, all counted from 1970: *seconds*; *units*, which are seconds, days, weekdays or months, as the
frequency needs; and *periods*, each a fixed number of units long. Data whose times are plain integers has the unit
"step", and those integers stand in for the seconds.
"""

import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.tseries import offsets

from flowrec.arrays import Ints
from flowrec.errors import InputError

DAY = 86_400  # seconds
SECOND = 10**9  # nanoseconds
EPOCH = np.datetime64("1970-01-01")
EPOCH_WEEKDAY = 3  # that day was a Thursday, and Monday is 0
SPELLINGS = {"hourly": "h", "daily": "D", "weekly": "W", "monthly": "MS", "quarterly": "QS", "yearly": "YS"}
MONTHS_IN = {"Month": 1, "Quarter": 3, "Year": 12}


class _Rule(NamedTuple):
    """What a frequency means, however it is spelt."""

    unit: str  # "step", "second", "day", "weekday" or "month"
    step: int  # the units in a period
    phase: int | None = None  # the unit at which period 0 begins, if the frequency fixes that
    labelled_by_end: bool = False  # whether a period goes by its last day, and not by its beginning


@dataclass(frozen=True)
class Calendar:
    """A numbering of periods, in which period k covers `step` units from the unit k · `step` + `start`.

    The fields are stored under their names.

    Attributes:
        freq: a pandas frequency, a word such as "daily", or an integer for times that are plain numbers.
        phase: where `freq` leaves open when a period begins (on which weekday, at which minute), the data sets this.
    """

    freq: str | int
    timezone: str | None = None
    phase: int | None = None

    @cached_property
    def _rule(self) -> _Rule:
        rule = _parse_frequency(self.freq)
        if rule is None:
            known = "h, 15min, D, B, W, MS, ME, QS, QE, YS, or 1 for steps"
            raise InputError(f"freq {self.freq!r} is not known; use {known}")
        return rule

    @property
    def unit(self) -> str:
        """What periods are counted in: "step", "second", "day", "weekday" or "month"."""
        return self._rule.unit

    @property
    def step(self) -> int:
        """The number of units in a period."""
        return self._rule.step

    @property
    def start(self) -> int:
        """The unit at which period 0 begins."""
        if self._rule.phase is not None:
            return self._rule.phase
        return self.phase or 0

    @property
    def floating(self) -> bool:
        """Whether the frequency leaves open when a period begins."""
        return self._rule.phase is None

    @property
    def zoned(self) -> bool:
        """Whether the periods' labels have a time zone. Periods of whole days go by the local date, and have none."""
        return self.unit == "second" and self.timezone is not None

    def has_frequency_of(self, other: "Calendar") -> bool:
        """Says whether both have the same frequency, however it is spelt."""
        return self._rule == other._rule

    def anchored(self, units: Ints) -> "Calendar":
        """Returns the calendar with the phase that most of these units have, unless it has a phase already."""
        if self.phase is not None or not self.floating:
            return self
        phases, counts = np.unique(units % self.step, return_counts=True)
        return replace(self, phase=int(phases[counts.argmax()]))

    def units(self, seconds: Ints) -> Ints:
        """Converts seconds since 1970 to units. The seconds are in UTC if the unit is the second, and else local."""
        if self.unit in ("step", "second"):
            return seconds
        days = (seconds // DAY).astype("datetime64[D]")
        if self.unit == "weekday":
            return np.busday_count(EPOCH, days + 1) - 1  # a weekend counts as the Friday before it
        return days.astype(self._date_type).astype(np.int64)

    @property
    def _date_type(self) -> str:
        return "datetime64[M]" if self.unit == "month" else "datetime64[D]"

    def periods(self, seconds: Ints) -> Ints:
        """Returns the period in which each time lies."""
        return (self.units(seconds) - self.start) // self.step

    def begins(self, periods: Ints) -> Ints:
        """Returns the second at which each period begins."""
        units = periods * self.step + self.start
        if self.unit in ("step", "second"):
            return units
        dates = np.busday_offset(EPOCH, units) if self.unit == "weekday" else units.astype(self._date_type)
        return dates.astype("datetime64[D]").astype(np.int64) * DAY

    def seconds(self, periods: ArrayLike) -> Ints:
        """Returns the second by which each period is labelled: its beginning, or that of its last day."""
        numbers = np.asarray(periods, dtype=np.int64)
        if self._rule.labelled_by_end:
            return self.begins(numbers + 1) - DAY
        return self.begins(numbers)

    def labels(self, periods: ArrayLike) -> pd.Index:
        """Returns the periods' labels as times, or as integers if the unit is the step."""
        seconds = self.seconds(periods)
        if self.unit == "step":
            return pd.Index(seconds)
        times = pd.DatetimeIndex(seconds.astype("datetime64[s]")).as_unit("us")
        return times.tz_localize("UTC").tz_convert(self.timezone) if self.zoned else times

    def text(self, period: int) -> str:
        """Returns a period's label as text, which is a date alone for periods of whole days."""
        label = self.labels([period])[0]
        return str(label) if self.unit in ("step", "second") else label.date().isoformat()

    def last_until(self, seconds: int) -> int:
        """Returns the last period whose label is no later than this time."""
        period = self._period_at(seconds)
        if self.seconds([period])[0] > seconds:
            return period - 1
        return period

    def now(self) -> int:
        """Returns the period that is running."""
        now = pd.Timestamp.now(self.timezone)
        if not self.zoned:
            now = now.tz_localize(None)
        return self._period_at(int(now.timestamp()))

    def _period_at(self, seconds: int) -> int:
        return int(self.periods(np.array([seconds]))[0])

    def periods_since(self, period: int) -> int:
        """Counts the periods that have ended since this one did. It is zero for steps, which have no clock."""
        if self.unit == "step":
            return 0
        return self.now() - 1 - period


def _parse_frequency(freq: str | int) -> _Rule | None:
    """Returns what a frequency means, or None if it is unknown or not supported."""
    if re.fullmatch(r"[1-9]\d*", str(freq)):
        return _Rule("step", int(freq))
    offset = _pandas_offset(freq)
    if offset is None or offset.n <= 0:
        return None
    if isinstance(offset, offsets.Tick) and offset.nanos % SECOND == 0:
        seconds = offset.nanos // SECOND
        return _Rule("second", seconds) if seconds % DAY else _Rule("day", seconds // DAY)
    if isinstance(offset, offsets.Week):
        # As in pandas, "W-SUN" ends on Sunday. A plain "W" takes its weekday from the data.
        if "-" in str(freq) and offset.n == 1:
            first_weekday = offset.weekday + 1
            return _Rule("day", 7, phase=(first_weekday - EPOCH_WEEKDAY) % 7, labelled_by_end=True)
        return _Rule("day", 7 * offset.n)
    if type(offset) is offsets.BusinessDay and offset.n == 1:
        return _Rule("weekday", 1, phase=0)
    return _monthly_rule(offset)


def _pandas_offset(freq: str | int) -> offsets.BaseOffset | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas warns of old spellings, such as "M" and "H"
            return pd.tseries.frequencies.to_offset(SPELLINGS.get(str(freq).lower(), freq))
    except (ValueError, TypeError):
        return None


def _monthly_rule(offset: offsets.BaseOffset) -> _Rule | None:
    """Returns the rule of an offset of months, quarters or years, or None for any other."""
    match = re.fullmatch("(Month|Quarter|Year)(Begin|End)", type(offset).__name__)
    if not match:
        return None
    months = MONTHS_IN[match[1]]
    labelled_by_end = match[2] == "End"
    # The anchor counts from 1 for January, and is a period's last month or its first. The phase counts from 0.
    anchor = getattr(offset, "startingMonth", getattr(offset, "month", 1))
    first_month = anchor if labelled_by_end else anchor - 1
    return _Rule("month", months * offset.n, first_month % months, labelled_by_end)
