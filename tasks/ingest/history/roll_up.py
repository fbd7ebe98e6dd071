"""Sums a history that is finer than `freq` into whole periods.

Days from 20 August to 3 January give the months from September to December. August and January are only partly
covered, and would pass for a slump.
"""

from dataclasses import replace

import numpy as np

from flowrec.arrays import Ints
from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.cells import Cells, summed
from flowrec.tasks.ingest.reading import Reading

# A margin is the time between a period's edge and its nearest row, such as the hours before a shop opens. It is unusual
# if it exceeds the median margin both by so many times the margins' variation, and by this share of a usual pause.
VARIATION_FACTOR = 3
PAUSE_SHARE = 0.75
LONG_MARGIN_QUANTILE = 0.9  # the variation is the distance from the median to this quantile
LONE_MARGIN_PAUSES = 1.5  # with no other period to compare it with, a margin of more pauses than this is unusual


def roll_up(reading: Reading, cells: Cells, calendar: Calendar, pattern: str) -> Cells:
    """Sums cells whose `period` is still a time in seconds. It leaves out a first or last period that is partial."""
    partial_periods = _partial_periods(np.unique(cells.period), calendar)
    cells = replace(cells, period=calendar.periods(cells.period))
    covered_cells = cells.only(~np.isin(cells.period, partial_periods))
    if not len(covered_cells):
        raise InputError(f"{pattern} covers no whole period; with `history.roll_up`, keep all the files of a period")
    for period in partial_periods:
        reading.omit(f"{pattern}: the period {calendar.text(period)} is only partly covered, and left out")
    return summed(covered_cells)


def _partial_periods(times: Ints, calendar: Calendar) -> Ints:
    """Returns the first period if its rows start unusually late, and the last if they stop unusually early.

    `times` are the distinct times that have rows, in order and in seconds.
    """
    period_of_time = calendar.periods(times)
    periods, firsts = np.unique(period_of_time, return_index=True)
    lasts = np.append(firsts[1:], len(times)) - 1
    start_margins = times[firsts] - calendar.begins(periods)
    end_margins = calendar.begins(periods + 1) - times[lasts]

    if len(periods) == 1:
        # With no other period to go by, the opening hours are unknown, and a lone date may be the period's label.
        has_times_of_day = (times % DAY).any()
        is_label = len(times) == 1 and (start_margins[0] == 0 or end_margins[0] == DAY)
        if has_times_of_day or is_label:
            return periods[:0]

    # The usual pause is the median, over the periods, of the longest time between two rows within the period.
    pauses = np.where(np.diff(period_of_time) == 0, np.diff(times), 0)
    usual_pause = np.median(np.maximum.reduceat(np.append(pauses, 0), firsts))
    is_partial = np.zeros(len(periods), dtype=bool)
    is_partial[0] |= _is_unusual(start_margins[0], start_margins[1:], usual_pause)
    is_partial[-1] |= _is_unusual(end_margins[-1], end_margins[:-1], usual_pause)
    return periods[is_partial]


def _is_unusual(margin: int, other_margins: Ints, usual_pause: float) -> bool:
    if not len(other_margins):
        return bool(margin > LONE_MARGIN_PAUSES * usual_pause)
    median, long_margin = np.quantile(other_margins, [0.5, LONG_MARGIN_QUANTILE], method="lower")
    return bool(margin - median > max(VARIATION_FACTOR * (long_margin - median), PAUSE_SHARE * usual_pause))
