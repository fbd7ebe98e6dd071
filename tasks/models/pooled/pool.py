"""All series on one time axis, with their relatives, regressors and dates."""

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.structure import Structure
from tasks.history.idle import idle
from tasks.history.relatives import of_ancestors, of_parts, volumes
from tasks.models.effects.filters import week_length
from tasks.models.family import Batch
from tasks.models.pooled.features import Features, Rhythm, Rows

MOST_PERIODS = 2_000


class Pool:
    def __init__(self, batch: Batch, season: int, horizon: int) -> None:
        structure, calendar, cutoff = batch.structure, batch.calendar, batch.cutoff
        assert structure
        count = min(max(map(len, batch.series)), max(MOST_PERIODS, 4 * season, 4 * week_length(calendar)))
        self.rhythm = _rhythm(calendar, season, horizon, count)
        values = _while_active(_aligned(batch.series, count), max(season, week_length(calendar)), self.rhythm.cycles[0])
        self.volume, self.starts = volumes(values), np.isnan(values).argmin(axis=1)
        self.known = [_standard(_aligned(one, count + horizon), count) for one in batch.known.values()]
        self.past = [_standard(_aligned(one, count), count) for one in batch.past.values()]
        self.relatives = _relatives(structure, values, self.volume)
        self.values = _with_borrowed_past(values, self.relatives, self.rhythm.cycles[0])
        self.dates = _dates(calendar, cutoff + 1 + np.arange(-count, horizon), season, count)
        self.levels = pd.factorize(np.array(structure.levels))[0]

    def features(self, rows: Ints) -> Features:
        known, past = ([table[rows] for table in tables] for tables in (self.known, self.past))
        return Features(self.values[rows], self.relatives[rows], known, past, self.rhythm)

    def table(self, found: Rows, linear: Floats, series: Ints, targets: Ints) -> Floats:
        """What the trees see."""
        own = [self.levels[series], np.log(self.volume[series] / self.volume.max() + 1e-12), linear]
        return np.column_stack([found.rivals, found.traits, found.others, *own, self.dates[targets]]).astype(np.float32)


def _aligned(series: list[Floats], count: int) -> Floats:
    table = np.full((len(series), count), np.nan)
    for row, values in zip(table, series, strict=True):
        row[-len(values) :] = values[-count:]
    return table


def _while_active(values: Floats, season: int, cycle: int) -> Floats:
    """A series has no value before it started, and goes on as before through a pause that is over."""
    resting = idle(values, season)
    for row in np.flatnonzero(resting.any(axis=1)):
        flows = np.flatnonzero(np.nan_to_num(values[row]))
        for period in np.flatnonzero(resting[row, : flows[-1]]):
            back = cycle if period - cycle >= flows[0] else 1
            values[row, period] = values[row, period - back] if period > flows[0] else np.nan
    return values


def _standard(table: Floats, count: int) -> Floats:
    table = np.where(np.isnan(table), np.nanmean(table[:, :count], axis=1, keepdims=True), table)
    spread = table[:, :count].std()
    return ((table - table[:, :count].mean()) / (spread if spread > 1e-12 * np.abs(table).max() else np.inf)).clip(
        -8, 8
    )


def _relatives(structure: Structure, values: Floats, volume: Floats) -> Floats:
    """A bottom series has the mean shape of the aggregates above it, and an aggregate that of its parts' relatives."""
    m = structure.n_aggregates
    shapes = values / np.where(volume > 0, volume, np.inf)[:, None]
    known = ~np.isnan(shapes) & (volume > 0)[:, None]
    overall = volume @ np.nan_to_num(shapes) / np.maximum(volume @ known, 1e-300)
    # An aggregate with one part tells nothing new.
    rows = np.flatnonzero(np.diff(structure.A.indptr) > 1)
    above = of_ancestors(structure, rows) @ np.where(known[rows], shapes[rows], overall)
    return np.asarray(of_parts(structure, volume[m:]) @ np.where(above.any(axis=1, keepdims=True), above, overall))


def _with_borrowed_past(values: Floats, relatives: Floats, cycle: int) -> Floats:
    """Before its first value, a series has its relatives' season at its own first level."""
    values = values.copy()
    for row in np.flatnonzero(np.isnan(values[:, 0])):
        start = int(np.isnan(values[row]).argmin())
        own, turns = values[row, start : start + max(2 * cycle, 8)], min(start // cycle, 6)
        shape = (
            relatives[row, start - turns * cycle : start].reshape(-1, cycle).mean(axis=0) if turns else np.ones(cycle)
        )
        seen = np.resize(shape, len(own)).mean()
        shape = shape / seen if seen > 0.1 * np.abs(shape).mean() else np.ones(cycle)
        values[row, :start] = own.mean() * shape[(np.arange(start) - start) % cycle]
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
