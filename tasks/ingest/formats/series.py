"""Files with numbers by series: base forecasts, bounds and weights."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints
from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest
from flowrec.frames import BOOKKEEPING, INTERVAL
from flowrec.frequencies import Coarser, named
from flowrec.structure import Structure
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.ingest.formats.columns import ID_NAMES, TIME_NAMES, Columns, with_one_time
from flowrec.tasks.ingest.formats.dates import BadTime, months_spanned, parse_stamps
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.table import Table, named_columns, read_table
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.times import STEP, to_periods

LABEL_COLUMNS = ("level", "model", "reconciler")  # what `export` writes beside the numbers
FREQ_NAMES = ("freq", "frequency")
REMARKS = ("level", "note", "notes", "comment", "comments", "remark", "remarks")


def _rows(table: Table, column: int, structure: Structure) -> Ints:
    codes, names = table.labels(column)
    rows = structure.find(names)
    for k in np.flatnonzero(rows < 0)[:1]:
        hint = nearest(names[k], structure.ids[:20_000])
        table.refuse(rows[codes] < 0, f"the structure has no series {names[k]!r}{hint}")
    return rows[codes]


def _distinct(table: Table, frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    frame = frame.drop_duplicates()
    for row in frame.index[frame.duplicated(keys)][:1]:
        table.refuse(row, f"{frame.loc[row, ID]!r} has other values in an earlier row for the same time; keep one")
    return frame.reset_index(drop=True)


def read_base(table: Table, structure: Structure) -> pd.DataFrame:
    """A long frame with full ids, and one column of numbers a model. It keeps `cutoff` where windows overlap."""
    ids, time, cutoff = table.require(*ID_NAMES), table.require(*TIME_NAMES), table.find("cutoff")
    labels = [k for k in map(table.find, LABEL_COLUMNS) if k is not None and not _numeric(table, k)]
    others = named_columns(table, [ids, time, *labels, *map(table.find, BOOKKEEPING)])
    models = [k for k in others if not INTERVAL.search(table.header[k])]
    if not models:
        raise InputError(f"{table.name} has no column of forecasts beside the ids and times")
    frame = pd.DataFrame({ID: np.array(structure.ids, dtype=object)[_rows(table, ids, structure)]})
    frame["ds"] = time_column(table, time)
    if cutoff is not None and frame.duplicated().any():
        frame["cutoff"] = time_column(table, cutoff)
    keys = list(frame)
    for column, values in zip(models, read_numbers(table, models), strict=True):
        frame[table.header[column]] = values
    return _distinct(table, frame, keys)


def time_column(table: Table, column: int) -> pd.Index:
    codes, texts = table.labels(column)
    try:
        return _times(texts, table.options)[codes]
    except BadTime as error:
        table.refuse(codes == error.position, f"{texts[error.position][:60]!r} {error}")


def _numeric(table: Table, column: int) -> bool:
    return any(re.fullmatch(r"[-+(]?[\d\s.,']+(e[-+]?\d+)?\)?", text, re.I) for text in table.labels(column, False)[1])


def _times(texts: list[str], options: ReadOptions) -> pd.Index:
    """With no `freq` to go by, whole numbers stay steps."""
    if all(map(STEP.fullmatch, texts)):
        return pd.Index([int(float(text)) for text in texts])
    stamps = parse_stamps(texts, options.dates, options.key("dates"))
    aware = ~np.isnan(stamps.offset)
    if aware.any() and not aware.all():
        raise BadTime(int(aware.argmin()), "has no UTC offset, but other times have one")
    times = pd.DatetimeIndex((stamps.wall - np.nan_to_num(stamps.offset).astype(int)).astype("datetime64[s]"))
    return times.tz_localize("UTC") if aware.any() else times


def _bounds(table: Table, time: int | None, freq: int | None = None) -> pd.DataFrame:
    ids = table.require(*ID_NAMES)
    limits = read_limits(table, [ids, time, freq], "unique_id, lower, upper, ds, freq and note")
    return pd.DataFrame({ID: table.texts(ids), "period": np.nan, **limits})


def read_limits(table: Table, others: list[int | None], columns: str) -> dict[str, Floats]:
    """`lower` and `upper`, with NaN for none. Any column besides them and the `others` is refused."""
    sides, time = {"lower": table.find("lower"), "upper": table.find("upper", "capacity")}, table.find(*TIME_NAMES)
    given = {side: column for side, column in sides.items() if column is not None}
    if not given:
        table.require("upper")
    for k in named_columns(table, [*others, *given.values()]):
        if table.header[k].lower() not in REMARKS:  # it may be a bound or a time under another name
            hint = nearest(table.header[k], set(sides) - set(given)) or f"; its columns are {columns}"
            raise InputError(f"{table.name} has a column {table.header[k]!r}{hint}")
    table.note(f"{' and '.join(given)} bounds, {'for all times' if time is None else f'by {table.header[time]!r}'}")
    found = dict.fromkeys(sides, np.full(len(table), np.nan))
    found |= dict(zip(given, read_numbers(table, list(given.values()), infinite=True), strict=True))
    if (crossed := (found["lower"] > found["upper"]) | (found["lower"] == np.inf) | (found["upper"] == -np.inf)).any():
        table.refuse(crossed, "no value can lie between this lower and upper bound")
    return found


def read_periods(
    table: Table, calendar: Calendar, coarser: Sequence[Coarser], options: ReadOptions
) -> tuple[list[str], Floats]:
    """Each row's frequency, which is empty for the finest, and its period, which is NaN for all."""
    column, time = table.find(*FREQ_NAMES), table.find(*TIME_NAMES)
    codes, texts = (np.zeros(len(table), int), [""]) if column is None else table.labels(column, required=False)
    names, periods = [], np.full(len(table), np.nan)
    for code, text in enumerate(texts):
        own = named(list(coarser), text) if text else None
        if text and not own and not named([Coarser(str(calendar.freq), calendar, calendar)], text):
            table.refuse(codes == code, f"the frequency {text!r} is neither `freq` nor among those of `temporal`")
        names.append(own.name if own else "")
        if time is not None:
            periods[codes == code] = _periods(table.only(codes == code), time, calendar, own, options)
    return [names[code] for code in codes], periods


