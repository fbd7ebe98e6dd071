"""A history file as cells, and what its rows show besides."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from flowrec import limits
from flowrec.arrays import Ints
from flowrec.calendar import DAY, Calendar
from flowrec.errors import InputError, some
from flowrec.tasks.ingest.formats.cells import Cells, arrange, same, sums
from flowrec.tasks.ingest.formats.columns import ID_NAMES, TIME_NAMES, VALUE_NAMES, Columns, role_of, with_one_time
from flowrec.tasks.ingest.formats.dates import BadTime, is_week, months_spanned, parse_stamps
from flowrec.tasks.ingest.formats.periods import coded_dates, is_weekly
from flowrec.tasks.ingest.formats.table import Table, partitions, read_table, with_partitions
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.times import label_periods
from flowrec.tasks.ingest.history.layouts import Entries, read_entries
from flowrec.tasks.ingest.history.pivots import turned
from flowrec.tasks.ingest.history.time_totals import without_time_totals


@dataclass(frozen=True)
class Sheet:
    cells: Cells
    calendar: Calendar  # with what the data says of it
    entries: Entries
    period: Ints  # of each entry


def open_history(
    path: Path, columns: Columns, options: ReadOptions, calendar: Calendar, spared: Sequence[str] = ()
) -> Table:
    """`spared` columns are no part of the time, whatever their names."""
    given = [name for name in (*columns.times, columns.id, columns.value) if name]
    table = read_table(path, options, [*given, *columns.keys, *TIME_NAMES[:4], *ID_NAMES[:2], *VALUE_NAMES])
    if table.find(*columns.times[:1] or TIME_NAMES[:4]) is None or calendar.unit == "second":
        table = with_partitions(table, {key: value for key, value in partitions(path).items() if role_of(key)})
    return with_one_time(turned(table, columns.keys), replace(columns, keys=[*columns.keys, *spared]), calendar)


def read_sheet(table: Table, columns: Columns, calendar: Calendar) -> Sheet:
    entries, problems = read_entries(table, columns, calendar), []
    try:
        entries, period, calendar = _timed(table, entries, columns, calendar)
    except InputError as error:
        problems.append(str(error))
    if problems := list(filter(None, [*problems, entries.problem])):
        raise InputError("\n".join(problems))
    cells = _unique(table, entries, period, calendar, bool(columns.keys) or columns.roll_up)
    return Sheet(cells, calendar, entries, period)


def _timed(table: Table, entries: Entries, columns: Columns, calendar: Calendar) -> tuple[Entries, Ints, Calendar]:
    """The entries that belong to a period, and each one's."""
    try:
        entries = without_time_totals(table, entries, calendar)
        if "" in entries.times and not entries.in_header:
            table.refuse(entries.row[entries.time == entries.times.index("")], f"column {entries.time_name!r} is empty")
        entries = entries if columns.roll_up else _without_month_to_date(table, entries, calendar)
        series = None if columns.keys and not entries.in_header else entries.series
        period, calendar = label_periods(
            table, entries.time_name, entries.time, entries.times, calendar, series, columns.roll_up
        )
        if is_weekly(calendar) and not columns.roll_up:
            _require_iso_years(entries, period)
    except BadTime as error:
        cause = f"{entries.times[error.position][:60]!r} {error}"
        if entries.in_header:
            raise InputError(f"{table.name}, header: {cause}") from None
        table.refuse(np.unique(entries.row[entries.time == error.position]), cause)
    days = calendar.unit == "second" and not any(re.search(r":|^\d{5}[.,]", text) for text in entries.times)
    if days and len(entries.value) > len(entries.keys):
        remedy = "if a column has the hour, set `history.time` to both, as in [date, hour]"
        raise InputError(f"{table.name} contradicts `freq: {calendar.freq}`: its times are whole days; {remedy}")
    return entries, period, calendar


def _require_iso_years(entries: Entries, period: Ints) -> None:
    """A calendar year beside an ISO week puts the end of December into the January before."""
    if not all(map(is_week, entries.times)) and not all(re.fullmatch(r"\d{4}\W?\d\d?", text) for text in entries.times):
        return
    runs = np.flatnonzero(np.append(True, entries.time[1:] != entries.time[:-1]))
    steps = np.diff(period[runs])
    leaps = np.flatnonzero(np.isin(np.abs(steps[:-1]), (51, 52, 53, 54)) & (steps[:-1] + steps[1:] == 2))
    for k in leaps[:1]:
        raise BadTime(
            int(entries.time[runs[k + 1]]), "stands a year from its neighbours; give ISO weeks their ISO year"
        )


