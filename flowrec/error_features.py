"""What is known at a cutoff about how large each series' errors will be.

The mean absolute error of a series at a step is modelled as its typical residual times exp(θ · x). The features x are:

0. a constant 1;
1. `height`: the logarithm of the forecast, relative to the series' size;
2. the logarithm of the step, counted from 1;
3. `noise`: the logarithm of the typical residual, relative to the series' size, and centred on its median;
4. `height` · `noise` / 2;
5. `rank`: the series' rank by level, from −0.5 to 0.5;
6. `track_record`: the logarithm of its errors in the backtest windows, relative to those that were expected.

`calibration` fits θ.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from flowrec.arrays import TINY, Floats, Ints
from flowrec.blocks import rowwise

# The quantiles of the level at which one class of size ends and the next begins.
CLASS_BOUNDARIES = (0.3, 0.6, 0.8, 0.9, 0.97)
# In a recent mean, a value's weight falls by a factor of e over two seasons, or over this many periods if that is more.
MIN_MEMORY = 20
# A series with this many residuals is judged by them alone. With fewer it is partly taken to be like the others, among
# which the typical residual is taken to grow with this power of the level.
ENOUGH_RESIDUALS = 5
RESIDUAL_EXPONENT = 0.75
NEGLIGIBLE_RESIDUAL = 1e-9  # a typical residual below this share of the level is rounding error
# These keep the logarithms in the features finite and moderate. All are shares of the series' size.
HEIGHT_OFFSET = 0.02
MAX_HEIGHT = 20
MIN_NOISE = 1e-3
# A track record starts with this much evidence that the errors are as large as expected.
PRIOR_EVIDENCE = 4


@dataclass(frozen=True)
class Regressors:
    """The parts that the features x are made of. Apart from `height`, the arrays are `(series,)`.

    The whole design matrix would have a row for every series and step, so only a sample of it is ever laid out.
    """

    unit: Floats  # the typical residual, or zero for a series that never errs
    height: Floats  # (series, steps)
    noise: Floats
    rank: Floats
    track_record: Floats

    def design_matrix(self, rows: Ints, steps: Ints) -> Floats:
        """Returns x for each of these cells, `(cells, features)`."""
        height = self.height[rows, steps]
        noise = self.noise[rows]
        features = [
            np.ones(len(rows)),
            height,
            np.log(steps + 1.0),
            noise,
            height * noise / 2,
            self.rank[rows],
            self.track_record[rows],
        ]
        return np.column_stack(features)

    def expected_errors(self, theta: Floats) -> Floats:
        """Returns exp(θ · x), `(series, steps)`: the mean absolute errors, in each series' `unit`."""
        constant, per_height, per_step, per_noise, per_product, per_rank, per_record = theta
        height_slope = per_height + per_product / 2 * self.noise
        by_series = constant + per_noise * self.noise + per_rank * self.rank + per_record * self.track_record
        by_step = per_step * np.log(np.arange(1.0, self.height.shape[1] + 1))
        return np.asarray(np.exp(height_slope[:, None] * self.height + by_series[:, None] + by_step))

    def with_track_record(self, observed: Floats, expected: Floats) -> "Regressors":
        """Sets the track record from each series' observed and expected errors, both weighted by their evidence."""
        return replace(self, track_record=np.log((observed + PRIOR_EVIDENCE) / (expected + PRIOR_EVIDENCE)))


@dataclass(frozen=True)
class ErrorFeatures:
    """The error features of each series at a cutoff."""

    point: Floats  # (series, steps): the forecast
    typical: Floats  # (series,): the recent mean absolute residual
    level: Floats  # (series,): the recent mean absolute value

    @classmethod
    def of(cls, point: Floats, residuals: Floats, history: Floats, season: int) -> "ErrorFeatures":
        """Summarises the residuals and the history. Both are `(series, periods)`, end at the cutoff and may hold NaN.

        A series with few residuals is taken to err like others of its level, or by as much as its history varies if
        that is more.
        """
        memory = max(2 * season, MIN_MEMORY)
        summary = rowwise(partial(_summarise, memory), residuals, history)
        mean_residual, residual_count, level, variation = summary.T
        without_history = np.isnan(history).all(axis=1)
        level = np.where(without_history, np.abs(point).mean(axis=1), level)

        well_known = (residual_count >= ENOUGH_RESIDUALS) & (level > 0)
        usual_for_level = np.zeros(len(level))
        if well_known.any():
            usual_ratio = np.median(mean_residual[well_known] / level[well_known] ** RESIDUAL_EXPONENT)
            usual_for_level = usual_ratio * level**RESIDUAL_EXPONENT
        trust = np.minimum(residual_count / ENOUGH_RESIDUALS, 1)
        typical = trust * mean_residual + (1 - trust) * np.maximum(usual_for_level, variation)
        return cls(point, typical, level)

    @cached_property
    def regressors(self) -> Regressors:
        """The regressors, with no track record yet. A series' size is its level plus its typical residual."""
        unit = np.where(self.typical > NEGLIGIBLE_RESIDUAL * self.level, self.typical, 0.0)
        size = self.level + unit + TINY
        height = np.log((np.abs(self.point) / size[:, None] + HEIGHT_OFFSET).clip(0, MAX_HEIGHT))
        noise = np.log(((unit + TINY) / size).clip(MIN_NOISE))
        if unit.any():
            noise = noise - np.median(noise[unit > 0])
        rank = pd.Series(self.level).rank().to_numpy() / len(size) - 0.5
        return Regressors(unit, height, noise, rank, track_record=np.zeros(len(size)))

    @property
    def classes(self) -> Ints:
        """Each series' class of size, `(series,)`, counted from the smallest."""
        return np.searchsorted(np.quantile(self.level, CLASS_BOUNDARIES), self.level)


def _summarise(memory: int, residuals: Floats, history: Floats) -> Floats:
    """Returns four columns: the mean absolute residual, the count of residuals, the level and the variation.

    The variation is the history's mean absolute distance from its mean.
    """
    mean_residual = _recent_mean(np.abs(residuals), memory)
    residual_count = (~np.isnan(residuals)).sum(axis=1)
    level = _recent_mean(np.abs(history), memory)
    deviations = np.abs(history - _recent_mean(history, memory)[:, None])
    return np.column_stack([mean_residual, residual_count, level, _recent_mean(deviations, memory)])


def _recent_mean(table: Floats, memory: int) -> Floats:
    """Returns each row's exponentially weighted mean, or zero if it is empty. Gaps do not add to a value's age."""
    known = ~np.isnan(table)
    if known.all():
        weights = np.exp(np.arange(-table.shape[1], 0) / memory)
        return table @ weights / max(weights.sum(), TINY)
    age = known[:, ::-1].cumsum(axis=1)[:, ::-1]
    weights = known * np.exp(-age / memory)
    return (np.nan_to_num(table) * weights).sum(axis=1) / weights.sum(axis=1).clip(TINY)
