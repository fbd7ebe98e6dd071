"""A cutoff's series as delivered and as adjusted, and the effects over its horizon, kept for the later steps."""

from dataclasses import replace

import numpy as np

from flowrec.blocks import Table
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.config.schema import Config
from flowrec.tasks.forecast.population import Population
from flowrec.tasks.prepare.effects.adjusting import Effects, adjust
from flowrec.tasks.prepare.effects.filters import week_length
from flowrec.tasks.prepare.guard import Course
from flowrec.tasks.prepare.holidays import grain, holiday_counts
from flowrec.tasks.prepare.panel import Panel, volume_by_period
from flowrec.tasks.prepare.regressors import regressors_at
from flowrec.tasks.prepare.tables import below, total
from flowrec.tasks.run.context import Run
from flowrec.tasks.store.arrays import read_arrays, write_arrays
from flowrec.tasks.store.files import digest
from flowrec.tasks.store.tiles import BySeries

# Columns that models get beside the user's regressors.
HOLIDAYS, HOLIDAY_EFFECT, REGRESSOR_EFFECT = "(holidays)", "(effect of holidays)", "(effect of regressors)"


def stage_populations(run: Run, history: BySeries, panel: Panel) -> tuple[dict[bool, Population], str]:
    """By whether the model is adjusted; and a digest of the effects, which is empty if there are none."""
    config, calendar, holidays = run.config, history.calendar, run.inputs.holidays()
    given = regressors_at(config, history, panel, strict=panel.cutoff == run.cutoff)
    periods = np.arange(history.first, panel.cutoff + config.horizon + 1)
    counts = holiday_counts(holidays, calendar, periods) if holidays else np.zeros(1)
    known: dict[str, Table] = given.known | (
        {HOLIDAYS: np.broadcast_to(counts, (len(panel.values), len(counts)))} if counts.any() else {}
    )
    plain = Population(panel, calendar, panel.values, replace(given, known=known))
    if not known:
        return {False: plain, True: plain}, ""
    adjusted = adjust(panel, calendar, periods, config.season, holidays, given.known)
    sizes = {HOLIDAY_EFFECT: adjusted.holidays, REGRESSOR_EFFECT: adjusted.regressors}
    known = given.known | {name: table for name, table in sizes.items() if total(np.any, table)}
    write_arrays(run.store, run.staged(panel.cutoff, "effects"), ahead := vars(adjusted.ahead))
    ordinary = Population(panel, calendar, adjusted.values, replace(given, known=known))
    return {False: plain, True: ordinary}, digest(*ahead.values())


def read_effects(run: Run, cutoff: int) -> Effects:
    return Effects(**read_arrays(run.store, run.staged(cutoff, "effects"))[0])


def course_of(config: Config, history: BySeries, panel: Panel, adjusted: Table, holidays: list[Holiday]) -> Course:
    calendar, m = history.calendar, panel.structure.n_aggregates
    raw, plain = (volume_by_period(below(values, m)) for values in (panel.values, adjusted))
    periods = np.arange(history.first, panel.cutoff + config.horizon + 1)
    daily = holidays and grain(calendar) == "day"
    marks = holiday_counts(holidays, calendar, periods) > 0 if daily else np.zeros(len(periods), dtype=bool)
    return Course(calendar, panel.cutoff, week_length(calendar) or config.season, (raw, plain), marks)
