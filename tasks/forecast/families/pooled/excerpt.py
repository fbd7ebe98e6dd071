"""Some series on the time axis that all share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.tasks.forecast.families.family import Batch, ModelSpec
from flowrec.tasks.forecast.families.pooled.features import Rhythm
from flowrec.tasks.prepare.effects.filters import week_length
from flowrec.tasks.prepare.idle import idle

MOST_PERIODS = 2_000


@dataclass(frozen=True)
class Frame:
    count: int  # periods of history
    rhythm: Rhythm
    pause: int  # the fewest periods of zeros that may be one
    dates: Floats

    @classmethod
    def of(cls, model: ModelSpec, batch: Batch) -> "Frame":
        """All batches of a cutoff give the same."""
        calendar, season, week = batch.calendar, model.season, week_length(batch.calendar)
        count = min(batch.series.table.shape[1], max(MOST_PERIODS, 4 * season, 4 * week))
        dates = _dates(calendar, batch.cutoff + 1 + np.arange(-count, model.horizon), season, count)
        return cls(count, _rhythm(calendar, season, model.horizon, count), max(season, week), dates)


@dataclass(frozen=True)
class Excerpt:
    rows: Ints  # in the structure, ascending
    values: Floats
    known: list[Floats]
    past: list[Floats]

    @classmethod
    def of(cls, frame: Frame, batch: Batch, rows: Ints | slice) -> "Excerpt":
        count = frame.count
        known = [_without_gaps(one.table[rows, -count - frame.rhythm.horizon :], count) for one in batch.known.values()]
        past = [_without_gaps(one.table[rows, -count:], count) for one in batch.past.values()]
        values = _while_active(batch.series.table[rows, -count:].copy(), frame.pause, frame.rhythm.cycles[0])
        return cls(batch.first + np.arange(len(batch.series))[rows], values, known, past)

    @classmethod
    def joined(cls, parts: Sequence["Excerpt"]) -> "Excerpt":
        rows, values = (np.concatenate([getattr(one, name) for one in parts]) for name in ("rows", "values"))
        known, past = (zip(*(getattr(one, name) for one in parts), strict=True) for name in ("known", "past"))
        return cls(rows, values, list(map(np.vstack, known)), list(map(np.vstack, past)))


def _without_gaps(table: Floats, count: int) -> Floats:
    return np.where(np.isnan(table), np.nanmean(table[:, :count], axis=1, keepdims=True), table)


def _while_active(values: Floats, season: int, cycle: int) -> Floats:
    """A series has no value before it started, and goes on as before through a pause that is over."""
    resting = idle(values, season)
    rows = np.flatnonzero(resting.any(axis=1))
    own, times = values[rows], np.arange(values.shape[1])
    flows = np.nan_to_num(own) != 0
    first, resting = flows.argmax(axis=1), resting[rows] & (times < times[-1] - flows[:, ::-1].argmax(axis=1)[:, None])
    own[early := resting & (times < first[:, None])] = np.nan
    for period in np.flatnonzero((resting := resting & ~early).any(axis=0)):
        paused = np.flatnonzero(resting[:, period])
        own[paused, period] = own[paused, period - np.where(period - cycle >= first[paused], cycle, 1)]
    values[rows] = own
    return values


def _rhythm(calendar: Calendar, season: int, horizon: int, count: int) -> Rhythm:
    week = week_length(calendar)
    cycles = [one for one in dict.fromkeys((week, season, week // 7 * (week > 7))) if 1 < one <= count]
    # A long season that the history has only once or twice is mostly noise, so the baseline does without.
    if not cycles or (not week and cycles[0] > 24 and count < 4 * cycles[0]):
        cycles.insert(0, 1)
    year = 52 * week if 52 * week + 8 * week < count and 52 * week not in cycles else 0
    return Rhythm(tuple(cycles), year, horizon)


def _dates(calendar: Calendar, periods: Ints, season: int, count: int) -> Floats:
    """Period × feature. A date's place in the month or year counts only once the history has had it twice."""
    found = [periods % season * (count >= 2 * season)]
    if week := week_length(calendar):
        times = calendar.labels(periods)
        found += [times.dayofweek, times.hour, times.day * (count > 26 * week), times.dayofyear * (count > 104 * week)]
    return np.column_stack(found)
