"""Reads the files that give numbers for each series: base forecasts, bounds and weights."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Ints, Mask
from flowrec.calendar import Calendar
from flowrec.errors import MAX_SUGGESTION_CANDIDATES, InputError, did_you_mean
from flowrec.frames import BOOKKEEPING, INTERVAL
from flowrec.frequencies import CoarserFrequency
from flowrec.structure import Structure
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.ingest.formats.columns import ID_NAMES, TIME_NAMES, Columns, with_one_time
from flowrec.tasks.ingest.formats.dates import months_spanned
from flowrec.tasks.ingest.formats.limit_columns import FREQ_NAMES, read_limit_periods, read_limits
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.table import Table, named_columns, read_table
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.time_index import dated_rows, read_time_index
from flowrec.tasks.ingest.formats.times import STEP

EXPORTED_LABELS = ("level", "model", "reconciler")  # the columns of text that `export` writes beside the numbers
NUMBER_LIKE = re.compile(r"[-+(]?[\d\s.,']+(e[-+]?\d+)?\)?", re.IGNORECASE)  # 1,234.5, (12), 1E-3
DAYS_BELOW_A_MONTH = 27  # fewer than any month has


def read_base(table: Table, structure: Structure) -> pd.DataFrame:
    """Reads base forecasts as a long frame: `unique_id` as the structure spells it, `ds`, and a column for each model.

    The file's `cutoff` is kept only if a series has a time more than once, as it does where windows overlap.
    """
    id_column = table.require(*ID_NAMES)
    time_column = table.require(*TIME_NAMES)
    cutoff_column = table.find("cutoff")
    model_columns = _model_columns(table, id_column, time_column)

    frame = pd.DataFrame({ID: np.array(structure.ids, dtype=object)[_structure_rows(table, id_column, structure)]})
    frame["ds"] = read_time_index(table, time_column)
    if cutoff_column is not None and frame.duplicated().any():
        frame["cutoff"] = read_time_index(table, cutoff_column)
    keys = list(frame)
    for column, values in zip(model_columns, read_numbers(table, model_columns), strict=True):
        frame[table.header[column]] = values
    return _without_repeats(table, frame, keys)


def _model_columns(table: Table, id_column: int, time_column: int) -> list[int]:
    """Lists the columns of forecasts. One that is named like an exported label counts if it holds numbers."""
    named_like_labels = map(table.find, EXPORTED_LABELS)
    label_columns = [column for column in named_like_labels if column is not None and not _has_number(table, column)]
    bookkeeping_columns = [table.find(name) for name in BOOKKEEPING]
    candidates = named_columns(table, [id_column, time_column, *label_columns, *bookkeeping_columns])
    model_columns = [column for column in candidates if not INTERVAL.search(table.header[column])]
    if not model_columns:
        raise InputError(f"{table.name} has no column of forecasts beside the ids and times")
    return model_columns


def _has_number(table: Table, column: int) -> bool:
    return any(map(NUMBER_LIKE.fullmatch, table.labels(column, required=False).texts))


def read_weights(path: Path, options: ReadOptions) -> tuple[pd.DataFrame, Table]:
    """Returns a frame of `unique_id`, `weight` and the file's `row`, and the table that it was read from."""
    table = read_table(path, options, [ID, "weight"])
    weights = read_numbers(table, [table.require("weight")])[0]
    is_valid = weights >= 0  # NaN is not
    if not is_valid.all():
        table.refuse(~is_valid, "a weight must be a number, zero or more")
    frame = pd.DataFrame({ID: table.texts(table.require(*ID_NAMES)), "weight": weights})
    _require_no_conflict(table, frame, [ID])
    return frame.assign(row=table.row_numbers), table


def read_bounds(
    path: Path, calendar: Calendar, options: ReadOptions, coarser: Sequence[CoarserFrequency] = ()
) -> tuple[pd.DataFrame, Table]:
    """Reads the bounds that a config names. Returns a frame, and the table that it was read from.

    The frame has `unique_id`, `lower` and `upper` (NaN for none), `freq` and `period` (see `read_limit_periods`),
    and the file's `row`.
    """
    table = read_table(path, options, [ID, "lower", "upper"])
    table = with_one_time(table, Columns(), calendar)
    frame = _undated_bounds(table, table.find(*TIME_NAMES), table.find(*FREQ_NAMES))
    frame["freq"], frame["period"] = read_limit_periods(table, calendar, coarser, options)
    _require_no_conflict(table, frame, [ID, "freq", "period"])
    return frame.assign(row=table.row_numbers), table


