"""Writes a run's forecast at the coarser frequencies of `temporal`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.frequencies import CoarserFrequency
from flowrec.sampling import intervals_of
from flowrec.tasks.export.periods import sum_over_periods
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.run.structures import rows_among
from flowrec.tasks.store.forecasts import Forecasts, write_forecasts
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import LiveState


def write_periods(
    prepared: PreparedData, draft: Version, live: LiveState, samples: Floats | None
) -> list[dict[str, Any]]:
    """Writes a file for each frequency that has a period which ends within the horizon.

    Its tables are of shape (series, periods): `rest` is the forecast of the steps that are left of each period, and
    `so_far` what has flowed in it already. The bounds and the intervals' ends are those of `rest`. `samples` are of
    shape (series, steps, samples). Returns each frequency's name and calendar, for the manifest.
    """
    run = prepared.run
    structure = live.structure
    history_rows = rows_among(prepared.structure, structure)
    for index, coarser in enumerate(run.inputs.coarser):
        rest = sum_over_periods(live.values, coarser, run.cutoff)
        if not rest.size:
            continue
        so_far = np.zeros_like(rest)
        so_far[:, 0] = np.where(history_rows >= 0, prepared.so_far[history_rows, index], 0)
        lower, upper = _period_bounds(live, coarser, run.cutoff, rest.shape)
        tables = {"rest": rest, "so_far": so_far, "lower": lower, "upper": upper}
        if samples is not None:
            period_samples = sum_over_periods(samples, coarser, run.cutoff)
            tables |= intervals_of(period_samples, rest, run.config.levels, live.routing.joint_limits.integer)

        first_period = coarser.stretches(run.cutoff, run.config.horizon)[0].period
        forecasts = Forecasts(structure.ids, structure.levels, coarser.calendar, first_period - 1, tables)
        write_forecasts(run.store, draft.file(f"periods-{index}.parquet"), forecasts)
    return [{"name": coarser.name, "calendar": asdict(coarser.calendar)} for coarser in run.inputs.coarser]


def _period_bounds(
    live: LiveState, coarser: CoarserFrequency, cutoff: int, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """Picks out the limits on single series over this frequency's periods, as lower and upper bounds."""
    limits = live.routing.joint_limits.constraints
    coefficients = limits.matrix(live.structure.find, len(live.structure))
    stretches = coarser.stretches(cutoff, live.values.shape[1])
    columns = {(stretch.start, stretch.stop): column for column, stretch in enumerate(stretches) if stretch.ends}
    lower = np.full(shape, -np.inf)
    upper = np.full(shape, np.inf)
    for span in limits.spans:
        column = columns.get((span.start, span.stop))
        terms = coefficients[span.row]
        if column is not None and terms.data.tolist() == [1.0]:
            lower[terms.indices, column] = span.lower
            upper[terms.indices, column] = span.upper
    return lower, upper
