"""Takes the effects out of a history, and puts them back into a forecast."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import Table
from flowrec.calendar import Calendar
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.prepare.effects.filters import cycle_of, moving_mean
from flowrec.tasks.prepare.effects.holidays import holiday_effects
from flowrec.tasks.prepare.effects.regressors import regressor_effects, switched_off
from flowrec.tasks.prepare.holidays import holiday_counts
from flowrec.tasks.prepare.idle import idle
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.relatives import swings_negative, volumes
from flowrec.tasks.prepare.tables import derived, last_periods, mapped, tabulated


@dataclass(frozen=True)
class Effects:
    """Series × period. Effects add to log(y + shift), or to y / shift for a series that swings negative."""

    holidays: Floats
    regressors: Floats
    off: Mask
    shift: Floats  # one for each series
    signed: Mask  # one for each series

    def moved(self, values: Floats, by: Floats) -> Floats:
        shift = self.shift[:, None]
        scaled = np.maximum((values + shift) * np.exp(by) - shift, np.minimum(values, 0))
        return np.where(by == 0, values, np.where(self.signed[:, None], values + shift * by, scaled))


@dataclass(frozen=True)
class Adjusted:
    values: Table  # the history as it would have been on ordinary days
    holidays: Table  # their effect, through the horizon
    regressors: Table
    ahead: Effects  # over the horizon


def adjust(
    panel: Panel, calendar: Calendar, periods: Ints, season: int, holidays: list[Holiday], regressors: dict[str, Table]
) -> Adjusted:
    """`periods` run on through the horizon."""
    structure, values, count = panel.structure, panel.values, panel.values.shape[1]
    cycle, marks = cycle_of(calendar, season, count), holiday_counts(holidays, calendar, periods) > 0
    none = derived((len(values), len(periods)), lambda rows: np.zeros((len(rows), len(periods))))
    off, driven, marking = mapped(lambda own: own > 0, none), none, None
    if regressors:
        off, regressors = switched_off(structure, values, panel.filled, regressors)
    whole, resting, known, volume, shift, signed = tabulated(
        partial(_prepared, season, cycle, marks), values, panel.filled, off
    )
    logs = mapped(_logs, whole, shift, signed)
    if regressors:
        driven = regressor_effects(structure, logs, known, off, volume, regressors, cycle)
    logs = mapped(lambda own, driven: own - driven[:, :count], logs, driven)
    if marks.any() and volume.any() and count > 2:
        marking = holiday_effects(logs, known, volume, holidays, calendar, periods, cycle)

    def adjusted(values: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        own, rests, shut, marked = whole[rows], resting[rows], off[rows], none[rows]
        if marking:
            marked = marking(logs[rows], known[rows])
            marked = np.where(np.abs(marked) < 1e-9, 0, marked.clip(-6, 6)) * (np.ptp(own, axis=1) > 0)[:, None]
        # What has stopped stays so, whatever the day or the price.
        last = count - 1 - (~shut[:, :count])[:, ::-1].argmax(axis=1)
        still = np.hstack([rests, rests[np.arange(len(rows)), last, None].repeat(len(periods) - count, axis=1)])
        effects = Effects(
            np.where(still, 0.0, marked), np.where(still, 0.0, driven[rows]), shut, shift[rows], signed[rows]
        )
        ordinary = np.where(rests, 0, _undone(effects, own, cycle))
        return np.where(np.isnan(values), np.nan, ordinary), effects.holidays, effects.regressors

    ordinary, marked, driven = tabulated(adjusted, values, np.arange(len(values)))
    ahead = (last_periods(one, len(periods) - count) for one in (marked, driven, off))
    return Adjusted(ordinary, marked, driven, Effects(next(ahead), next(ahead), next(ahead), shift, signed))


def _prepared(season: int, cycle: int, marks: Mask, values: Floats, filled: Mask, off: Mask) -> tuple[Any, ...]:
    """The series with their usual flow where they had none, when they rested, what is known; volume, shift and sign."""
    count, volume = values.shape[1], volumes(values)
    resting = idle(values, max(season, cycle), (off | marks)[:, :count]) & ~off[:, :count]
    active = ~np.isnan(values) & ~off[:, :count] & ~resting
    whole = values.copy()
    if len(rows := np.flatnonzero(~active.all(axis=1))):
        whole[rows] = np.where(active[rows], values[rows], _usual(values[rows], active[rows], cycle))
    # Counts of a few units would swing wildly in a plain logarithm.
    signed, unit = swings_negative(whole), np.where(values > 0, values, np.inf).min(axis=1)
    shift = np.where((whole <= 0).any(axis=1) & np.isfinite(unit), unit, 0) + 0.05 * volume
    return whole, resting, active & ~filled, volume, np.where(signed, volume, shift) + (volume == 0), signed


def _logs(whole: Floats, shift: Floats, signed: Mask) -> Floats:
    logs = np.log(whole.clip(0) + shift[:, None])
    logs[signed] = whole[signed] / shift[signed, None]
    return np.asarray(logs)


def _undone(effects: Effects, whole: Floats, cycle: int) -> Floats:
    count = whole.shape[1]
    marked, driven, off = effects.holidays[:, :count], effects.regressors[:, :count], effects.off[:, :count]
    found = effects.moved(whole, -(marked + driven))
    # Where little is left, undoing the effect would mostly blow up noise.
    trust = np.minimum(2 * np.exp(np.minimum(marked, 0) + np.minimum(driven + 1, 0)), 1) ** 2 * ~off
    if len(rows := np.flatnonzero((trust < 1).any(axis=1))):
        found[rows] = trust[rows] * found[rows] + (1 - trust[rows]) * _usual(found[rows], trust[rows] == 1, cycle)
    return found


def _usual(values: Floats, counted: Mask, cycle: int) -> Floats:
    """The mean of the nearest counted values at the same phase, or else of all."""
    given = np.where(counted, values, 0.0)
    usual = np.repeat(
        given.sum(axis=1, keepdims=True) / np.maximum(counted.sum(axis=1, keepdims=True), 1), values.shape[1], 1
    )
    for width in (25, 5):
        share = moving_mean(counted.astype(float), width, cycle)
        usual = np.where(share > 1e-6, moving_mean(given, width, cycle) / np.maximum(share, 1e-6), usual)
    return np.where((given < 0).any(axis=1, keepdims=True), usual, usual.clip(0))
