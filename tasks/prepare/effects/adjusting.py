"""Takes the effects of holidays and regressors out of a history, and puts them back into a forecast.

Effects add to a series' *logarithm*, log(y + shift). A *signed* series is one that swings negative. It has no
logarithm, so y / shift takes that place, and its effects add to its values instead of multiplying them.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import Table
from flowrec.calendar import Calendar
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.prepare.averages import mean_volumes, swings_negative
from flowrec.tasks.prepare.effects.filters import cycle_of, moving_mean
from flowrec.tasks.prepare.effects.holidays import HolidayModel, fit_holidays
from flowrec.tasks.prepare.effects.regressors import MAX_EFFECT, regressor_effects
from flowrec.tasks.prepare.effects.switches import find_switches
from flowrec.tasks.prepare.holidays import holiday_counts
from flowrec.tasks.prepare.idle import idle_periods
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.tables import computed_table, last_periods, map_rows, tabulate_rows

MIN_HOLIDAY_PERIODS = 3  # a shorter history gets no effects of holidays
MIN_EFFECT = 1e-9  # a smaller effect of holidays is only rounding, and becomes zero
SHIFT_SHARE = 0.05  # of a series' volume, which its shift always includes

# Where an effect leaves little of the flow, undoing it would mostly blow up noise. So an adjusted value is fully
# trusted only while the effects leave this share, and below that it is blended with the usual value.
TRUSTED_FACTOR = 0.5
TRUSTED_REGRESSOR_DROP = 1  # so much of the regressors' effect on the logarithm does not count against the trust

USUAL_CYCLES = (25, 5)  # a usual value is a mean over so many cycles; the last that holds any value is taken
MIN_COVERAGE = 1e-6  # a moving mean of a mask that is no larger is only rounding


@dataclass(frozen=True)
class Effects:
    """The effects on the logarithms of some series, and what is needed to apply them."""

    holidays: Floats  # (series, periods)
    regressors: Floats  # (series, periods)
    off: Mask  # (series, periods): where a regressor switches the series off
    shift: Floats  # (series,)
    signed: Mask  # (series,)

    def add_to(self, values: Floats, by: Floats) -> Floats:
        """Returns the values with `by` added to their logarithms. Both have the shape `(series, periods)`.

        Unless its series is signed, a value does not fall below zero, nor a negative one any further.
        """
        shift = self.shift[:, None]
        multiplied = np.maximum((values + shift) * np.exp(by) - shift, np.minimum(values, 0))
        return np.where(by == 0, values, np.where(self.signed[:, None], values + shift * by, multiplied))


@dataclass(frozen=True)
class Adjusted:
    """A panel's history without the effects, and the effects themselves."""

    values: Table  # (series, periods): the history as it would have been on ordinary days
    holidays: Table  # (series, all periods): their effect on the logarithms
    regressors: Table  # likewise
    ahead: Effects  # over the horizon alone


class _Completed(NamedTuple):
    """Series that are ready to have their logarithms taken. The tables have the shape `(series, periods)`."""

    values: Table  # with the usual value wherever a series had not started, was idle or was switched off
    idle: Table
    usable: Table
    volume: Floats  # (series,)
    shift: Floats  # (series,)
    signed: Mask  # (series,)


def adjust(
    panel: Panel, calendar: Calendar, periods: Ints, season: int, holidays: list[Holiday], regressors: dict[str, Table]
) -> Adjusted:
    """Estimates the effects on every series of a panel, and takes them out of its history.

    The regressors' effects are estimated first, and those of the holidays from what is left. `periods` and the known
    `regressors` run from the history's start through the horizon.
    """
    series_count, past_count = panel.values.shape
    cycle = cycle_of(calendar, season, past_count)
    is_holiday = holiday_counts(holidays, calendar, periods) > 0
    no_effects = computed_table((series_count, len(periods)), lambda rows: np.zeros((len(rows), len(periods))))

    if regressors:
        off, regressors = find_switches(panel.structure, panel.values, panel.filled, regressors)
    else:
        off = map_rows(lambda block: block != 0, no_effects)
    completed = _Completed(
        *tabulate_rows(partial(_complete, season, cycle, is_holiday), panel.values, panel.filled, off)
    )
    logs = map_rows(_logarithms, completed.values, completed.shift, completed.signed)

    of_regressors = no_effects
    if regressors:
        of_regressors = regressor_effects(
            panel.structure, logs, completed.usable, off, completed.volume, regressors, cycle
        )
    logs = map_rows(lambda block, effects: block - effects[:, :past_count], logs, of_regressors)

    holiday_model = None
    if is_holiday.any() and completed.volume.any() and past_count >= MIN_HOLIDAY_PERIODS:
        holiday_model = fit_holidays(logs, completed.usable, completed.volume, holidays, calendar, periods, cycle)

    adjust_rows = _Estimates(completed, off, of_regressors, logs, holiday_model, cycle).adjust_rows
    values, of_holidays, of_regressors = tabulate_rows(adjust_rows, panel.values, np.arange(series_count))
    horizon = len(periods) - past_count
    ahead = Effects(
        holidays=last_periods(of_holidays, horizon),
        regressors=last_periods(of_regressors, horizon),
        off=last_periods(off, horizon),
        shift=completed.shift,
        signed=completed.signed,
    )
    return Adjusted(values, of_holidays, of_regressors, ahead)


