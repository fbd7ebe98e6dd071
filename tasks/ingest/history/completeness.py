"""Periods that are no history, or that lack part of theirs."""

import numpy as np

from flowrec.arrays import Ints
from flowrec.calendar import DAY, Calendar
from flowrec.errors import some
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.prepare.effects.filters import week_length
from flowrec.tasks.prepare.holidays import holiday_counts
from flowrec.tasks.store.history import History

REGULAR = 8  # a series with a row in so many periods running is expected in the next


def without_future_zeros(found: Reading, calendar: Calendar, cells: Cells) -> Cells:
    """A sheet's formulas give zero for what has not happened yet."""
    if calendar.unit == "step" or cells.period[-1] < (now := calendar.now()):
        return cells
    flowing = cells.period[np.abs(cells.value) > 0]
    if not len(flowing) or flowing[-1] == cells.period[-1] or flowing[-1] > now:
        return cells
    found.omit(
        f"the periods after {calendar.text(flowing[-1])} are all zero and reach into the future, so they are left out"
    )
    return cells.until(flowing[-1])


def warn_of_gaps(found: Reading, stored_end: int | None) -> None:
    if not found.history:
        return
    config, calendar = found.config, found.history.calendar
    last, periods = found.history.last, found.history.index.periods
    if (
        calendar.unit != "step"
        and last >= (now := calendar.now())
        and (last > now or calendar.step > 1 and calendar.unit == "day" or calendar.unit == "month")
    ):
        remedy = "if that is a plan or a part, take it out or run with `--as-of`"
        found.warnings.append(f"the history has values for {calendar.text(last)}, which is not over yet; {remedy}")
    if config.history.absent == "missing":
        return
    missing = _missing_periods(found, calendar, periods)
    if len(missing := missing[missing > min(stored_end, last - config.enough_periods)] if stored_end else missing):
        found.warnings.append(
            f"no series has a row for {some(map(calendar.text, missing[::-1]))}, which counts as zero; "
            "if a file is missing, deliver it, or deliver those rows with no value"
        )
    if not found.timeline.records and len(absent := _missing_series(found.history)):
        names = some(map(", ".join, found.history.index.keys.iloc[absent].to_numpy().tolist()), 3)
        found.warnings.append(
            f"{calendar.text(last)} has no row for {names}, unlike the periods before; that counts as zero"
        )


def _missing_periods(found: Reading, calendar: Calendar, present: Ints) -> Ints:
    """Those with no row at all, unless that is usual at that time of the week or season, or on a holiday."""
    every = np.arange(present[0], present[-1] + 1)
    empty = ~np.isin(every, present)
    daily = DAY // calendar.step if calendar.unit == "second" else 0
    for cycle in (daily, week_length(calendar), found.config.season):
        if cycle > 1 and empty.any():
            turns, lacking = np.bincount(every % cycle), np.bincount(every % cycle, ~np.isin(every, present))
            empty &= ~((2 * lacking >= turns) & (lacking > 1))[every % cycle]
    if found.holidays:
        empty &= holiday_counts(found.holidays, calendar, every) == 0
    return (
        every[empty] if empty.mean() < 0.35 and np.sum(empty[1:] & ~empty[:-1]) <= 3 + 0.05 * len(every) else every[:0]
    )


def _missing_series(history: History) -> Ints:
    """Regular series that the last period lacks, if they carry a good share of the flow."""
    if len(periods := history.index.periods) <= REGULAR:
        return periods[:0]
    cells = history.reaching(periods[-REGULAR - 1]).streams["rows"]
    start, end = np.searchsorted(cells.period, periods[[-REGULAR - 1, -1]])
    series, size = cells.series[start:end], len(cells.keys)
    volume = np.bincount(series, np.abs(np.nan_to_num(cells.value[start:end])), size)
    absent = (np.bincount(series, minlength=size) == REGULAR) & (np.bincount(cells.series[end:], minlength=size) == 0)
    if not volume[absent].sum() > 0.1 * volume.sum():
        return periods[:0]
    # One that has paused before, as on Sundays or at night, may do so again.
    cells = history.reaching(since := periods[-min(len(periods), 400)]).streams["rows"]
    recent = np.searchsorted(cells.period, since)
    rows, first = np.bincount(cells.series[recent:], minlength=size), np.full(size, periods[-1])
    np.minimum.at(first, cells.series[recent:], cells.period[recent:])
    absent &= rows >= 0.97 * (len(periods) - 1 - np.searchsorted(periods, first))
    return np.flatnonzero(absent) if volume[absent].sum() > 0.1 * volume.sum() else periods[:0]
