"""A cutoff's series as delivered and as adjusted, and the effects over its horizon, kept for the later steps."""

from dataclasses import replace

import numpy as np

from flowrec.arrays import Floats
from tasks.config.holidays import Holiday
from tasks.config.schema import Config
from tasks.history.guard import Course
from tasks.history.holidays import grain, holiday_counts
from tasks.history.panel import Panel, volume_by_period
from tasks.history.regressors import regressors_at
from tasks.models.batches import Population
from tasks.models.effects.adjusting import Effects, adjust
from tasks.models.effects.filters import week_length
from tasks.run import Run
from tasks.store.arrays import read_arrays, write_arrays
from tasks.store.files import digest
from tasks.store.history import History

# Columns that models get beside the user's regressors.
HOLIDAYS, HOLIDAY_EFFECT, REGRESSOR_EFFECT = "(holidays)", "(effect of holidays)", "(effect of regressors)"


def stage_populations(run: Run, history: History, panel: Panel) -> tuple[dict[bool, Population], str]:
    """By whether the model is adjusted; and a digest of the effects, which is empty if there are none."""
    config, calendar, holidays = run.config, history.calendar, run.inputs.holidays()
    given = regressors_at(config, history, panel, strict=panel.cutoff == run.cutoff)
    periods = np.arange(history.first, panel.cutoff + config.horizon + 1)
    counts = holiday_counts(holidays, calendar, periods) if holidays else np.zeros(1)
    known = given.known | (
        {HOLIDAYS: np.broadcast_to(counts, (len(panel.values), len(counts)))} if counts.any() else {}
    )
    plain = Population(panel, calendar, panel.values, replace(given, known=known))
    if not known:
        return {False: plain, True: plain}, ""
    values, effects = adjust(
        panel.structure, panel.values, panel.filled, calendar, periods, config.season, holidays, given.known
    )
    sizes = {HOLIDAY_EFFECT: effects.holidays, REGRESSOR_EFFECT: effects.regressors}
    known = given.known | {name: table for name, table in sizes.items() if table.any()}
    ahead = vars(effects.during(slice(-config.horizon, None)))
    write_arrays(run.store, run.staged(panel.cutoff, "effects"), ahead)
    return {False: plain, True: Population(panel, calendar, values, replace(given, known=known))}, digest(
        *ahead.values()
    )


def read_effects(run: Run, cutoff: int) -> Effects:
    return Effects(**read_arrays(run.store, run.staged(cutoff, "effects"))[0])


def course_of(config: Config, history: History, panel: Panel, adjusted: Floats, holidays: list[Holiday]) -> Course:
    calendar, m = history.calendar, panel.structure.n_aggregates
    raw, plain = (volume_by_period(values[m:]) for values in (panel.values, adjusted))
    periods = np.arange(history.first, panel.cutoff + config.horizon + 1)
    daily = holidays and grain(calendar) == "day"
    marks = holiday_counts(holidays, calendar, periods) > 0 if daily else np.zeros(len(periods), dtype=bool)
    return Course(calendar, panel.cutoff, week_length(calendar) or config.season, (raw, plain), marks)