def _complete(season: int, cycle: int, is_holiday: Mask, values: Floats, filled: Mask, off: Mask) -> _Completed:
    """Prepares a block of series for their logarithms. `is_holiday` and `off` run on through the horizon."""
    past_count = values.shape[1]
    was_off = off[:, :past_count]
    is_idle = idle_periods(values, max(season, cycle), excused=was_off | is_holiday[:past_count]) & ~was_off
    active = ~np.isnan(values) & ~was_off & ~is_idle
    completed = values.copy()
    rows = np.flatnonzero(~active.all(axis=1))
    if len(rows):
        completed[rows] = np.where(active[rows], values[rows], _usual_values(values[rows], active[rows], cycle))

    # Counts of a few units would swing wildly in a plain logarithm, so a series with zeros is shifted by its unit.
    volume = mean_volumes(values)
    signed = swings_negative(completed)
    unit = np.where(values > 0, values, np.inf).min(axis=1)
    needs_unit = (completed <= 0).any(axis=1) & np.isfinite(unit)
    shift = np.where(signed, volume, np.where(needs_unit, unit, 0) + SHIFT_SHARE * volume)
    shift[volume == 0] += 1
    return _Completed(completed, is_idle, active & ~filled, volume, shift, signed)


def _logarithms(values: Floats, shift: Floats, signed: Mask) -> Floats:
    logs = np.log(values.clip(0) + shift[:, None])
    logs[signed] = values[signed] / shift[signed, None]
    return np.asarray(logs)


@dataclass(frozen=True)
class _Estimates:
    """All that has been estimated for a panel, from which any of its rows can be adjusted."""

    completed: _Completed
    off: Table
    regressor_effects: Table
    logs: Table  # without the regressors' effects
    holiday_model: HolidayModel | None
    cycle: int

    def adjust_rows(self, values: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """Takes these rows' values in the panel. Returns them adjusted, and the effects of holidays and regressors."""
        completed = self.completed.values[rows]
        is_idle = self.completed.idle[rows]
        off = self.off[rows]
        # What has stopped stays so, whatever the day or the price.
        stopped = _idle_through_horizon(is_idle, off)
        effects = Effects(
            holidays=np.where(stopped, 0.0, self._holiday_effects(rows, completed)),
            regressors=np.where(stopped, 0.0, self.regressor_effects[rows]),
            off=off,
            shift=self.completed.shift[rows],
            signed=self.completed.signed[rows],
        )
        ordinary = np.where(is_idle, 0, _without_effects(completed, effects, self.cycle))
        return np.where(np.isnan(values), np.nan, ordinary), effects.holidays, effects.regressors

    def _holiday_effects(self, rows: Ints, completed: Floats) -> Floats:
        """Returns the effects of holidays `(rows, all periods)`. A constant series has none."""
        if self.holiday_model is None:
            return np.zeros((len(rows), self.off.shape[1]))
        effects = self.holiday_model.effects(self.logs[rows], self.completed.usable[rows])
        varies = np.ptp(completed, axis=1) > 0
        return np.where(np.abs(effects) < MIN_EFFECT, 0, effects.clip(-MAX_EFFECT, MAX_EFFECT)) * varies[:, None]


def _idle_through_horizon(is_idle: Mask, off: Mask) -> Mask:
    """Extends `is_idle` to all periods. A series stays as it was in its last period that was not switched off."""
    series_count, past_count = is_idle.shape
    horizon = off.shape[1] - past_count
    last_on = past_count - 1 - (~off[:, :past_count])[:, ::-1].argmax(axis=1)
    idle_at_end = is_idle[np.arange(series_count), last_on]
    return np.hstack([is_idle, idle_at_end[:, None].repeat(horizon, axis=1)])


def _without_effects(values: Floats, effects: Effects, cycle: int) -> Floats:
    """Undoes the effects on `(series, periods)`. Where they left little or nothing, the usual value takes over."""
    past_count = values.shape[1]
    of_holidays = effects.holidays[:, :past_count]
    of_regressors = effects.regressors[:, :past_count]
    ordinary = effects.add_to(values, -(of_holidays + of_regressors))

    drop = np.minimum(of_holidays, 0) + np.minimum(of_regressors + TRUSTED_REGRESSOR_DROP, 0)
    trust = np.minimum(np.exp(drop) / TRUSTED_FACTOR, 1) ** 2 * ~effects.off[:, :past_count]
    rows = np.flatnonzero((trust < 1).any(axis=1))
    if len(rows):
        usual = _usual_values(ordinary[rows], trust[rows] == 1, cycle)
        ordinary[rows] = trust[rows] * ordinary[rows] + (1 - trust[rows]) * usual
    return ordinary


def _usual_values(values: Floats, counted: Mask, cycle: int) -> Floats:
    """Returns for each of `(series, periods)` the mean of the nearest counted values at the same phase.

    Where none is near, it is the mean of all the series' counted values.
    """
    counted_values = np.where(counted, values, 0.0)
    means = counted_values.sum(axis=1, keepdims=True) / np.maximum(counted.sum(axis=1, keepdims=True), 1)
    usual = np.repeat(means, values.shape[1], axis=1)
    for cycles in USUAL_CYCLES:
        coverage = moving_mean(counted.astype(float), cycles, stride=cycle)
        nearby_means = moving_mean(counted_values, cycles, stride=cycle) / np.maximum(coverage, MIN_COVERAGE)
        usual = np.where(coverage > MIN_COVERAGE, nearby_means, usual)
    # Rounding in the moving means must not make a nonnegative series negative.
    has_negative = (counted_values < 0).any(axis=1, keepdims=True)
    return np.where(has_negative, usual, usual.clip(0))
