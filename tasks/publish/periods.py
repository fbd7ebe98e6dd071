"""Writes a run's forecast at the coarser frequencies of `temporal`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.sampling import intervals_of
from flowrec.structure import id_index
from flowrec.tasks.export.periods import over_periods
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.store.forecasts import Forecasts, write_forecasts
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import LiveState


def write_periods(
    plan: Plan, prepared: PreparedData, draft: Version, live: LiveState, samples: Floats | None
) -> list[Any]:
    """Returns each frequency's name and calendar, for the manifest."""
    structure, sharing, coarser = live.structure, live.routing.sharing, plan.run.inputs.coarser
    rows, matrix = (
        id_index(prepared.structure).get_indexer(structure.ids),
        sharing.shared.matrix(structure.find, len(structure)),
    )
    for number, one in enumerate(coarser):
        if not (values := over_periods(live.values, one, prepared.cutoff)).size:
            continue
        so_far, stretches = np.zeros_like(values), one.stretches(prepared.cutoff, live.values.shape[1])
        so_far[:, 0] = np.where(rows >= 0, prepared.so_far[rows, number], 0)
        tables = {"rest": values, "so_far": so_far, "lower": values - np.inf, "upper": values + np.inf}
        places = {(own.start, own.stop): k for k, own in enumerate(stretches) if own.ends}
        for span in sharing.shared.spans:
            if (k := places.get((span.start, span.stop))) is not None and matrix[span.row].data.tolist() == [1.0]:
                tables["lower"][matrix[span.row].indices, k] = span.lower
                tables["upper"][matrix[span.row].indices, k] = span.upper
        if samples is not None:
            tables |= intervals_of(
                over_periods(samples, one, prepared.cutoff), values, plan.run.config.levels, sharing.whole
            )
        found = Forecasts(structure.ids, structure.levels, one.calendar, stretches[0].period - 1, tables)
        write_forecasts(plan.run.store, draft.file(f"periods-{number}.parquet"), found)
    return [{"name": one.name, "calendar": asdict(one.calendar)} for one in coarser]
