"""A version's forecast at the coarser frequencies: the actuals so far, plus the sum of the steps."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.calendar import Calendar
from flowrec.errors import InputError, some
from flowrec.frequencies import Coarser, named
from flowrec.sampling import intervals_of
from flowrec.structure import id_index
from flowrec.updates.engine import LiveState
from tasks.history.stage import Stage
from tasks.models.planning import Plan
from tasks.scoring.frequencies import over_periods
from tasks.store.files import Store
from tasks.store.forecasts import Forecasts, read_forecasts, write_forecasts
from tasks.store.versions import Version


def write_periods(plan: Plan, stage: Stage, draft: Version, live: LiveState, samples: Floats | None) -> list[Any]:
    """Returns each frequency's name and calendar, for the manifest."""
    structure, sharing, coarser = live.structure, live.routing.sharing, plan.run.inputs.coarser
    rows, matrix = (
        id_index(stage.structure).get_indexer(structure.ids),
        sharing.shared.matrix(structure.find, len(structure)),
    )
    for number, one in enumerate(coarser):
        if not (values := over_periods(live.values, one, stage.cutoff)).size:
            continue
        so_far, stretches = np.zeros_like(values), one.stretches(stage.cutoff, live.values.shape[1])
        so_far[:, 0] = np.where(rows >= 0, stage.so_far[rows, number], 0)
        tables = {"rest": values, "so_far": so_far, "lower": values - np.inf, "upper": values + np.inf}
        places = {(own.start, own.stop): k for k, own in enumerate(stretches) if own.ends}
        for span in sharing.shared.spans:
            if (k := places.get((span.start, span.stop))) is not None and matrix[span.row].data.tolist() == [1.0]:
                tables["lower"][matrix[span.row].indices, k] = span.lower
                tables["upper"][matrix[span.row].indices, k] = span.upper
        if samples is not None:
            tables |= intervals_of(
                over_periods(samples, one, stage.cutoff), values, plan.run.config.levels, sharing.whole
            )
        found = Forecasts(structure.ids, structure.levels, one.calendar, stretches[0].period - 1, tables)
        write_forecasts(plan.run.store, draft.file(f"periods-{number}.parquet"), found)
    return [{"name": one.name, "calendar": asdict(one.calendar)} for one in coarser]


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
