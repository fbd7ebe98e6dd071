"""Finds periods that are no history yet, and periods that lack rows which they should have."""

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.calendar import Calendar
from flowrec.errors import quote_some
from flowrec.tasks.ingest.formats.cells import Cells
from flowrec.tasks.ingest.history.entries import quote_series
from flowrec.tasks.ingest.reading import Reading
from flowrec.tasks.prepare.effects.filters import week_length
from flowrec.tasks.prepare.holidays import holiday_counts
from flowrec.tasks.run.windows import periods_in_day
from flowrec.tasks.store.history import History

# Periods with no row are normal in a sparse history, and draw no warning there. A history is sparse from this share of
# such periods on, or if they form more gaps than a few and a share of its length.
SPARSE_SHARE = 0.35
FEW_GAPS = 3
GAPS_PER_PERIOD = 0.05

REGULAR_PERIODS = 8  # a series with a row in so many periods running is expected in the next
LOOKBACK_PERIODS = 400  # so many periods show whether a series is in the habit of pausing
MIN_PRESENCE = 0.97  # it is not if it has a row in this share of them, counted from its first
NOTABLE_VOLUME_SHARE = 0.1  # absent series draw a warning if they carried more than this share of the volume


def without_future_zeros(reading: Reading, calendar: Calendar, cells: Cells) -> Cells:
    """Drops last periods that are all zero and reach to the present or beyond.

    A sheet that is laid out to December has formulas that give zero for the months that have not happened yet.
    """
    if calendar.unit == "step":
        return cells
    now = calendar.now()
    if cells.period[-1] < now:
        return cells
    periods_with_flow = cells.period[np.abs(cells.value) > 0]
    if not len(periods_with_flow):
        return cells
    last_with_flow = periods_with_flow[-1]
    if last_with_flow == cells.period[-1] or last_with_flow > now:
        return cells
    time = calendar.text(last_with_flow)
    reading.omit(f"the periods after {time} are all zero and reach into the future, so they are left out")
    return cells.until(last_with_flow)


def warn_of_gaps(reading: Reading, last_stored_period: int | None) -> None:
    """Warns of a last period that is not over, of periods with no row, and of series that the last one lacks."""
    history = reading.history
    if not history:
        return
    _warn_of_unfinished_period(reading, history)
    if reading.config.history.absent == "missing":  # then an absent row does not count as zero, and does no harm
        return
    _warn_of_empty_periods(reading, history, last_stored_period)
    if not reading.timeline.has_events:  # an event, such as a closure, may be why a series has stopped
        _warn_of_absent_series(reading, history)


def _warn_of_unfinished_period(reading: Reading, history: History) -> None:
    """Warns of values for a future period, or for the running one if it is longer than a day."""
    calendar = history.calendar
    if calendar.unit == "step":
        return
    now = calendar.now()
    longer_than_a_day = calendar.unit == "month" or (calendar.unit == "day" and calendar.step > 1)
    if history.last > now or (history.last == now and longer_than_a_day):
        reading.warnings.append(
            f"the history has values for {calendar.text(history.last)}, which is not over yet; "
            "if that is a plan or a part, take it out or run with `--as-of`"
        )


def _warn_of_empty_periods(reading: Reading, history: History, last_stored_period: int | None) -> None:
    periods = _unexpectedly_empty_periods(reading, history)
    if last_stored_period:  # an earlier run has warned of the old ones, so only new and recent ones are named
        periods = periods[periods > min(last_stored_period, history.last - reading.config.enough_periods)]
    if len(periods):
        times = [history.calendar.text(period) for period in periods[::-1]]
        reading.warnings.append(
            f"no series has a row for {quote_some(times)}, which counts as zero; "
            "if a file is missing, deliver it, or deliver those rows with no value"
        )