def _without_month_to_date(table: Table, entries: Entries, calendar: Calendar) -> Entries:
    """Where periods are dated by their last day, one that is dated earlier is not over."""
    if calendar.unit != "month" or len(entries.times) < 3 or any(map(months_spanned, entries.times)):
        return entries
    try:
        seconds = parse_stamps(entries.times, table.options.dates, "").wall
    except BadTime:
        return entries
    periods, last = calendar.periods(seconds), int(seconds.argmax())
    early = (calendar.begins(periods + 1) - seconds) / DAY - 1
    if early[last] < 4 or np.delete(early, last).max() >= 4 or (periods == periods[last]).sum() > 1:
        return entries
    table.warn(f"{calendar.text(periods[last])} is left out: it is dated {entries.times[last]!r}, before it was over")
    return entries.only(entries.time != last)


def _unique(table: Table, entries: Entries, period: Ints, calendar: Calendar, add: bool) -> Cells:
    keys = entries.keys
    order, first = arrange(entries.series, period, len(keys))
    series, period, value = entries.series[order].astype(np.int32, copy=False), period[order], entries.value[order]
    table.note(f"{len(keys):,} series")
    if first.all():
        return Cells(keys, series, period, value)
    if add:
        table.note(f"{(~first).sum():,} repeated rows summed")
        return Cells(keys, series[first], period[first], sums(value, first))
    for k in np.flatnonzero(~first[1:] & ~same(value[1:], value[:-1]))[:1]:
        name, earlier = some(keys.iloc[series[k]]), table.rows[entries.row[order[k]]]
        hint = (
            "; if the clocks went back, set `timezone`" if calendar.unit == "second" and not calendar.timezone else ""
        )
        cause = f"{name} at {calendar.text(period[k])} is {value[k + 1]:g} here but {value[k]:g} in row {earlier}"
        table.refuse(int(entries.row[order[k + 1]]), f"{cause}; keep one, or sum them with `history.roll_up`{hint}")
    table.note(f"{(~first).sum():,} equal repeated rows dropped")
    return Cells(keys, series[first], period[first], value[first])


def validate_span(periods: Ints, counts: Ints, series: int, calendar: Calendar, max_gap: int | None, name: str) -> None:
    """Refuses history whose times are sparser than `freq`, or so far apart that one must be mistyped.

    `counts` has the number of rows in each of the periods that have any.
    """
    gaps = np.diff(periods) - 1
    if calendar.unit == "step" and gaps.any():
        _require_steps(calendar.seconds(periods), name)
    if len(gaps) > 1 and gaps.min() > 0:
        apart = f"no two times are less than {gaps.min() + 1} periods apart"
        raise InputError(f"{name} contradicts `freq: {calendar.freq}`: {apart}; set `freq` to the data's own")
    suspect = gaps > (max(60, len(periods)) if max_gap is None else max_gap)
    if max_gap is None and len(gaps) >= 10:
        # A few stray rows after an unusual gap would become the time that every forecast starts from.
        longest = int(gaps.argmax())
        later, usual = counts[longest + 1 :], np.quantile(gaps, 0.9)
        stray = len(later) < gaps[longest] / 2 and later.mean() < 0.75 * np.median(counts)
        suspect[longest] |= stray and gaps[longest] > max(6, 3 * usual)
    for gap in np.flatnonzero(suspect)[:1]:
        before, after = (calendar.text(periods[gap + k]) for k in (0, 1))
        raise InputError(
            f"{name} has nothing for the {gaps[gap]:,} periods between {before} and {after}; "
            "mend the date if it is mistyped, or allow the gap with `history.max_gap`"
        )
    span = int(periods[-1] - periods[0] + 1)
    limits.require_within(span, limits.PERIODS, f"periods in {name}")
    limits.require_within(span * series, limits.CELLS, f"series × periods in {name}")


def _require_steps(steps: Ints, name: str) -> None:
    """And not weeks such as 202452, which 202501 follows."""
    before, after = steps[np.diff(steps).argmax() :][:2]
    if (kind := coded_dates(steps)) and before // 10 != after // 10 and (after - before > 40 or kind[1] == "QS"):
        raise InputError(
            f"{name}: the steps jump from {before} to {after}, so they are {kind[0]}; set `freq: {kind[1]}`"
        )
