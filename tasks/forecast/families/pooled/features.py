"""What a pooled model knows of one series, origin and step. The origin is the last period that the forecast sees.

A baseline forecast is a level times a seasonal index. Most features are rivals: other simple forecasts less that
baseline, in units of the series' usual error. So one set of coefficients suits a smooth total and a noisy part alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.tasks.forecast.families.pooled.smoothing import (
    SeasonalFit,
    fading,
    fading_mean,
    index_at,
    indices_of,
    lagged,
    level_of,
    same_phase,
    trailing_mean,
)
from flowrec.tasks.forecast.families.pooled.time_axis import TimeAxis
from flowrec.tasks.prepare.averages import swings_negative
from flowrec.tasks.prepare.effects.filters import moving_mean

# A level remembers this many periods. All but the shortest span grow where a cycle has many periods.
SHORTEST_SPAN = 1.3
BASELINE_SPAN = 8
RIVAL_SPANS = (3, 24, 80)
PERIODS_PER_CYCLE = 8  # The spans are made for cycles of up to this many periods.
# A seasonal index remembers this many cycles.
BASELINE_MEMORY = 5
RIVAL_MEMORIES = (2, 15)

SHORTEST_ANCHOR = 4  # A rough level is the mean of a cycle, and of this many periods at least.
ERROR_GROWTH = 0.6  # Errors grow with the seasonal index to this power.
SHORTEST_ERROR_MEMORY = 30  # The usual error is that of three cycles, and of this many periods at least.
SAME_PHASE_CYCLES = 5
RECENT_ERRORS = 9
EARLIER_YEARS = (1, 2, 3)
LARGEST_RIVAL = 30  # In units of the usual error.
LARGEST_LEVERAGE = 10
REGRESSOR_LAGS = 7
TINY = 1e-100  # This only keeps a divisor from being zero.


@dataclass(frozen=True)
class FeatureRows:
    """The features of some rows, each of which is one series, origin and step."""

    baseline: Floats
    unit: Floats  # The usual error at the target.
    rivals: Floats  # Of shape (rows, features). The linear model weighs these.
    traits: Floats  # Of shape (rows, 2): how noisy the series is, and how long its errors last.
    for_trees: Floats  # Of shape (rows, features).

    def only(self, rows: Mask) -> "FeatureRows":
        return FeatureRows(*(table[rows] for table in vars(self).values()))


class _Targets(NamedTuple):
    """The rows for which features are wanted."""

    series: Ints
    origins: Ints
    steps: Ints

    def at_origin(self, table: Floats) -> Floats:
        return table[self.series, self.origins]


class _YearlyPattern(NamedTuple):
    """A table smoothed in three ways, for looking up what happened in earlier years."""

    near_mean: Floats  # Over about one cycle.
    wide_mean: Floats  # Over four cycles.
    oddity: Floats  # Each value against the same phase of the cycles around it.

    @classmethod
    def of(cls, table: Floats, cycle: int) -> "_YearlyPattern":
        odd_width = cycle if cycle % 2 else cycle + 1
        oddity = _relative_difference(table, moving_mean(table, 7, stride=cycle))
        return cls(moving_mean(table, odd_width), moving_mean(table, 4 * cycle + 1), oddity)


class Features:
    """Smooths some series once, and then gives their features at any origins and steps."""

    def __init__(
        self, values: Floats, relatives: Floats, known: list[Floats], past: list[Floats], axis: TimeAxis
    ) -> None:
        """All tables are of shape (series, periods), with no gap. Those of `known` run on through the horizon."""
        self.values = values
        self.known = known
        self.past = past
        self.axis = axis
        self.cycle = axis.cycles[0]
        self.shortest_cycle = min(axis.cycles)
        self.signed = swings_negative(values)
        self.span_factor = max(self.shortest_cycle / PERIODS_PER_CYCLE, 1) if len(axis.cycles) > 1 else 1
        self.baseline_span = BASELINE_SPAN * self.span_factor
        self.anchor_width = max(self.cycle, SHORTEST_ANCHOR)

        (relatives_index,) = self._indices(relatives, self.cycle, [BASELINE_MEMORY])
        self._fit_seasons(relatives, relatives_index)
        self._fit_relatives_levels(relatives, relatives_index)
        error_memory = max(3 * self.shortest_cycle, SHORTEST_ERROR_MEMORY)
        self._measure_errors(relatives_index, error_memory)
        self.known_means = [fading_mean(table, error_memory) for table in known]
        self.past_means = [fading_mean(table, error_memory) for table in past]
        yearly_tables = (values, relatives) if axis.year else ()
        self.yearly = [_YearlyPattern.of(table, self.shortest_cycle) for table in yearly_tables]

    def _indices(self, table: Floats, cycle: int, memories: Sequence[float]) -> list[Floats]:
        """Returns seasonal indices. A series that swings negative has no season of factors, and gets ones."""
        indices = indices_of(table, cycle, memories)
        for index in indices:
            index[self.signed] = 1
        return indices

    def _fit_seasons(self, relatives: Floats, relatives_index: Floats) -> None:
        """Fits the baseline, its index with other levels, and other indices with their own levels."""
        values = self.values
        cycle = self.cycle
        anchor = trailing_mean(values, self.anchor_width)
        index, *other_memories = self._indices(values, cycle, [BASELINE_MEMORY, *RIVAL_MEMORIES])
        self.baseline = SeasonalFit.of(values, cycle, index, self.baseline_span, anchor)
        spans = [SHORTEST_SPAN, *(span * self.span_factor for span in RIVAL_SPANS)]
        self.rival_levels = [level_of(values, index, cycle, span, anchor) for span in spans]

        rival_indices = [(1, np.ones_like(values))]
        if cycle > 1:
            rival_indices += [(cycle, rival) for rival in (relatives_index, *other_memories)]
        for other_cycle in self.axis.cycles[1:]:
            for table in (values, relatives):
                rival_indices.append((other_cycle, self._indices(table, other_cycle, [BASELINE_MEMORY])[0]))
        self.rival_fits = [
            SeasonalFit.of(values, length, rival, self.baseline_span, anchor) for length, rival in rival_indices
        ]

    def _fit_relatives_levels(self, relatives: Floats, relatives_index: Floats) -> None:
        anchor = trailing_mean(relatives, self.anchor_width)

        def level(span: float) -> Floats:
            return level_of(relatives, relatives_index, self.cycle, span, anchor)

        self.relatives_level = level(self.baseline_span)
        self.relatives_rival_levels = [level(SHORTEST_SPAN), level(RIVAL_SPANS[-1] * self.span_factor)]

    def _measure_errors(self, relatives_index: Floats, memory: int) -> None:
        """Finds the baseline's errors one step ahead, their usual size, and how they follow each other."""
        values = self.values
        periods = values.shape[1]
        mean_index = (self.baseline.index + relatives_index) / 2
        self.error_index = mean_index.clip(0.003, 4) ** ERROR_GROWTH
        expected = lagged(self.baseline.level, 1) * lagged(self.baseline.index, self.cycle)
        self.errors = (values - expected) / lagged(self.error_index, self.cycle).clip(0.2)

        # In the first cycle the index is made from the very values that it forecasts, so those errors do not count.
        first_counted = self.cycle if periods > self.cycle + 2 else 0
        counted = (np.arange(periods) >= first_counted).astype(float)
        self.size = fading_mean(np.abs(values), memory)
        # The mean starts as if one error of a tenth of the size had been seen.
        error_sum = fading(np.abs(self.errors) * counted, memory) + 0.1 * self.size / memory
        noise = error_sum / (fading(counted, memory) + 1 / memory)
        self.unit = noise + 1e-3 * self.size + 0.02 * noise.mean(axis=1, keepdims=True) + TINY

        standardised = np.clip(self.errors / self.unit, -3, 3) * counted
        covariance = fading(standardised * lagged(standardised, 1), 3 * memory)
        self.autocorrelation = covariance / (fading(standardised**2, 3 * memory) + 3 / memory)

    def at(self, series: Ints, origins: Ints, steps: Ints) -> FeatureRows:
        """Returns the features of the rows that these three arrays describe together."""
        targets = _Targets(series, origins, steps)
        index = self.baseline.index_at(*targets)
        for fit in reversed(self.rival_fits):  # Until the first cycle is over, a shorter one stands in.
            index = np.where(np.isnan(index), fit.index_at(*targets), index)
        level = targets.at_origin(self.baseline.level)
        baseline = index * level
        error_factor = np.nan_to_num(index_at(self.error_index, self.cycle, *targets), nan=1.0)
        unit = targets.at_origin(self.unit) * error_factor

        forecasts = [
            *(index * targets.at_origin(rival_level) for rival_level in self.rival_levels),
            *(fit.index_at(*targets) * targets.at_origin(fit.level) for fit in self.rival_fits),
            *self._same_phase_forecasts(targets, baseline, error_factor),
            *(baseline + error_factor * error for error in self._recent_errors(targets)),
            *(baseline + index * slope * (steps + self.baseline_span) for slope in self._slopes(targets, level)),
            *(baseline * (1 + change) for change in self._relative_changes(targets)),
        ]
        # Rivals count less in phases with next to no flow, where the unit is tiny.
        rivals = (np.array(forecasts) - baseline) / unit * np.minimum(2 * error_factor, 1)
        rivals = np.nan_to_num(rivals).clip(-LARGEST_RIVAL, LARGEST_RIVAL)

        # An effect in proportion to the baseline is about this many units. The bound protects very smooth series.
        leverage = np.abs(baseline) / (np.abs(baseline) + LARGEST_LEVERAGE * unit) * LARGEST_LEVERAGE
        regressors = self._regressor_departures(targets)
        proportional = [leverage * np.sign(baseline), *(leverage * departure for departure in regressors)]

        relative_noise = targets.at_origin(self.unit) / (targets.at_origin(self.size) + TINY)
        noisiness = np.log(relative_noise.clip(0.003, 3)) / 2 + 1
        known_at_target = [table[series, origins + steps] for table in self.known]
        return FeatureRows(
            baseline=baseline,
            unit=unit,
            rivals=np.vstack([rivals, *proportional]).T,
            traits=np.column_stack([noisiness, targets.at_origin(self.autocorrelation)]),
            for_trees=np.column_stack([steps, index, level / unit, *regressors, *known_at_target]),
        )

    def _same_phase_forecasts(self, targets: _Targets, baseline: Floats, error_factor: Floats) -> list[Floats]:
        """Forecasts from earlier values at the target's phase of each cycle, and from the last error there."""
        forecasts = []
        for cycle in self.axis.cycles:
            periods = np.array(
                [same_phase(targets.origins, targets.steps, cycle, back) for back in range(SAME_PHASE_CYCLES)]
            )
            earlier = np.where(periods >= 0, self.values[targets.series, periods.clip(0)], baseline)
            last_error = np.where(periods[0] >= 0, self.errors[targets.series, periods[0].clip(0)], 0)
            forecasts += [earlier[0], earlier[1], _median(earlier[:3]), _median(earlier)]
            forecasts.append(baseline + error_factor * last_error)
        return forecasts

    def _recent_errors(self, targets: _Targets) -> list[Floats]:
        """Returns the baseline's last two errors, and the medians of its last three and of more."""
        periods = (targets.origins - np.arange(RECENT_ERRORS)[:, None]).clip(0)
        errors = self.errors[targets.series, periods]
        return [errors[0], errors[1], _median(errors[:3]), _median(errors)]

    def _slopes(self, targets: _Targets, level: Floats) -> list[Floats]:
        """Returns the level's change for each period, over about one cycle and over four."""
        slopes = []
        for back in (self.anchor_width, 4 * self.anchor_width):
            earlier = self.baseline.level[targets.series, (targets.origins - back).clip(0)]
            slopes.append((level - earlier) / back)
        return slopes

    def _relative_changes(self, targets: _Targets) -> list[Floats]:
        """Returns changes that the series might follow: its relatives' recent ones, and those of earlier years."""
        usual = targets.at_origin(self.relatives_level)
        changes = [_relative_difference(targets.at_origin(level), usual) for level in self.relatives_rival_levels]
        for pattern in self.yearly:
            changes += self._changes_in_earlier_years(targets, pattern)
        return changes

    def _changes_in_earlier_years(self, targets: _Targets, pattern: _YearlyPattern) -> list[Floats]:
        """Returns how a table went on from the origin's date to the target's, averaged over earlier years."""
        series, origins, steps = targets
        starts = np.array([origins - years * self.axis.year for years in EARLIER_YEARS])
        # The pattern's means are centred, so they must end well before the origin, or they would see past it.
        usable = (starts >= self.shortest_cycle) & (starts + steps < origins - 3 * self.shortest_cycle)
        start = (series, starts.clip(0))
        end = (series, (starts + steps).clip(0, self.values.shape[1] - 1))
        changes = [
            _relative_difference(pattern.near_mean[end], pattern.near_mean[start]),
            _relative_difference(pattern.wide_mean[end], pattern.wide_mean[start]),
            _relative_difference(pattern.near_mean[end], pattern.wide_mean[end]),
            pattern.oddity[end],
        ]
        # The half shrinks the mean of few years towards no change.
        return [(change * usable).sum(axis=0) / (usable.sum(axis=0) + 0.5) for change in changes]

    def _regressor_departures(self, targets: _Targets) -> list[Floats]:
        """Returns each regressor less its recent mean.

        A known one is taken at the target. Any other is taken at the origin, and at some lags before the target, where
        it is zero if the origin does not know it yet.
        """
        series, origins, steps = targets
        departures = []
        for table, mean in zip(self.known, self.known_means, strict=True):
            departures.append(table[series, origins + steps] - targets.at_origin(mean))
        lags = sorted({*range(1, REGRESSOR_LAGS + 1), self.axis.horizon, self.shortest_cycle, 2 * self.shortest_cycle})
        for table, mean in zip(self.past, self.past_means, strict=True):
            recent_mean = targets.at_origin(mean)
            departures.append(targets.at_origin(table) - recent_mean)
            for lag in lags:
                periods = (origins + steps - lag).clip(0, origins)
                is_known = lag >= steps
                departures.append((table[series, periods] - recent_mean) * is_known)
        return departures


def _relative_difference(value: Floats, reference: Floats) -> Floats:
    """Returns about value / reference − 1, but always within ±2."""
    return 2 * (value - reference) / (np.abs(value) + np.abs(reference) + TINY)


def _median(table: Floats) -> Floats:
    """Returns the median of each column of a table with a small, odd number of rows.

    It is a bubble sort that stops at the middle. NumPy's own median takes many times as long on such a table.
    """
    rows = list(table)
    middle = len(rows) // 2
    for settled in range(middle + 1):
        for position in range(len(rows) - 1 - settled):
            smaller = np.minimum(rows[position], rows[position + 1])
            rows[position + 1] = np.maximum(rows[position], rows[position + 1])
            rows[position] = smaller
    return np.asarray(rows[middle])