def _unexpectedly_empty_periods(reading: Reading, history: History) -> Ints:
    """Lists the periods with no row, but for holidays and times of the day, week or season that often lack rows."""
    calendar = history.calendar
    periods_with_rows = history.index.periods
    periods = np.arange(periods_with_rows[0], periods_with_rows[-1] + 1)
    is_empty = ~np.isin(periods, periods_with_rows)

    is_unexpected = is_empty.copy()
    for cycle in (periods_in_day(calendar), week_length(calendar), reading.config.season):
        if cycle > 1 and is_unexpected.any():
            is_unexpected &= ~_is_usually_empty(periods % cycle, is_empty)
    if reading.holidays:
        is_unexpected &= holiday_counts(reading.holidays, calendar, periods) == 0

    gap_count = np.sum(is_unexpected[1:] & ~is_unexpected[:-1])
    is_sparse = is_unexpected.mean() >= SPARSE_SHARE or gap_count > FEW_GAPS + GAPS_PER_PERIOD * len(periods)
    return periods[:0] if is_sparse else periods[is_unexpected]


def _is_usually_empty(phases: Ints, is_empty: Mask) -> Mask:
    """Marks the periods whose phase, such as Sunday, is empty more than once and at least half of the time."""
    period_counts = np.bincount(phases)
    empty_counts = np.bincount(phases[is_empty], minlength=len(period_counts))
    return np.asarray((empty_counts > 1) & (2 * empty_counts >= period_counts))[phases]


def _warn_of_absent_series(reading: Reading, history: History) -> None:
    """Warns of regular series that the last period lacks, as when one shop's file is late."""
    periods = history.index.periods
    if len(periods) <= REGULAR_PERIODS:
        return
    is_absent, volumes = _newly_absent_series(history)
    if not _is_notable(volumes, is_absent):  # this spares most nights the reading of the earlier periods
        return
    is_absent &= _has_hardly_paused(history)  # one that has paused before, as on Sundays, may do so again
    if _is_notable(volumes, is_absent):
        names = quote_series(history.index.keys[is_absent])
        reading.warnings.append(
            f"{history.calendar.text(history.last)} has no row for {names}, unlike the periods before; "
            "that counts as zero"
        )


def _newly_absent_series(history: History) -> tuple[Mask, Floats]:
    """Marks the series that have no row in the last period, but one in each of the `REGULAR_PERIODS` before it.

    Also returns the volume of each series in those periods. Both are `(series,)`.
    """
    periods = history.index.periods
    first_period = periods[-REGULAR_PERIODS - 1]
    cells = history.read_back_to(first_period).streams["rows"]
    series_count = len(cells.keys)
    start, end = np.searchsorted(cells.period, [first_period, periods[-1]])
    is_regular = np.bincount(cells.series[start:end], minlength=series_count) == REGULAR_PERIODS
    in_last_period = np.bincount(cells.series[end:], minlength=series_count) > 0
    volumes = np.bincount(cells.series[start:end], np.abs(np.nan_to_num(cells.value[start:end])), series_count)
    return is_regular & ~in_last_period, np.asarray(volumes, dtype=float)


def _is_notable(volumes: Floats, chosen: Mask) -> bool:
    return bool(volumes[chosen].sum() > NOTABLE_VOLUME_SHARE * volumes.sum())


def _has_hardly_paused(history: History) -> Mask:
    """Marks the series that have a row in nearly all recent periods, from their first up to the last but one."""
    periods = history.index.periods
    first_period = periods[-LOOKBACK_PERIODS:][0]
    cells = history.read_back_to(first_period).streams["rows"]
    start = np.searchsorted(cells.period, first_period)
    row_counts = np.bincount(cells.series[start:], minlength=len(cells.keys))
    first_periods = np.full(len(cells.keys), periods[-1])
    np.minimum.at(first_periods, cells.series[start:], cells.period[start:])
    possible_counts = len(periods) - 1 - np.searchsorted(periods, first_periods)
    return np.asarray(row_counts >= MIN_PRESENCE * possible_counts)