def read_bounds_at(table: Table, structure: Structure, times: pd.Index) -> tuple[Floats, Floats]:
    """Reads bounds for base forecasts at these times: the lower and the upper, `(series, times)`, with NaN for none.

    A row with a time overrules one without. Rows for other times are ignored.
    """
    series = _structure_rows(table, table.require(*ID_NAMES), structure)
    time_column = table.find(*TIME_NAMES)
    frame = _undated_bounds(table, time_column)
    is_dated = dated_rows(table, time_column)
    steps = np.zeros(len(table), dtype=int)
    if time_column is not None and is_dated.any():
        steps[is_dated] = _steps_of_dated_rows(table, time_column, is_dated, times)
    applies = steps >= 0
    frame["period"] = np.where(is_dated, steps, np.nan)
    _require_no_conflict(table, frame[applies], [ID, "period"])

    lower, upper = np.full((2, len(structure), len(times)), np.nan)
    for bounds, values in ((lower, frame["lower"].to_numpy()), (upper, frame["upper"].to_numpy())):
        is_stated = applies & ~np.isnan(values)
        for_all_steps = is_stated & ~is_dated
        for_one_step = is_stated & is_dated
        bounds[series[for_all_steps]] = values[for_all_steps, None]
        bounds[series[for_one_step], steps[for_one_step]] = values[for_one_step]
    return lower, upper


def _steps_of_dated_rows(table: Table, time_column: int, is_dated: Mask, times: pd.Index) -> Ints:
    """Returns the position of each dated row's time among `times`, or -1. At least one must be among them."""
    if isinstance(times, pd.DatetimeIndex) and len(times) > 1:
        texts = table.texts(time_column, required=False)
        months = np.array([0 if STEP.fullmatch(text) else months_spanned(text) for text in texts])
        days_between_times = np.diff(times.sort_values()).min() / pd.Timedelta(days=1)
        spans_several = DAYS_BELOW_A_MONTH * months > days_between_times
        if spans_several.any():
            table.refuse(spans_several, "this time spans several of the forecasts'; give a row for each")
    steps = times.get_indexer(read_time_index(table.only(is_dated), time_column))
    if (steps < 0).all():
        raise InputError(f"{table.name} has no time in common with the base forecasts")
    return steps


def _undated_bounds(table: Table, time_column: int | None, freq_column: int | None = None) -> pd.DataFrame:
    """Reads each row's id and limits, and leaves its `period` for the caller to fill."""
    id_column = table.require(*ID_NAMES)
    limits = read_limits(table, [id_column, time_column, freq_column], "unique_id, lower, upper, ds, freq and note")
    return pd.DataFrame({ID: table.texts(id_column), "period": np.nan, **limits})


def _structure_rows(table: Table, id_column: int, structure: Structure) -> Ints:
    """Returns the position of each row's series in the structure, and refuses one that is not there."""
    codes, ids = table.labels(id_column)
    positions = structure.find(ids)
    is_unknown = positions < 0
    if is_unknown.any():
        table.refuse(is_unknown[codes], no_such_series(ids[is_unknown.argmax()], structure))
    return positions[codes]


def no_such_series(series: str, structure: Structure) -> str:
    """Words the error for an unknown id, with a suggestion if a known one is close."""
    return f"the structure has no series {series!r}{suggest_id(series, structure)}"


def suggest_id(unknown_id: str, structure: Structure) -> str:
    """Returns "; did you mean …?" to end a message with, or nothing if no id is close."""
    return did_you_mean(unknown_id, structure.ids[:MAX_SUGGESTION_CANDIDATES])


def _without_repeats(table: Table, frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Drops rows that repeat an earlier one exactly, and refuses one that repeats only its `keys`.

    The frame's index must hold the positions of the table's rows.
    """
    frame = frame.drop_duplicates()
    conflicts = frame.index[frame.duplicated(keys)]
    if len(conflicts):
        row = conflicts[0]
        table.refuse(row, f"{frame.loc[row, ID]!r} has other values in an earlier row for the same time; keep one")
    return frame.reset_index(drop=True)


def _require_no_conflict(table: Table, frame: pd.DataFrame, keys: list[str]) -> None:
    """Refuses what `_without_repeats` does, for a caller to whom exact repeats do no harm."""
    _without_repeats(table, frame, keys)
