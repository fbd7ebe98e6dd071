"""What a pooled model knows of one series, origin and step.

A baseline forecast is a level times a seasonal index. Most features are other simple forecasts less that baseline, in
units of the series' usual error. So one set of coefficients suits a smooth total and a noisy part alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.tasks.forecast.families.pooled.smoothing import (
    SPANS,
    TURNS,
    USUAL,
    Shape,
    fading,
    indices_of,
    lagged,
    level_of,
    same_phase,
    trailing_mean,
)
from flowrec.tasks.prepare.effects.filters import moving_mean
from flowrec.tasks.prepare.relatives import swings_negative

BUSY = 0.6  # errors grow with the seasonal index to this power


@dataclass(frozen=True)
class Rhythm:
    cycles: tuple[int, ...]  # the baseline's first
    year: int  # periods, if no cycle is a year and the history has one; else 0
    horizon: int


@dataclass(frozen=True)
class Rows:
    baseline: Floats
    unit: Floats
    rivals: Floats  # row × feature: other forecasts less the baseline
    traits: Floats  # row × trait: how noisy the series is, and how long its errors last
    others: Floats  # row × feature, for the trees alone


class Features:
    def __init__(
        self, values: Floats, relatives: Floats, known: list[Floats], past: list[Floats], rhythm: Rhythm
    ) -> None:
        """All are series × period, with no gap. `known` runs on through the horizon."""
        self.values, self.known, self.past, self.rhythm = values, known, past, rhythm
        cycle = rhythm.cycles[0]
        self.pace = pace = max(min(rhythm.cycles) / 8, 1) if len(rhythm.cycles) > 1 else 1
        signed = swings_negative(values)

        def indices(table: Floats, cycle: int, memories: Sequence[float] = TURNS[:1]) -> list[Floats]:
            for one in (found := indices_of(table, cycle, memories)):
                one[signed] = 1
            return found

        anchor, span = trailing_mean(values, max(cycle, 4)), SPANS[USUAL] * pace
        (own, *others), (theirs,) = indices(values, cycle, TURNS), indices(relatives, cycle)
        self.main = Shape.of(values, cycle, own, span, anchor)
        spans = [one * (pace if k else 1) for k, one in enumerate(SPANS)]
        self.levels = [level_of(values, own, cycle, one, anchor) for k, one in enumerate(spans) if k != USUAL]
        shapes = [(1, np.ones_like(values)), *((cycle, one) for one in (theirs, *others) if cycle > 1)]
        shapes += [(other, indices(table, other)[0]) for other in rhythm.cycles[1:] for table in (values, relatives)]
        self.shapes = [Shape.of(values, length, table, span, anchor) for length, table in shapes]
        base = trailing_mean(relatives, max(cycle, 4))
        self.shared = [level_of(relatives, theirs, cycle, spans[k], base) for k in (0, USUAL, -1)]
        expected = lagged(self.main.level, 1) * lagged(own, cycle)
        self.busy = replace(self.main, index=((own + theirs) / 2).clip(0.003, 4) ** BUSY)
        self.errors = errors = (values - expected) / lagged(self.busy.index, cycle).clip(0.2)
        told = (np.arange(values.shape[1]) >= (cycle if values.shape[1] > cycle + 2 else 0)).astype(float)
        memory = max(3 * min(rhythm.cycles), 30)
        size = fading(np.abs(values), memory) / fading(np.ones(values.shape[1]), memory)
        noise = (fading(np.abs(errors) * told, memory) + 0.1 * size / memory) / (fading(told, memory) + 1 / memory)
        self.unit = noise + 1e-3 * size + 0.02 * noise.mean(axis=1, keepdims=True) + 1e-100
        self.size = size
        tame = np.clip(errors / self.unit, -3, 3) * told
        self.lasting = fading(tame * lagged(tame, 1), 3 * memory) / (fading(tame**2, 3 * memory) + 3 / memory)
        self.yearly = (
            [self._smoothed(table, min(rhythm.cycles)) for table in (values, relatives)] if rhythm.year else []
        )
        self.means = [fading(one, memory) / fading(np.ones(one.shape[1]), memory) for one in (*known, *past)]

    @staticmethod
    def _smoothed(table: Floats, cycle: int) -> tuple[Floats, Floats, Floats]:
        return (
            moving_mean(table, cycle | 1),
            moving_mean(table, 4 * cycle + 1),
            _ratio(table, moving_mean(table, 7, cycle)),
        )

    def at(self, rows: Ints, origins: Ints, steps: Ints) -> Rows:
        values, cycle, here = self.values, self.main.cycle, (rows, origins)
        index = self.main.at(rows, origins, steps)
        for shape in self.shapes[::-1]:  # before the first turn is over
            index = np.where(np.isnan(index), shape.at(rows, origins, steps), index)
        busy = np.nan_to_num(self.busy.at(rows, origins, steps), nan=1.0)
        level, unit = self.main.level[here], self.unit[here] * busy
        baseline = index * level
        rivals: list[Floats] = [index * one[here] for one in self.levels]
        rivals += [shape.at(rows, origins, steps) * shape.level[here] for shape in self.shapes]
        for length in self.rhythm.cycles:
            when = np.array([same_phase(origins, steps, length, back) for back in range(5)])
            alike = np.where(when >= 0, values[rows, when.clip(0)], baseline)
            rivals += [alike[0], alike[1], _median(alike[:3].T), _median(alike.T)]
            rivals.append(baseline + busy * np.where(when[0] >= 0, self.errors[rows, when[0].clip(0)], 0))
        recent = self.errors[rows[:, None], (origins[:, None] - np.arange(9)).clip(0)]
        rivals += [baseline + busy * one for one in (*recent[:, :2].T, _median(recent[:, :3]), _median(recent))]
        for back in (max(cycle, 4), 4 * max(cycle, 4)):
            slope = (level - self.main.level[rows, (origins - back).clip(0)]) / back
            rivals.append(baseline + index * slope * (steps + SPANS[USUAL] * self.pace))
        rivals += [baseline * (1 + _ratio(one[here], self.shared[1][here])) for one in self.shared[::2]]
        rivals += [baseline * (1 + one) for one in self._last_years(rows, origins, steps)]
        drivers = self._drivers(rows, origins, steps)
        table = (np.array(rivals) - baseline) / unit * np.minimum(2 * busy, 1)
        reach = np.abs(baseline) / (np.abs(baseline) + 10 * unit) * 10
        table = np.vstack(
            [np.nan_to_num(table).clip(-30, 30), reach * np.sign(baseline), *(reach * one for one in drivers)]
        ).T
        noisy = np.log((self.unit[here] / (self.size[here] + 1e-100)).clip(0.003, 3)) / 2 + 1
        others = [steps, index, level / unit, *drivers, *(one[rows, origins + steps] for one in self.known)]
        return Rows(baseline, unit, table, np.column_stack([noisy, self.lasting[here]]), np.column_stack(others))

    def _last_years(self, rows: Ints, origins: Ints, steps: Ints) -> list[Floats]:
        """How the series and its relatives went on from this date in earlier years."""
        found, year = [], self.rhythm.year
        for near, wide, odd in self.yearly:
            starts = np.array([origins - back * year for back in (1, 2, 3)])
            valid = (starts >= min(self.rhythm.cycles)) & (starts + steps < origins - 3 * min(self.rhythm.cycles))
            start, end = starts.clip(0), (starts + steps).clip(0, near.shape[1] - 1)
            changes = [_ratio(near[rows, end], near[rows, start]), _ratio(wide[rows, end], wide[rows, start])]
            changes += [_ratio(near[rows, end], wide[rows, end]), odd[rows, end]]
            found += [(one * valid).sum(axis=0) / (valid.sum(axis=0) + 0.5) for one in changes]
        return found

    def _drivers(self, rows: Ints, origins: Ints, steps: Ints) -> list[Floats]:
        """Each regressor against its recent mean: a known one at the target, a past one as near to it as is known."""
        found, targets = [], origins + steps
        for table, mean in zip(self.known, self.means, strict=False):
            found.append(table[rows, targets] - mean[rows, origins])
        lags = sorted({*range(1, 8), self.rhythm.horizon, min(self.rhythm.cycles), 2 * min(self.rhythm.cycles)})
        for table, mean in zip(self.past, self.means[len(self.known) :], strict=True):
            found.append(table[rows, origins] - mean[rows, origins])
            for lag in lags:
                when = (targets - lag).clip(0, origins)
                found.append((table[rows, when] - mean[rows, origins]) * (lag >= steps))
        return found


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Less one, and within ±2."""
    return 2 * (top - bottom) / (np.abs(top) + np.abs(bottom) + 1e-100)


def _median(table: Floats) -> Floats:
    """Of each row's few values, which are odd in number. NumPy's own takes many times as long."""
    columns = list(table.T)
    for done in range(len(columns) // 2 + 1):  # each pass sinks the largest that is left
        for k in range(len(columns) - 1 - done):
            columns[k : k + 2] = np.minimum(*columns[k : k + 2]), np.maximum(*columns[k : k + 2])
    return np.asarray(columns[len(columns) // 2])