def _periods(table: Table, time: int, calendar: Calendar, coarser: Coarser | None, options: ReadOptions) -> Floats:
    """A coarser period may be named by any time in it."""
    codes, texts = table.labels(time, required=False)
    dated, periods = np.flatnonzero([text != "" for text in texts]), np.full(len(texts), np.nan)
    stated, own = [texts[k] for k in dated], coarser.calendar if coarser else calendar
    try:
        for position, text in enumerate(stated):
            if own.unit != "step" and months_spanned(text) > own.step * (own.unit == "month"):
                remedy = "give a row for each, or for their sum name a frequency of `temporal` in a column `freq`"
                raise BadTime(position, f"spans several periods of `freq: {own.freq}`; {remedy}")
        if stated:
            finely = Calendar(1) if own.unit == "step" else Calendar("s" if own.unit == "second" else "D", own.timezone)
            periods[dated], again, _, _ = to_periods(stated, replace(finely, phase=0) if coarser else calendar, options)
            for position in np.flatnonzero(again != periods[dated])[:1]:
                raise BadTime(int(position), f"happens twice in {calendar.timezone}; add its UTC offset")
            if coarser:
                periods[dated] = own.periods(finely.begins(periods[dated].astype(np.int64)))
    except BadTime as error:
        table.refuse(codes == dated[error.position], f"{stated[error.position][:60]!r} {error}")
    return periods[codes]


def read_bounds(
    path: Path, calendar: Calendar, options: ReadOptions, coarser: Sequence[Coarser] = ()
) -> tuple[pd.DataFrame, Table]:
    """Columns `unique_id`, `freq` and `period` (see `read_periods`), `lower` and `upper` (NaN for none), and `row`."""
    table = with_one_time(read_table(path, options, [ID, "lower", "upper"]), Columns(), calendar)
    frame = _bounds(table, table.find(*TIME_NAMES), table.find(*FREQ_NAMES))
    frame["freq"], frame["period"] = read_periods(table, calendar, coarser, options)
    _distinct(table, frame, [ID, "freq", "period"])
    return frame.assign(row=table.rows), table


def read_weights(path: Path, options: ReadOptions) -> tuple[pd.DataFrame, Table]:
    """Columns `unique_id`, `weight` and `row`."""
    table = read_table(path, options, [ID, "weight"])
    weights = read_numbers(table, [table.require("weight")])[0]
    if not (weights >= 0).all():
        table.refuse(~(weights >= 0), "a weight must be a number, zero or more")
    frame = pd.DataFrame({ID: table.texts(table.require(*ID_NAMES)), "weight": weights})
    _distinct(table, frame, [ID])
    return frame.assign(row=table.rows), table


def read_bounds_at(table: Table, structure: Structure, times: pd.Index) -> tuple[Floats, Floats]:
    """Series × these times, for the lower and the upper bound, with NaN for none."""
    rows, time = _rows(table, table.require(*ID_NAMES), structure), table.find(*TIME_NAMES)
    frame, tables = _bounds(table, time), np.full((2, len(structure), len(times)), np.nan)
    dated, place = np.zeros(len(table), dtype=bool), np.zeros(len(table), dtype=int)
    if time is not None and (dated := np.array(table.texts(time, required=False)) != "").any():
        spans = np.array([months_spanned(text) if not STEP.fullmatch(text) else 0 for text in table.texts(time, False)])
        if (
            isinstance(times, pd.DatetimeIndex)
            and len(times) > 1
            and (wide := 27 * spans > np.diff(times.sort_values()).min() / pd.Timedelta(days=1)).any()
        ):
            table.refuse(wide, "this time spans several of the forecasts'; give a row for each")
        place[dated] = times.get_indexer(time_column(table.only(dated), time))
        if (place[dated] < 0).all():
            raise InputError(f"{table.name} has no time in common with the base forecasts")
    _distinct(
        table, frame.assign(period=np.where(dated, place, np.nan))[place >= 0].reset_index(drop=True), [ID, "period"]
    )
    for found, values in zip(tables, (frame.lower.to_numpy(), frame.upper.to_numpy()), strict=True):
        always, once = (one & ~np.isnan(values) for one in (~dated, dated & (place >= 0)))
        found[rows[always]] = values[always, None]
        found[rows[once], place[once]] = values[once]
    return tables[0], tables[1]
