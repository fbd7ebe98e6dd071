"""Reads a FlowRec reconciler's bounds, weights and fixed series from the config and its files."""

from collections.abc import Collection

import pandas as pd

from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest, some
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.config.rules import COLUMNS, NO_SUMS, SUMS, Rules
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.columns import Columns, with_one_time
from flowrec.tasks.ingest.formats.constraints import EXPECTED, read_constraints
from flowrec.tasks.ingest.formats.series import read_bounds, read_periods, read_weights
from flowrec.tasks.ingest.formats.table import Table, read_table
from flowrec.weights import NAMED


def read_rules(
    config: Config, name: str, calendar: Calendar, first: int, structure: Structure | None, also: Collection[str]
) -> tuple[Rules, list[Table]]:
    """With the tables that were read. Ids must be in the structure, or among `also`."""
    options, key = config.reconcilers[name], f"reconcilers.{name}"
    assert isinstance(options, FlowRecOptions)
    parts, sums, tables, coarser = [], [], [], config.coarser(calendar, first)
    for side, column in (("lower", "lower"), ("upper", "upper"), ("weights", "weight")):
        if isinstance(given := getattr(options, side), dict) and given:
            parts.append((f"`{key}.{side}`", pd.DataFrame({"unique_id": list(given), column: list(given.values())})))
    if options.fixed:
        parts.append((f"`{key}.fixed`", pd.DataFrame({"unique_id": options.fixed, "fixed": 1.0})))
    if options.bounds:
        frame, table = read_bounds(config.file(options.bounds), calendar, config.form(options.bounds), coarser)
        parts, tables = [*parts, (options.bounds, frame[frame.freq == ""])], [table]
        sums.append((options.bounds, frame.assign(name=frame.unique_id, coefficient=1.0)[frame.freq != ""]))
    if options.constraints:
        form = config.form(options.constraints)
        table = with_one_time(read_table(config.file(options.constraints), form, EXPECTED), Columns(), calendar)
        frame = read_constraints(table, *read_periods(table, calendar, coarser, form))
        if sums and (both := frame.name.isin(sums[0][1].name)).any():
            table.refuse(both.to_numpy(), f"this name is that of a series in {options.bounds}; choose another")
        sums, tables = [*sums, (options.constraints, frame)], [*tables, table]
    if isinstance(options.weights, str) and options.weights not in NAMED:
        if not config.file(options.weights).is_file():
            hint = nearest(options.weights, NAMED)
            raise InputError(f"`{key}.weights` is {options.weights!r}: neither a file nor one of {some(NAMED)}{hint}")
        frame, table = read_weights(config.file(options.weights), config.form(options.weights))
        parts, tables = [*parts, (options.weights, frame)], [*tables, table]
    for source, frame in [*parts, *sums] if structure else ():
        assert structure
        ids = frame["unique_id"]
        unknown = frame[(structure.find(ids) < 0) & ~ids.isin(["", *also]) & ~("path:" + ids).isin(also)]
        if len(unknown):
            where = f"{source}, row {unknown['row'].iloc[0]}" if "row" in frame else source
            hint = nearest(unknown["unique_id"].iloc[0], structure.ids[:20_000])
            raise InputError(f"{where}: the structure has no series {some(unknown['unique_id'].unique())}{hint}")
    frames = [frame.reindex(columns=list(COLUMNS)) for _, frame in parts] or [pd.DataFrame(columns=list(COLUMNS))]
    entries = pd.concat([frame.astype(COLUMNS) for frame in frames], ignore_index=True)
    summed = [frame[list(SUMS)].astype(SUMS) for _, frame in sums if len(frame)]
    return Rules(options, entries, pd.concat(summed, ignore_index=True) if summed else NO_SUMS), tables
