"""The guard, which raises an alarm if the newest periods or a forecast differ wildly from the history before them.

It sees only the volume of all bottom series together. A departure must show both in that total and in the total without
the effects of holidays and regressors. `departures.py` says what counts as wild.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Mask
from flowrec.calendar import Calendar
from flowrec.tasks.config.schema import Config
from flowrec.tasks.prepare.departures import Departure, ends_in_unusual_zeros, wild_departure
from flowrec.tasks.prepare.streaks import trailing_streak
from flowrec.tasks.run.executor import HeldBack
from flowrec.tasks.run.windows import periods_in_day

JUDGED_CYCLES = (1, 2, 4)  # the last so many cycles are judged together too, because a delivery may hold many periods
MAX_HOLIDAY_SHARE = 0.2  # of the judged periods; more holidays than that explain a departure
CONTINUING_CHANGE = 0.15  # a forecast whose mean is within this share of the newest period only continues it
# Two totals are alike if their ratio lies between these.
MIN_ALIKE_RATIO = 0.75
MAX_ALIKE_RATIO = 1.33
# A total that was alike a year ago is no yearly pattern if it was also alike this long ago, on the same weekday.
CONTROL_WEEKS = 60


@dataclass(frozen=True)
class TotalFlow:
    """The volume of all bottom series together, up to a cutoff."""

    calendar: Calendar
    cutoff: int
    cycle: int  # periods in a week, or else in a season
    totals: tuple[Floats, Floats]  # (periods,) each: as it was, and without the effects of holidays and regressors
    holidays: Mask  # (periods + horizon,)

    def history_alarms(self, config: Config) -> list[str]:
        """Returns an alarm if the newest periods are implausible, and otherwise an empty list."""
        actual, adjusted = self.totals
        last_zeros = trailing_streak(actual == 0)
        last_holidays = trailing_streak(self.holidays[: len(actual)])
        if last_holidays and last_zeros <= last_holidays:
            return []
        if ends_in_unusual_zeros(actual) and ends_in_unusual_zeros(adjusted):
            return [self._history_alarm(last_zeros, 0, "zero for every series")]
        for width, skipped in self._judged_spans():
            end = len(actual) - skipped
            departure = self._departure_in_both(config, actual[:end], adjusted[:end], width)
            if departure is None:
                continue
            if self.holidays[end - width : end].mean() > MAX_HOLIDAY_SHARE or self._recurs(end, width):
                continue
            length = departure.length if width == 1 else width
            return [self._history_alarm(length, skipped, f"{departure.share:.0%} of what is usual")]
        return []

    def forecast_alarms(self, config: Config, forecast: Floats, adjusted_forecast: Floats) -> list[str]:
        """Returns an alarm if a forecast is implausible, and otherwise an empty list.

        Both arrays have the bottom series' volume at each step, the second without the effects.
        """
        actual, adjusted = self.totals
        horizon = len(forecast)
        if abs(forecast.mean() - actual[-1]) < CONTINUING_CHANGE * actual[-1]:
            return []
        departure = self._departure_in_both(
            config, np.append(actual, forecast), np.append(adjusted, adjusted_forecast), horizon
        )
        if departure is None or self.holidays[-horizon:].all():
            return []
        finding = f"the forecast in total is {departure.share:.0%} of what the history makes usual"
        return [f"{finding}; look at it before it is used"]

    def _departure_in_both(self, config: Config, actual: Floats, adjusted: Floats, width: int) -> Departure | None:
        """Returns the wild departure of the last actual totals, if the adjusted totals have one too."""
        departure = wild_departure(actual, width, self.cycle, config.guard.factor)
        if departure and wild_departure(adjusted, width, self.cycle, config.guard.factor):
            return departure
        return None

    def _judged_spans(self) -> list[tuple[int, int]]:
        """Lists the spans that are judged, shortest first, each as its width and the number of periods after it."""
        actual, _ = self.totals
        periods_per_day = periods_in_day(self.calendar)
        spans = {(1, 0), (periods_per_day, 0)}
        if self.cycle > 1:
            spans.update((cycles * self.cycle, 0) for cycles in JUDGED_CYCLES)
        # The last periods may be ones of rest. So the newest with flow is judged too, and the zeros of the last day.
        last_zeros = trailing_streak(actual == 0) if actual.any() else 0
        spans.add((1, last_zeros))
        spans.update((1, skipped) for skipped in range(min(last_zeros, periods_per_day + 1)))
        return sorted(spans)

    def _recurs(self, end: int, width: int) -> bool:
        """Tells whether the `width` days before column `end` were alike a year ago, or one day in both last months."""
        if self.calendar.unit not in ("day", "weekday") or self.calendar.step > 1:
            return False
        actual, _ = self.totals
        days = self.calendar.labels(self.cutoff + 1 + np.arange(-len(actual), 0))
        sums = pd.Series(actual, days).rolling(width).sum()
        last_day = sums.index[end - 1]

        def was_alike(ago: pd.DateOffset) -> bool:
            ratio = sums.get(last_day - ago, np.nan) / (sums[last_day] or np.nan)
            return bool(MIN_ALIKE_RATIO < ratio < MAX_ALIKE_RATIO)

        def months(count: int) -> pd.DateOffset:
            return pd.offsets.MonthEnd(count) if last_day.is_month_end else pd.DateOffset(months=count)

        if width == 1 and was_alike(months(1)) and was_alike(months(2)):
            return True
        return was_alike(pd.DateOffset(years=1)) and not was_alike(pd.DateOffset(weeks=CONTROL_WEEKS))

    def _history_alarm(self, length: int, skipped: int, finding: str) -> str:
        """Words an alarm about `length` periods that end `skipped` periods before the cutoff."""
        last = self.cutoff - skipped
        when = self.calendar.text(last)
        if length > 1:
            when = f"{self.calendar.text(last - length + 1)} to {when}"
        remedy = "deliver it again, or run `--as-of` an earlier time"
        return f"the history for {when} is {finding}; if that is not real, {remedy}"


def hold_back_on_alarm(config: Config, alarms: list[str]) -> None:
    """Raises `HeldBack` if there is an alarm and the config sets `guard.hold`."""
    if alarms and config.guard.hold:
        raise HeldBack(
            f"{alarms[0]}. `guard.hold` is set, so nothing is published; if all is right, run once without it"
        )
