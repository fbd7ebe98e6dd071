"""History files, long or wide, as cells: a series, a period and a value."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from flowrec import limits
from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.readers.dates import BadTime
from flowrec.readers.numbers import read_numbers
from flowrec.readers.table import Table, named_columns, read_table
from flowrec.readers.text import ReadOptions
from flowrec.readers.times import read_periods, to_periods

ID = "unique_id"
TIME_NAMES = ("ds", "timestamp", "date", "datetime", "time", "period", "week", "month", "quarter", "year")
ID_NAMES = (ID, "path_id", "series", "id")
VALUE_NAMES = ("y", "value")


@dataclass(frozen=True)
class Cells:
    """Values in order of period and series, one for each pair at most. NaN is an empty cell."""

    keys: pd.DataFrame  # a row for each series, sorted: its id, or the columns that name it
    series: Ints
    period: Ints
    value: Floats

    def __len__(self) -> int:
        return len(self.value)

    def until(self, cutoff: int) -> "Cells":
        """As if nothing later had ever been read."""
        end = int(np.searchsorted(self.period, cutoff, side="right"))
        return self.only(slice(end))

    def observed(self) -> "Cells":
        """Without the last periods in which every cell is empty: those are the future."""
        known = np.flatnonzero(~np.isnan(self.value))
        if not len(known):
            raise InputError("the history has no value at all")
        return self if self.period[known[-1]] == self.period[-1] else self.until(self.period[known[-1]])

    def sorted(self) -> "Cells":
        """In order again, after the keys were renamed."""
        keys, codes = sorted_keys(self.keys)
        if (np.diff(codes) > 0).all():
            return self
        order = _arrange(series := codes[self.series], self.period, len(keys))[0]
        return Cells(keys, series[order], self.period[order], self.value[order])

    def only(self, where: slice | np.ndarray) -> "Cells":
        series = self.series[where]
        seen = np.bincount(series, minlength=len(self.keys)) > 0
        renumbered = (seen.cumsum() - 1).astype(np.int32)[series]
        return Cells(self.keys[seen].reset_index(drop=True), renumbered, self.period[where], self.value[where])


@dataclass(frozen=True)
class Columns:
    """Which columns hold what. With `keys`, rows are transactions that name their own series."""

    time: str | None = None
    id: str | None = None
    value: str | None = None
    keys: Sequence[str] = ()
    roll_up: bool = False


def sorted_keys(keys: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """The distinct rows in order, and where each given row went."""
    codes = keys.groupby(list(keys.columns)).ngroup().to_numpy().astype(np.int32)
    return keys.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True), codes


def overlay(layers: Sequence[Cells]) -> tuple[Cells, int]:
    """All cells, later layers replacing earlier ones; and how many values that changed."""
    if len(layers) == 1:
        return layers[0], 0
    keys, codes = sorted_keys(pd.concat([layer.keys for layer in layers]))
    starts = np.cumsum([0, *(len(layer.keys) for layer in layers)])
    series = np.concatenate([codes[start + layer.series] for start, layer in zip(starts, layers, strict=False)])
    period, value = (np.concatenate([getattr(layer, part) for layer in layers]) for part in ("period", "value"))
    order, first = _arrange(series, period, len(keys))
    value = value[order]
    changed = int((~first[1:] & ~_same(value[1:], value[:-1])).sum())
    last = np.roll(first, -1)
    return Cells(keys, series[order[last]], period[order[last]], value[last]), changed


def summed(cells: Cells) -> Cells:
    """In order, from cells that may repeat a series and period."""
    order, first = _arrange(cells.series, cells.period, len(cells.keys))
    return Cells(cells.keys, cells.series[order[first]], cells.period[order[first]], _sums(cells.value[order], first))


def _sums(value: Floats, first: np.ndarray) -> Floats:
    # In order of size, so that the order of the rows cannot change a sum's last digit.
    value, starts = value[np.lexsort((value, first.cumsum()))], np.flatnonzero(first)
    known = np.logical_or.reduceat(~np.isnan(value), starts)
    return np.where(known, np.add.reduceat(np.nan_to_num(value), starts), np.nan)


def _arrange(series: Ints, period: Ints, count: int) -> tuple[Ints, np.ndarray]:
    """The stable order by period and series, and whether each cell in it is the first of its pair."""
    place = (period - period.min()) * count + series
    order = np.argsort(place, kind="stable")
    place = place[order]
    return order, np.concatenate([[True], place[1:] != place[:-1]])


def _same(one: Floats, other: Floats) -> np.ndarray:
    return (one == other) | (np.isnan(one) & np.isnan(other))


def open_history(path: Path, columns: Columns, options: ReadOptions) -> Table:
    given = [name for name in (columns.time, columns.id, columns.value) if name]
    return read_table(path, options, [*given, *columns.keys, *TIME_NAMES[:4], *ID_NAMES[:2], *VALUE_NAMES])


def read_cells(table: Table, columns: Columns, calendar: Calendar) -> tuple[Cells, Calendar]:
    """Also gives the calendar with what the data says of it."""
    ids = table.require(columns.id, key="history.id") if columns.id else table.find(*ID_NAMES)
    if columns.keys:
        keys = {name: table.require(name, key="network") for name in columns.keys}
    elif ids is not None and (columns.value or table.find(*VALUE_NAMES) is not None or len(table.header) < 5):
        keys = {ID: ids}
    else:
        return _wide(table, columns, calendar, ids)
    time = time_column(table, columns)
    value = table.require(*([columns.value] if columns.value else VALUE_NAMES), key="history.value")
    table.note("long: " + ", ".join(repr(table.header[k]) for k in (*keys.values(), time, value)))
    problems, parts = [], []
    try:
        names, series = read_series(table, keys)
        period, calendar = read_periods(table, time, calendar, None if columns.keys else series, columns.roll_up)
    except InputError as error:
        problems.append(str(error))
    try:
        parts = list(read_numbers(table, [value]))
    except InputError as error:
        problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
    return _unique(table, names, series, period, parts[0], calendar, bool(columns.keys) or columns.roll_up), calendar


def time_column(table: Table, columns: Columns) -> int:
    if columns.time:
        return table.require(columns.time, key="history.time")
    # After an index column, the times may lack a name too.
    unnamed = next((k for k, cell in enumerate(table.header) if cell), 0)
    found = table.find(*TIME_NAMES)
    return unnamed - 1 if found is None and unnamed else table.require(*TIME_NAMES, key="history.time")


def read_series(table: Table, keys: dict[str, int]) -> tuple[pd.DataFrame, Ints]:
    found, series = pd.DataFrame(index=[0]), np.zeros(len(table), dtype=np.int64)
    for name, column in keys.items():
        codes, labels = table.labels(column)
        series, pairs = pd.factorize(series * len(labels) + codes)
        limits.require_within(len(pairs), limits.SERIES, f"series in {table.name}")
        found = found.iloc[pairs // len(labels)].copy()
        found[name] = np.array(labels, dtype=object)[pairs % len(labels)]
    found, order = sorted_keys(found)
    return found, order[series]


def _wide(table: Table, columns: Columns, calendar: Calendar, ids: int | None) -> tuple[Cells, Calendar]:
    if columns.value or (
        ids is None and table.find("y") is not None and len(table.header) == 3 and not table.find("x")
    ):
        table.require(*ID_NAMES, key="history.id")
    if ids is not None and table.find(*([columns.time] if columns.time else TIME_NAMES)) is not None:
        table.require(*VALUE_NAMES, key="history.value")
    if ids is not None:
        others = named_columns(table, [ids])
        times = [table.header[k] for k in others]
        try:
            period, _, calendar, _ = to_periods(times, calendar, table.options, columns.roll_up)
        except BadTime as error:
            raise InputError(f"{table.name}, header: {times[error.position]!r} {error}") from None
        table.note("wide, a row for each series")
        keys, series = read_series(table, {ID: ids})
        series, period = np.tile(series, len(others)), np.repeat(period, len(table))
    else:
        unnamed = next((k for k, cell in enumerate(table.header) if cell), 0)
        time = table.require(columns.time, key="history.time") if columns.time else table.find(*TIME_NAMES)
        time = max(unnamed - 1, 0) if time is None else time
        others = named_columns(table, [time])
        if not others:
            raise InputError(f"{table.name} has one column only; check {table.options.key('delimiter')}")
        table.note(f"wide, times in {repr(table.header[time]) if table.header[time] else 'an unnamed column'}")
        period, calendar = read_periods(table, time, calendar, np.zeros(len(table), int), columns.roll_up)
        keys, series = sorted_keys(pd.DataFrame({ID: [table.header[k] for k in others]}))
        series, period = np.repeat(series, len(table)), np.tile(period, len(others))
    return _unique(
        table, keys, series, period, read_numbers(table, others).ravel(), calendar, columns.roll_up
    ), calendar


def _unique(
    table: Table, keys: pd.DataFrame, series: Ints, period: Ints, value: Floats, calendar: Calendar, add: bool
) -> Cells:
    order, first = _arrange(series, period, len(keys))
    series, period, value = series[order], period[order], value[order]
    table.note(f"{len(keys):,} series")
    if first.all():
        return Cells(keys, series, period, value)
    if add:
        table.note(f"{(~first).sum():,} repeated rows summed")
        return Cells(keys, series[first], period[first], _sums(value, first))
    for k in np.flatnonzero(~first[1:] & ~_same(value[1:], value[:-1]))[:1]:
        name, earlier = some(keys.iloc[series[k]]), table.rows[order[k] % len(table)]
        hint = (
            "; if the clocks went back, set `timezone`" if calendar.unit == "second" and not calendar.timezone else ""
        )
        cause = f"{name} at {calendar.text(period[k])} is {value[k + 1]:g} here but {value[k]:g} in row {earlier}"
        table.refuse(int(order[k + 1] % len(table)), f"{cause}; keep one, or sum them with `history.roll_up`{hint}")
    table.note(f"{(~first).sum():,} equal repeated rows dropped")
    return Cells(keys, series[first], period[first], value[first])


def validate_span(cells: Cells, calendar: Calendar, max_gap: int | None, name: str) -> None:
    """Refuses history whose times are sparser than `freq`, or so far apart that one must be mistyped."""
    starts = np.flatnonzero(np.concatenate([[True], cells.period[1:] != cells.period[:-1]]))
    periods, counts = cells.period[starts], np.diff(starts, append=len(cells))
    gaps = np.diff(periods) - 1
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
    limits.require_within(span * len(cells.keys), limits.CELLS, f"series × periods in {name}")
