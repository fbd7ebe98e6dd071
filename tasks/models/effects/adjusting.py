"""Takes the effects out of a history, and puts them back into a forecast."""

from dataclasses import dataclass

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.calendar import Calendar
from flowrec.structure import Structure
from tasks.config.holidays import Holiday
from tasks.history.holidays import holiday_counts
from tasks.history.idle import idle
from tasks.history.relatives import swings_negative, volumes
from tasks.models.effects.filters import cycle_of, moving_mean
from tasks.models.effects.holidays import holiday_effects
from tasks.models.effects.regressors import regressor_effects, switched_off


@dataclass(frozen=True)
class Effects:
    """Series × period. Effects add to log(y + shift), or to y / shift for a series that swings negative."""

    holidays: Floats
    regressors: Floats
    off: Mask
    shift: Floats  # one for each series
    signed: Mask  # one for each series

    def during(self, periods: slice) -> "Effects":
        return Effects(
            self.holidays[:, periods], self.regressors[:, periods], self.off[:, periods], self.shift, self.signed
        )

    def moved(self, values: Floats, by: Floats) -> Floats:
        shift = self.shift[:, None]
        scaled = np.maximum((values + shift) * np.exp(by) - shift, np.minimum(values, 0))
        return np.where(by == 0, values, np.where(self.signed[:, None], values + shift * by, scaled))


def adjust(
    structure: Structure,
    values: Floats,
    filled: Mask,
    calendar: Calendar,
    periods: Ints,
    season: int,
    holidays: list[Holiday],
    regressors: dict[str, Floats],
) -> tuple[Floats, Effects]:
    """The history as it would have been on ordinary days, and the effects over all `periods`, the horizon included."""
    count, volume = values.shape[1], volumes(values)
    cycle, known = cycle_of(calendar, season, count), ~np.isnan(values) & ~filled
    none: Floats = np.zeros((len(values), len(periods)))
    off, regressors = switched_off(structure, np.where(filled, 0, values), regressors) if regressors else (none > 0, {})
    marks = holiday_counts(holidays, calendar, periods) > 0
    resting = idle(values, max(season, cycle), (off | marks)[:, :count]) & ~off[:, :count]
    active = ~np.isnan(values) & ~off[:, :count] & ~resting
    known &= active
    whole = np.where(active, values, _usual(values, active, cycle))

    # Counts of a few units would swing wildly in a plain logarithm.
    signed, unit = swings_negative(whole), np.where(values > 0, values, np.inf).min(axis=1)
    shift = np.where((whole <= 0).any(axis=1) & np.isfinite(unit), unit, 0) + 0.05 * volume
    shift = np.where(signed, volume, shift) + (volume == 0)
    logs = np.where(signed[:, None], whole / shift[:, None], np.log(whole.clip(0) + shift[:, None]))
    driven = regressor_effects(structure, logs, known, off, volume, regressors, cycle) if regressors else none
    marked = none
    if marks.any() and volume.any() and count > 2:
        marked = holiday_effects(logs - driven[:, :count], known, volume, holidays, calendar, periods, cycle)
        marked = np.where(np.abs(marked) < 1e-9, 0, marked.clip(-6, 6)) * (np.ptp(whole, axis=1) > 0)[:, None]
    # What has stopped stays so, whatever the day or the price.
    last = count - 1 - (~off[:, :count])[:, ::-1].argmax(axis=1)
    stopped = resting[np.arange(len(values)), last, None].repeat(len(periods) - count, axis=1)
    marked, driven = (np.where(np.hstack([resting, stopped]), 0.0, one) for one in (marked, driven))
    effects = Effects(marked, driven, off, shift, signed)
    adjusted = effects.moved(whole, -(marked + driven)[:, :count])
    # Where little is left, undoing the effect would mostly blow up noise.
    left = np.exp(np.minimum(marked, 0) + np.minimum(driven + 1, 0))[:, :count]
    trust = np.minimum(2 * left, 1) ** 2 * ~off[:, :count]
    if (trust < 1).any():
        adjusted = trust * adjusted + (1 - trust) * _usual(adjusted, trust == 1, cycle)
    adjusted[resting] = 0
    return np.where(np.isnan(values), np.nan, adjusted), effects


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
