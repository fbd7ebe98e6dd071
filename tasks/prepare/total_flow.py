"""Sums a panel over its bottom series, which is what the guard judges."""

import numpy as np

from flowrec.blocks import Table
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.config.schema import Config
from flowrec.tasks.prepare.effects.filters import week_length
from flowrec.tasks.prepare.guard import TotalFlow
from flowrec.tasks.prepare.holidays import grain, holiday_counts
from flowrec.tasks.prepare.panel import Panel, volume_by_period
from flowrec.tasks.prepare.tables import rows_from
from flowrec.tasks.store.tiles import HistoryBySeries


def total_flow(
    config: Config, history: HistoryBySeries, panel: Panel, adjusted: Table, holidays: list[Holiday]
) -> TotalFlow:
    """Returns the total of each period. `adjusted` is the panel without the effects of holidays and regressors."""
    calendar = history.calendar
    first_bottom_row = panel.structure.n_aggregates
    totals = volume_by_period(rows_from(panel.values, first_bottom_row))
    adjusted_totals = volume_by_period(rows_from(adjusted, first_bottom_row))

    periods = np.arange(history.first, panel.cutoff + config.horizon + 1)
    if holidays and grain(calendar) == "day":
        on_holiday = holiday_counts(holidays, calendar, periods) > 0
    else:
        on_holiday = np.zeros(len(periods), dtype=bool)
    cycle = week_length(calendar) or config.season
    return TotalFlow(calendar, panel.cutoff, cycle, (totals, adjusted_totals), on_holiday)
