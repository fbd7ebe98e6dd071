"""Reads a FlowRec reconciler's bounds, weights, fixed series and constraints from the config and its files.

    reconcilers:
      flowrec: {upper: {"node:A": 500}, fixed: ["node:B"], bounds: caps.csv, constraints: docks.csv, weights: w.csv}

Whatever is about one series at single steps becomes a row of `Rules.entries`. Whatever limits a sum, over several
series or over the steps of a coarser period, becomes rows of `Rules.sums`.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import pandas as pd

from flowrec.calendar import Calendar
from flowrec.errors import InputError, did_you_mean, quote_some
from flowrec.frequencies import CoarserFrequency
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.config.rules import ENTRY_COLUMNS, NO_SUMS, SUM_COLUMNS, Rules
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.columns import Columns, with_one_time
from flowrec.tasks.ingest.formats.constraints import CONSTRAINT_COLUMNS, read_constraints
from flowrec.tasks.ingest.formats.limit_columns import read_limit_periods
from flowrec.tasks.ingest.formats.series import read_bounds, read_weights, suggest_id
from flowrec.tasks.ingest.formats.table import Table, read_table
from flowrec.tasks.ingest.reading import Reading
from flowrec.weights import NAMED


class _Rows(NamedTuple):
    """Rows of `Rules.entries` or `Rules.sums`, with the file or the config key that they come from."""

    source: str
    frame: pd.DataFrame


def read_rules(reading: Reading, name: str, calendar: Calendar, event_ids: Collection[str]) -> Rules:
    """Reads the rules of the reconciler with this name.

    Each id must be in the structure, or among the `event_ids` of the series that an event has created or may create.
    """
    config = reading.config
    options = config.reconcilers[name]
    assert isinstance(options, FlowRecOptions)
    coarser = config.coarser(calendar, reading.history.first if reading.history else 0)
    entries = _entries_in_config(options, name)
    sums: list[_Rows] = []
    tables: list[Table] = []

    if options.bounds:
        bounds, table = read_bounds(config.file(options.bounds), calendar, config.read_options(options.bounds), coarser)
        tables.append(table)
        on_single_steps = bounds["freq"] == ""
        entries.append(_Rows(options.bounds, bounds[on_single_steps]))
        # A bound on a coarser period is a constraint with one term, and is named after its series.
        as_constraints = bounds.assign(name=bounds["unique_id"], coefficient=1.0)
        sums.append(_Rows(options.bounds, as_constraints[~on_single_steps]))
    if options.constraints:
        constraints, table = _read_constraints_file(config, options.constraints, calendar, coarser)
        tables.append(table)
        if options.bounds:
            _require_other_names(table, constraints, coarser_bounds=sums[0])
        sums.append(_Rows(options.constraints, constraints))
    if isinstance(options.weights, str) and options.weights not in NAMED:
        weights, table = _read_weights_file(config, options.weights, name)
        tables.append(table)
        entries.append(_Rows(options.weights, weights))

    if reading.structure:
        for rows in [*entries, *sums]:
            _require_known_ids(rows, reading.structure, event_ids)
    for table in tables:
        reading.record_table(table)
    return Rules(options, _join_entries(entries), _join_sums(sums))


def _entries_in_config(options: FlowRecOptions, name: str) -> list[_Rows]:
    """Gathers the bounds and weights that the config gives by id, and its fixed series."""
    entries = []
    for option, column in (("lower", "lower"), ("upper", "upper"), ("weights", "weight")):
        by_id = getattr(options, option)
        if isinstance(by_id, dict) and by_id:
            frame = pd.DataFrame({"unique_id": list(by_id), column: list(by_id.values())})
            entries.append(_Rows(f"`reconcilers.{name}.{option}`", frame))
    if options.fixed:
        frame = pd.DataFrame({"unique_id": options.fixed, "fixed": 1.0})
        entries.append(_Rows(f"`reconcilers.{name}.fixed`", frame))
    return entries


def _read_constraints_file(
    config: Config, file: str, calendar: Calendar, coarser: Sequence[CoarserFrequency]
) -> tuple[pd.DataFrame, Table]:
    read_options = config.read_options(file)
    table = read_table(config.file(file), read_options, CONSTRAINT_COLUMNS)
    table = with_one_time(table, Columns(), calendar)
    frequencies, periods = read_limit_periods(table, calendar, coarser, read_options)
    return read_constraints(table, frequencies, periods), table


def _read_weights_file(config: Config, file: str, name: str) -> tuple[pd.DataFrame, Table]:
    if not config.file(file).is_file():
        hint = did_you_mean(file, NAMED)
        raise InputError(
            f"`reconcilers.{name}.weights` is {file!r}: neither a file nor one of {quote_some(NAMED)}{hint}"
        )
    return read_weights(config.file(file), config.read_options(file))


def _require_other_names(table: Table, constraints: pd.DataFrame, coarser_bounds: _Rows) -> None:
    """Refuses a constraint that has the name of a bound on a coarser period, since their rows would be mixed."""
    clashes = constraints["name"].isin(coarser_bounds.frame["name"]).to_numpy()
    if clashes.any():
        table.refuse(clashes, f"this name is that of a series in {coarser_bounds.source}; choose another")


def _require_known_ids(rows: _Rows, structure: Structure, event_ids: Collection[str]) -> None:
    """Refuses an id that names no series. The id may be empty, in a row that only gives a constraint's limit."""
    ids = rows.frame["unique_id"]
    is_known = (structure.find(ids) >= 0) | ids.isin(["", *event_ids]) | ("path:" + ids).isin(event_ids)
    unknown = rows.frame[~is_known]
    if len(unknown):
        place = f"{rows.source}, row {unknown['row'].iloc[0]}" if "row" in unknown else rows.source
        hint = suggest_id(unknown["unique_id"].iloc[0], structure)
        raise InputError(f"{place}: the structure has no series {quote_some(unknown['unique_id'].unique())}{hint}")


def _join_entries(entries: list[_Rows]) -> pd.DataFrame:
    frames = [rows.frame.reindex(columns=list(ENTRY_COLUMNS)) for rows in entries]
    if not frames:
        frames = [pd.DataFrame(columns=list(ENTRY_COLUMNS))]
    return pd.concat([frame.astype(ENTRY_COLUMNS) for frame in frames], ignore_index=True)


def _join_sums(sums: list[_Rows]) -> pd.DataFrame:
    frames = [rows.frame[list(SUM_COLUMNS)].astype(SUM_COLUMNS) for rows in sums if len(rows.frame)]
    return pd.concat(frames, ignore_index=True) if frames else NO_SUMS
