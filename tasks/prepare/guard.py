"""The last guard: whether the newest periods, or a forecast, differ wildly from the history before them."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Mask
from flowrec.calendar import DAY, Calendar
from flowrec.tasks.config.schema import Config
from flowrec.tasks.run.executor import HeldBack

TURNS = (1, 2, 4)  # of the week or season, that are judged together too
RECORD = 400  # periods, or eight cycles if that is more, from which the usual swings are learnt


@dataclass(frozen=True)
class Course:
    """The flow of all bottom series together, up to a cutoff."""

    calendar: Calendar
    cutoff: int
    cycle: int
    totals: tuple[Floats, Floats]  # as it was, and without the effects of holidays and regressors
    holidays: Mask  # through the horizon

    def of_history(self, config: Config) -> list[str]:
        raw, plain = self.totals
        if self.holidays[len(raw) - 1] and not _last_run(raw == 0) > _last_run(self.holidays[: len(raw)]):
            return []
        if _unusual_zeros(raw) and _unusual_zeros(plain):
            return [self._text(_last_run(raw == 0), 0, "zero for every series")]
        day = max(DAY // self.calendar.step, 1) if self.calendar.unit == "second" else 1
        # The last period may be one of rest, and a delivery may hold many.
        rest = _last_run(raw == 0) if raw.any() else 0
        spans = {(1, 0), (1, rest), (day, 0), *((turns * self.cycle, 0) for turns in TURNS if self.cycle > 1)}
        for width, back in sorted(spans | {(1, k) for k in range(min(rest, day + 1))}):
            end = len(raw) - back
            found = [_departure(one[:end], width, self.cycle, config.guard.factor) for one in self.totals]
            if (
                found[0]
                and found[1]
                and not self.holidays[end - width : end].mean() > 0.2
                and not self._recurs(end, width)
            ):
                return [self._text(found[0][1] if width == 1 else width, back, f"{found[0][0]:.0%} of what is usual")]
        return []

    def _recurs(self, end: int, width: int) -> bool:
        """Whether days were just so a month before, twice, or a year before."""
        if self.calendar.unit not in ("day", "weekday") or self.calendar.step > 1:
            return False
        raw = pd.Series(self.totals[0], self.calendar.labels(self.cutoff + 1 + np.arange(-len(self.totals[0]), 0)))
        sums, last = raw.rolling(width).sum(), raw.index[end - 1]

        def alike(offset: Any) -> bool:
            return bool(0.75 < sums.get(last - offset, np.nan) / (sums[last] or np.nan) < 1.33)

        monthly = (pd.offsets.MonthEnd(k) if last.is_month_end else pd.DateOffset(months=k) for k in (1, 2))
        return (width == 1 and all(map(alike, monthly))) or (
            alike(pd.DateOffset(years=1)) and not alike(pd.DateOffset(weeks=60))
        )

    def _text(self, count: int, back: int, what: str) -> str:
        first, last = (self.calendar.text(self.cutoff - back - k) for k in (count - 1, 0))
        when, remedy = f"{first} to {last}" if count > 1 else last, "deliver it again, or run `--as-of` an earlier time"
        return f"the history for {when} is {what}; if that is not real, {remedy}"

    def of_forecast(self, config: Config, forecast: Floats, plain: Floats) -> list[str]:
        """Both are the bottom series' sum at each step."""
        if abs(forecast.mean() - self.totals[0][-1]) < 0.15 * self.totals[0][-1]:  # it goes on from the newest period
            return []
        whole = (np.append(past, ahead) for past, ahead in zip(self.totals, (forecast, plain), strict=True))
        found = [_departure(one, len(forecast), self.cycle, config.guard.factor) for one in whole]
        if not (found[0] and found[1]) or self.holidays[-len(forecast) :].all():
            return []
        return [
            f"the forecast in total is {found[0][0]:.0%} of what the history makes usual; look at it before it is used"
        ]


def enforce(config: Config, alarms: list[str]) -> None:
    if alarms and config.guard.hold:
        raise HeldBack(
            f"{alarms[0]}. `guard.hold` is set, so nothing is published; if all is right, run once without it"
        )


def _last_run(flags: Mask) -> int:
    return len(flags) if flags.all() else int(flags[::-1].argmin())


def _unusual_zeros(totals: Floats) -> bool:
    """A last run of zeros that is longer than any before, where zeros are rare or come in runs of one length."""
    count = _last_run(zero := totals == 0)
    if not count or len(before := zero[np.argmin(zero) : -count]) < 3 or zero.all():
        return False
    longest = int((np.diff(np.flatnonzero(np.concatenate([[True], ~before, [True]]))) - 1).max())
    return count > 2 * longest


def _departure(totals: Floats, width: int, cycle: int, factor: float) -> tuple[float, int] | None:
    """The sum of the last periods as a share of the usual, and for how long it has been off, if that is wild.

    The usual is the median at the same phase of the last cycles, moved by how such a comparison has lately come out.
    """
    sums = np.convolve(totals[-max(RECORD, 8 * cycle) - width :], np.ones(width), "valid")
    for length in (cycle, 1):
        first = -(-width // length) * length
        if len(sums) >= first + width + (3 if length > 1 else 4):
            break
    else:
        return None
    lags = [lag for lag in first + length * np.arange(4 if length > 1 else 8) if lag < len(sums)]
    floor = 0.03 * np.mean(sums[:-width]) + 1e-300
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        usual = np.nanmedian([np.append(np.full(lag, np.nan), sums[:-lag]) for lag in lags], axis=0)[first:]
    logs = np.log((sums[first:] + floor) / (usual + floor))
    drift = float(np.median(logs[:-width][-max(12, 2 * length) - 2 * width :])) if length > 1 else 0.0
    logs = logs - drift
    count = _last_run(np.sign(logs[-1]) * logs > np.log(factor))
    past = np.abs(logs[: len(logs) - count - width + 1])
    if (
        not count
        or len(past) < max(3, width // 2)
        or abs(logs[-1]) < max(5 * np.median(past), 1.2 * np.quantile(past, 0.95))
    ):
        return None
    return float(sums[-1] / max(usual[-1] * np.exp(drift), floor)), count
