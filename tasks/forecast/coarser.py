"""What the models of the coarser frequencies are fitted on, and how their forecasts are laid over the steps.

They forecast a period's flow for each step in it, on ordinary days. So neither the length of a month, nor its number
of Sundays, nor a holiday has to be learnt from the few periods that there are.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from flowrec.arrays import Floats
from flowrec.blocks import Table, rowwise
from flowrec.calendar import DAY
from flowrec.frequencies import Coarser
from flowrec.tasks.config import defaults
from flowrec.tasks.forecast.families.family import Spec
from flowrec.tasks.forecast.families.registry import dependence_of, model_key
from flowrec.tasks.forecast.population import Population
from flowrec.tasks.prepare.effects.filters import week_length
from flowrec.tasks.prepare.panel import Panel
from flowrec.tasks.prepare.regressors import RegressorTables
from flowrec.tasks.prepare.tables import mapped, tabulated
from flowrec.tasks.run.context import Run
from flowrec.tasks.store.arrays import write_arrays

FEWEST_PERIODS = 4
CYCLES = 8  # that a series' shape is taken from


def specs(run: Run, coarser: Coarser) -> list[Spec]:
    own, season = coarser.calendar, run.config.season
    cycle = {"second": DAY, "day": 364 if own.step > 1 else 7, "month": 12, "step": season * coarser.fine.step}[
        own.unit
    ]
    season = max(cycle // own.step, 1) if cycle % own.step == 0 else 1
    horizon = math.ceil(1.1 * run.config.horizon / coarser.steps) + 1
    return [
        Spec(f"{kind} for {coarser.name}", kind, arguments, "statistical", season, horizon, run.config.seed)
        for kind, arguments in defaults.coarser_models(season).items()
    ]


def stage_coarser(run: Run, panel: Panel, adjusted: Table) -> Iterator[tuple[Spec, Population, list[str]]]:
    """Each model, its series and their digests."""
    for number, coarser in enumerate(run.inputs.coarser):
        rates, shape = tabulated(partial(_rates, run, coarser, panel.cutoff), adjusted)
        fitted = rowwise(lambda own: (~np.isnan(own)).sum(axis=1) >= FEWEST_PERIODS, rates)
        arrays = {"shape": shape[:], "fitted": fitted}
        if fitted.any():
            rates = mapped(lambda own, fitted: np.where(fitted[:, None], own, 0), rates, fitted)
            population = Population(panel, coarser.calendar, rates, RegressorTables())
            for model in specs(run, coarser):
                arrays[model_key(model)] = digests = population.digests(dependence_of(model))
                yield model, population, digests
        write_arrays(run.store, run.staged(panel.cutoff, f"coarser-{number}"), arrays)


def _rates(run: Run, coarser: Coarser, cutoff: int, values: Floats) -> tuple[Floats, Floats]:
    """Series × whole period; and series × step of the horizon: the flow that a rate of 1 stands for."""
    count, horizon, week = values.shape[1], run.config.horizon, week_length(coarser.fine)
    cycle = max(run.config.season, week if week <= coarser.steps else 1)
    steps = np.arange(cutoff - count, cutoff + horizon + int(1.2 * coarser.steps) + 3)  # from one before the first
    periods = coarser.holding(steps)
    periods -= periods[0]
    tally = np.zeros((periods[-1] + 1, cycle))
    np.add.at(tally, (periods, steps % cycle), 1)
    index = np.roll(_index(values, cycle), cutoff + 1, axis=1)
    worth, shape = index @ tally.T, index[:, steps[count + 1 :][:horizon] % cycle]
    if coarser.steps < cycle:  # the model has a season of its own, and the index only divides a period
        ahead = periods[count + 1 :][:horizon]
        mean = worth[:, ahead] / tally.sum(axis=1)[ahead]
        shape, worth = np.divide(shape, mean, out=np.ones_like(shape), where=mean > 0), 0 * worth + tally.sum(axis=1)
    whole = np.arange(1, periods[count + 1])
    starts = np.searchsorted(periods[1:], np.append(whole, periods[count + 1]))
    if not len(whole):
        return values[:, :0], shape
    totals = np.add.reduceat(values[:, : starts[-1]], starts[:-1], axis=1)
    return totals / np.maximum(worth[:, whole], 1e-9), shape


def _index(values: Floats, cycle: int) -> Floats:
    """Series × phase, from the step after the cutoff on: the usual flow as a share of the mean."""
    cycles = min(values.shape[1] // cycle, CYCLES)
    recent = np.abs(values[:, values.shape[1] - cycles * cycle :]).reshape(len(values), cycles, cycle)
    sums = np.where(np.isnan(recent).any(axis=2, keepdims=True), 0, recent).sum(axis=1)
    mean = sums.mean(axis=1, keepdims=True)
    return np.divide(sums, mean, out=np.ones_like(sums), where=mean > 0)
