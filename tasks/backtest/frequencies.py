"""What reconciling across time gains over plain summing, at each frequency, in the backtest windows."""

from dataclasses import replace
from typing import Any

import numpy as np

from flowrec.errors import InputError, SolverError
from flowrec.tasks.backtest.scores import Evaluation
from flowrec.tasks.export.periods import over_periods
from flowrec.tasks.forecast.base import read_base
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.prepare.prepared import read_stage
from flowrec.tasks.reconcile.across_time import across_time
from flowrec.tasks.reconcile.candidates import read_routed
from flowrec.tasks.reconcile.routing import route


def score_frequencies(plan: Plan, evaluation: Evaluation) -> tuple[list[dict[str, Any]], list[str]]:
    """For the chosen pair, the finest frequency first; and warnings.

    A score is NaN where no window holds the end of a period.
    """
    run, (model, name), coarser = plan.run, evaluation.chosen, plan.run.inputs.coarser
    sums = np.zeros((len(coarser) + 1, 2, 3))  # frequency × (across time, summed) × (squares, sizes, count)
    warnings = []
    for cutoff in evaluation.windows:
        stage, base = read_stage(run, cutoff), read_base(plan, model, cutoff)
        try:
            values = across_time(plan, stage, name, base)[0]
            live = route(stage, name, replace(base, values=values), values).live
        except (InputError, SolverError) as error:
            warnings.append(f"the window as of {run.inputs.calendar.text(cutoff)} is not scored across time: {error}")
            continue
        actual = stage.actuals(live.structure)
        for k, errors in enumerate((live.values - actual, read_routed(plan, stage, evaluation.chosen) - actual)):
            for row, own in zip(sums, (errors, *(over_periods(errors, one, cutoff) for one in coarser)), strict=True):
                row[k] += np.nansum(own**2), np.nansum(np.abs(own)), (~np.isnan(own)).sum()
    means = np.divide(sums[..., :2], sums[..., 2:], out=np.full((len(sums), 2, 2), np.nan), where=sums[..., 2:] > 0)
    return [
        {"freq": freq, "rmse": ours[0] ** 0.5, "summed_rmse": plain[0] ** 0.5, "mae": ours[1], "summed_mae": plain[1]}
        for freq, (ours, plain) in zip((run.config.freq, *run.config.temporal), means.tolist(), strict=True)
    ], warnings
