"""What the models of the coarser frequencies are fitted on, and how their forecasts are laid over the steps.

These models forecast a rate: a coarser period's flow for each ordinary step in it. So neither the length of a month,
nor its number of Sundays, nor a holiday has to be learnt from the few periods that there are. A series' profile then
says how much flow a rate of 1 stands for at each step of the horizon.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.blocks import Table, rowwise
from flowrec.calendar import DAY
from flowrec.frequencies import CoarserFrequency
from flowrec.tasks.config import defaults
from flowrec.tasks.config.schema import Config
from flowrec.tasks.forecast.families.family import ModelSpec
from flowrec.tasks.prepare.effects.filters import week_length
from flowrec.tasks.prepare.tables import map_rows, tabulate_rows

FEWEST_PERIODS = 4  # A series with fewer complete coarser periods gets no forecast at that frequency.
PROFILE_CYCLES = 8  # A series' profile is taken from this many last cycles.
DAYS_IN_52_WEEKS = 364
# Coarser periods differ in length, as months do. These factors leave room for short and for long ones.
SHORT_PERIOD_MARGIN = 1.1
LONG_PERIOD_MARGIN = 1.2


def coarser_specs(config: Config, coarser: CoarserFrequency) -> list[ModelSpec]:
    """Lists the models whose mean is the forecast at this frequency."""
    season = _season(config, coarser)
    horizon = math.ceil(SHORT_PERIOD_MARGIN * config.horizon / coarser.steps_per_period) + 1
    return [
        ModelSpec(f"{kind} for {coarser.name}", kind, arguments, "statistical", season, horizon, config.seed)
        for kind, arguments in defaults.coarser_models(season).items()
    ]


def _season(config: Config, coarser: CoarserFrequency) -> int:
    """Counts the coarser periods in their natural cycle, or returns 1 if they do not fit it evenly."""
    calendar = coarser.calendar
    cycles_by_unit = {
        "second": DAY,
        "day": DAYS_IN_52_WEEKS if calendar.step > 1 else 7,
        "month": 12,
        "step": config.season * coarser.fine.step,
    }
    season, remainder = divmod(cycles_by_unit[calendar.unit], calendar.step)
    return 1 if remainder else max(season, 1)


@dataclass(frozen=True)
class Rates:
    """A cutoff's series at one coarser frequency."""

    values: Table  # Of shape (series, complete coarser periods). A series that is not `long_enough` is all zero.
    profile: Floats  # Of shape (series, steps): the flow that a rate of 1 stands for.
    long_enough: Mask


def coarser_rates(config: Config, coarser: CoarserFrequency, cutoff: int, history: Table) -> Rates:
    """Turns a history without the effects of holidays and regressors into rates."""
    rates, profile = tabulate_rows(partial(_rates_and_profile, config, coarser, cutoff), history)
    long_enough = rowwise(lambda block: (~np.isnan(block)).sum(axis=1) >= FEWEST_PERIODS, rates)
    if long_enough.any():
        rates = map_rows(lambda block, keep: np.where(keep[:, None], block, 0), rates, long_enough)
    return Rates(rates, profile[:], long_enough)


def _rates_and_profile(
    config: Config, coarser: CoarserFrequency, cutoff: int, history: Floats
) -> tuple[Floats, Floats]:
    """Computes both tables for a block of series, whose history is of shape (series, steps so far)."""
    history_length = history.shape[1]
    week = week_length(coarser.fine)
    cycle = max(config.season, week if week <= coarser.steps_per_period else 1)

    # This axis of steps starts one before the history, and runs on until the horizon's last coarser period has ended.
    steps = np.arange(
        cutoff - history_length, cutoff + config.horizon + int(LONG_PERIOD_MARGIN * coarser.steps_per_period) + 3
    )
    horizon = slice(history_length + 1, history_length + 1 + config.horizon)
    period_of_step = coarser.periods_of(steps)
    period_of_step -= period_of_step[0]

    # A period's weight is the flow that a rate of 1 gives it: the sum of the seasonal index over its steps.
    phase_counts = np.zeros((period_of_step[-1] + 1, cycle))
    np.add.at(phase_counts, (period_of_step, steps % cycle), 1)
    index = np.roll(_seasonal_index(history, cycle), cutoff + 1, axis=1)
    period_weights = index @ phase_counts.T
    profile = index[:, steps[horizon] % cycle]

    if coarser.steps_per_period < cycle:
        # The coarser model has a season of its own, so the index only divides each period among its steps.
        period_lengths = phase_counts.sum(axis=1)
        mean_index = period_weights[:, period_of_step[horizon]] / period_lengths[period_of_step[horizon]]
        profile = np.divide(profile, mean_index, out=np.ones_like(profile), where=mean_index > 0)
        period_weights = np.broadcast_to(period_lengths, period_weights.shape)

    # Period 0 began before the history did, and the one that holds the horizon's first step has not ended.
    unfinished = period_of_step[horizon.start]
    complete = np.arange(1, unfinished)
    if not len(complete):
        return history[:, :0], profile
    boundaries = np.searchsorted(period_of_step[1:], np.append(complete, unfinished))
    totals = np.add.reduceat(history[:, : boundaries[-1]], boundaries[:-1], axis=1)
    return totals / np.maximum(period_weights[:, complete], 1e-9), profile


def _seasonal_index(history: Floats, cycle: int) -> Floats:
    """Returns the usual flow at each phase as a share of the mean, of shape (series, phases).

    The first phase is that of the step after the cutoff.
    """
    cycle_count = min(history.shape[1] // cycle, PROFILE_CYCLES)
    recent = np.abs(history[:, history.shape[1] - cycle_count * cycle :])
    cycles = recent.reshape(len(history), cycle_count, cycle)
    incomplete = np.isnan(cycles).any(axis=2, keepdims=True)
    phase_sums = np.where(incomplete, 0, cycles).sum(axis=1)
    mean = phase_sums.mean(axis=1, keepdims=True)
    return np.divide(phase_sums, mean, out=np.ones_like(phase_sums), where=mean > 0)
