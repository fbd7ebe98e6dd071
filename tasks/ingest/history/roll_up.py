"""Sums history that is finer than `freq` into whole periods."""

from dataclasses import replace

import numpy as np

from flowrec.arrays import Ints
from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.cells import Cells, summed


def roll_up(cells: Cells, calendar: Calendar, name: str) -> tuple[Cells, list[str]]:
    """From cells whose `period` is still the calendar's seconds. Also says which periods were left out as partial."""
    partial = _partial(np.unique(cells.period), calendar)
    cells = replace(cells, period=calendar.periods(cells.period))
    if not len(whole := cells.only(~np.isin(cells.period, partial))):
        raise InputError(f"{name} covers no whole period; with `history.roll_up`, keep all the files of a period")
    notes = [f"{name}: the period {calendar.text(period)} is only partly covered, and left out" for period in partial]
    return summed(whole), notes


def _partial(times: Ints, calendar: Calendar) -> Ints:
    """The first period if its rows start unusually late, and the last if they stop unusually early."""
    periods, firsts = np.unique(own := calendar.periods(times), return_index=True)
    leads = times[firsts] - calendar.begins(periods)
    rests = calendar.begins(periods + 1) - times[np.append(firsts[1:], len(times)) - 1]
    pause = np.median(np.maximum.reduceat(np.append(np.diff(times) * (np.diff(own) == 0), 0), firsts))
    # With no other period to go by: opening hours are unknown, and a lone date may be the period's label.
    if len(periods) == 1 and ((times % DAY).any() or (len(times) == 1 and (leads[0] == 0 or rests[0] == DAY))):
        return periods[:0]
    return np.unique(periods[[0, -1]][[_unusual(leads, pause), _unusual(rests[::-1], pause)]])


def _unusual(blanks: Ints, pause: float) -> bool:
    """Whether the first stretch without a row outlasts the others, by more than they vary or rows usually pause."""
    if len(blanks) == 1:
        return bool(blanks[0] > 1.5 * pause)
    usual, long = np.quantile(blanks[1:], [0.5, 0.9], method="lower")
    return bool(blanks[0] - usual > max(3 * (long - usual), 0.75 * pause))
