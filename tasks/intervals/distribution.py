"""Prediction intervals: how wide they must be, their ends, and how they would have done in the last window."""

from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.blocks import rowwise
from flowrec.calibration import Outlook, Spread, Window, calibrate
from flowrec.metrics import coverage, crps, scaled
from flowrec.sampling import interval_names, intervals_of
from flowrec.tasks.backtest.scores import Evaluation
from flowrec.tasks.forecast.base import ModelForecast, read_base
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.intervals.samples import known_residuals, samples
from flowrec.tasks.prepare.prepared import PreparedData, read_stage, rows_among
from flowrec.tasks.reconcile.candidates import basis, read_candidate
from flowrec.tasks.reconcile.routing import route
from flowrec.tasks.reconcile.settings import Pair
from flowrec.tasks.run.executor import Executor
from flowrec.tasks.store.arrays import is_cached, read_arrays, write_arrays
from flowrec.tasks.store.files import cache_reading, digest
from flowrec.updates.engine import LiveState


def stage_outlooks(plan: Plan, evaluation: Evaluation, executor: Executor) -> None:
    run, pair = plan.run, evaluation.chosen
    if run.config.levels:
        lacking = [
            one for one in evaluation.windows if not (run.heavy and is_cached(run.store, _file(plan, pair, one)))
        ]
        run.gather(executor, run.calls(look_ahead, [run.cutoff, *lacking], plan, pair), "cutoffs")


def _file(plan: Plan, pair: Pair, cutoff: int) -> str:
    if plan.run.heavy and cutoff != plan.run.cutoff:
        return f"cache/staged/{cutoff}/{digest('outlook', pair, basis(plan, cutoff))}.parquet"
    return plan.run.staged(cutoff, "outlook")


def look_ahead(plan: Plan, pair: Pair, cutoff: int) -> None:
    """Stages what was known of each series' errors at a cutoff, and for a window what they then were."""
    run, prepared = plan.run, read_stage(plan.run, cutoff)
    base, point = read_base(plan, pair[0], cutoff), read_candidate(plan, prepared, pair).values
    history = np.where(prepared.filled, np.nan, prepared.history)
    arrays = dict(vars(Outlook.of(point, known_residuals(prepared, base), history, run.config.season)))
    if cutoff != run.cutoff:
        arrays["errors"] = np.where(False if base.off is None else base.off, np.nan, prepared.demand - point)
    write_arrays(run.store, _file(plan, pair, cutoff), arrays)


def spread_at(plan: Plan, evaluation: Evaluation, prepared: PreparedData) -> Spread:
    """From the windows that had ended by then."""

    def read(cutoff: int) -> tuple[Outlook, Any]:
        with cache_reading():
            arrays = read_arrays(plan.run.store, _file(plan, evaluation.chosen, cutoff))[0]
        return Outlook(arrays["point"], arrays["typical"], arrays["level"]), arrays.get("errors")

    earlier = [
        Window(*read(cutoff), rows_among(prepared.structure, read_stage(plan.run, cutoff).structure))
        for cutoff in evaluation.windows
        if cutoff + plan.run.config.horizon <= prepared.cutoff
    ]
    return calibrate(read(prepared.cutoff)[0], earlier)


def score_intervals(plan: Plan, evaluation: Evaluation) -> dict[str, float]:
    """Coverage and CRPS in the last window, from the spread that earlier ones gave it."""
    prepared, (model, name) = read_stage(plan.run, evaluation.windows[-1]), evaluation.chosen
    base, point = read_base(plan, model, prepared.cutoff), read_candidate(plan, prepared, evaluation.chosen).values
    return _scores(prepared, name, base, route(prepared, name, base, point).live, spread_at(plan, evaluation, prepared))


def sampled(
    prepared: PreparedData,
    name: str,
    base: ModelForecast,
    live: LiveState,
    spread: Spread,
    actual: Floats | None = None,
) -> tuple[dict[str, Floats], Floats]:
    """The intervals' ends, and `crps` against any actuals; and the last steps' samples, or with `temporal` all."""
    levels, slots, point, parts = prepared.run.config.levels, live.view()[1], live.values, []
    for steps, paths in samples(prepared, name, base, live.routing, spread):
        paths = paths if np.array_equal(slots, np.arange(len(paths))) else paths[slots]
        parts.append(intervals_of(paths, point[:, steps], levels, live.routing.sharing.whole))
        if actual is not None:
            parts[-1]["crps"] = rowwise(crps, paths, actual[:, steps])
    return {key: np.hstack([part[key] for part in parts]) for key in parts[0]}, paths


def _scores(
    prepared: PreparedData, name: str, base: ModelForecast, live: LiveState, spread: Spread
) -> dict[str, float]:
    structure, scores = live.structure, {}
    actual = prepared.actuals(structure)
    if base.off is not None:  # nothing is forecast for those times
        actual[np.pad(base.off, ((0, live.routing.sheet.size - len(base.off)), (0, 0)))[live.view()[1]]] = np.nan
    ends = sampled(prepared, name, base, live, spread, actual)[0]
    groups = {"": np.arange(len(structure))} | {f"/{tag}": rows for tag, rows in structure.tags.items()}
    for suffix, rows in groups.items():
        scores[f"scaled_crps{suffix}"] = scaled(ends["crps"][rows], actual[rows])
        for level in prepared.run.config.levels:
            low, high = (ends[end][rows] for end in interval_names(level))
            scores[f"coverage_{level:g}{suffix}"] = coverage(low, high, actual[rows])
    return scores
