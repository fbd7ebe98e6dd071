"""A version's forecast at the coarser frequencies: the actuals so far, plus the sum of the steps."""

from dataclasses import replace

import numpy as np

from flowrec.arrays import Floats
from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.frequencies import Coarser, named
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import Forecasts, read_forecasts
from flowrec.tasks.store.versions import Version


def over_periods(table: Floats, coarser: Coarser, cutoff: int) -> Floats:
    """Sums the second axis over each period that ends within it."""
    ending = [one for one in coarser.stretches(cutoff, table.shape[1]) if one.ends]
    return (
        np.add.reduceat(table[:, : ending[-1].stop], [one.start for one in ending], axis=1) if ending else table[:, :0]
    )


def at_frequency(store: Store, version: Version, now: Forecasts, freq: str) -> Forecasts:
    """`now` is the version's own forecast. After an update, the run's intervals move along with it."""
    run = version.run_manifest(store)
    coarser = [Coarser(one["name"], now.calendar, Calendar(**one["calendar"])) for one in run.get("temporal", ())]
    if not (one := named(coarser, freq)):
        known = some([now.calendar.freq, *(one.name for one in coarser)])
        raise InputError(f"this forecast has the frequencies {known}; for {freq!r}, add it to `temporal` and run again")
    sums = {name: over_periods(table, one, now.cutoff) for name, table in now.tables.items() if name != "base"}
    if not (values := sums.pop("forecast")).size:
        return replace(now, calendar=one.calendar, tables={"forecast": values, **sums, "so_far": values})
    stored = read_forecasts(store, version.run_file(f"periods-{coarser.index(one)}.parquet"))
    rows = stored.rows(now.ids)
    then, known = {name: table[rows] for name, table in stored.tables.items()}, (rows >= 0)[:, None]
    tables, whole = {"forecast": values}, run["whole"]
    for name, outer in sums.items():  # the sum of the steps' ends is as far out as that of a period can sensibly be
        end = np.clip(then[name] + (values - then["rest"]), *np.sort([values, outer], axis=0))
        end = np.where(known & (then["rest"].any(axis=1) | ~values.any(axis=1))[:, None], end, outer)
        least, most = (np.ceil(then["lower"]), np.floor(then["upper"])) if whole else (then["lower"], then["upper"])
        end = np.where(known, np.clip(end, np.minimum(least, values), np.maximum(most, values)), end)
        tables[name] = end if version.kind == "update" else then[name]
    so_far = then["so_far"] * known
    tables = {name: so_far + table for name, table in tables.items()} | {"so_far": so_far}
    return replace(stored, ids=now.ids, levels=now.levels, tables=tables)
