"""Gives a version's forecast at a coarser frequency: a period's actuals so far, plus the sum of its other steps."""

from dataclasses import replace

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.frequencies import CoarserFrequency, find_frequency
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import Forecasts, read_forecasts
from flowrec.tasks.store.versions import Version


def sum_over_periods(table: Floats, coarser: CoarserFrequency, cutoff: int) -> Floats:
    """Sums a table of shape (series, steps, ...) over each period that ends within those steps."""
    ending = [stretch for stretch in coarser.stretches(cutoff, table.shape[1]) if stretch.ends]
    if not ending:
        return table[:, :0]
    starts = [stretch.start for stretch in ending]
    return np.add.reduceat(table[:, : ending[-1].stop], starts, axis=1)


def at_frequency(store: Store, version: Version, published: Forecasts, freq: str) -> Forecasts:
    """Converts the version's forecast, `published`, to a frequency that its run had under `temporal`.

    The tables are `forecast`, the intervals' ends and `so_far`, each of shape (series, periods). The others include
    `so_far`. After an update, the run's intervals move along with the forecast.
    """
    run_manifest = version.run_manifest(store)
    frequencies = [
        CoarserFrequency(record["name"], published.calendar, Calendar(**record["calendar"]))
        for record in run_manifest.get("temporal", ())
    ]
    coarser = find_frequency(frequencies, freq)
    if coarser is None:
        known = quote_some([published.calendar.freq, *(frequency.name for frequency in frequencies)])
        raise InputError(f"this forecast has the frequencies {known}; for {freq!r}, add it to `temporal` and run again")

    # The forecast, and the intervals' ends, are summed over the steps that are left of each period.
    sums = {
        name: sum_over_periods(table, coarser, published.cutoff)
        for name, table in published.tables.items()
        if name != "base"
    }
    rest = sums.pop("forecast")
    if not rest.size:
        return replace(published, calendar=coarser.calendar, tables={"forecast": rest, **sums, "so_far": rest})

    stored = read_forecasts(store, version.run_file(f"periods-{frequencies.index(coarser)}.parquet"))
    rows = stored.rows(published.ids)
    in_run = (rows >= 0)[:, None]  # an update may have added series, whose rows in `run_tables` are arbitrary
    run_tables = {name: table[rows] for name, table in stored.tables.items()}
    tables = {"forecast": rest}
    for name, summed_ends in sums.items():
        if version.kind == "update":
            ends = _moved_ends(run_tables[name], run_tables["rest"], rest, summed_ends, in_run)
            tables[name] = np.where(in_run, _within_bounds(ends, rest, run_tables, run_manifest["whole"]), ends)
        else:
            tables[name] = run_tables[name]
    so_far = run_tables["so_far"] * in_run
    totals = {name: so_far + table for name, table in tables.items()}
    return replace(stored, ids=published.ids, levels=published.levels, tables=totals | {"so_far": so_far})


def _moved_ends(run_ends: Floats, run_rest: Floats, rest: Floats, summed_ends: Floats, in_run: Mask) -> Floats:
    """Moves one end of the run's intervals by as much as updates have moved the forecast, from `run_rest` to `rest`.

    A period's end cannot sensibly lie further out than the sum of its steps' ends. That sum also serves for a series
    whose interval the run cannot tell: one that is new, or that had no flow and has some now.
    """
    moved = np.clip(run_ends + (rest - run_rest), *np.sort([rest, summed_ends], axis=0))
    gained_flow = ~run_rest.any(axis=1, keepdims=True) & rest.any(axis=1, keepdims=True)
    return np.where(in_run & ~gained_flow, moved, summed_ends)


def _within_bounds(ends: Floats, rest: Floats, run_tables: dict[str, Floats], integer: bool) -> Floats:
    """Clips intervals' ends to the run's bounds on each period, which are widened to hold the forecast."""
    lower = run_tables["lower"]
    upper = run_tables["upper"]
    if integer:
        lower = np.ceil(lower)
        upper = np.floor(upper)
    return np.clip(ends, np.minimum(lower, rest), np.maximum(upper, rest))
