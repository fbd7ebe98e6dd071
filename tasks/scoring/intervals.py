"""Prediction intervals: how wide they must be, their ends, and how they would have done in the last window."""

import numpy as np

from flowrec.arrays import Floats
from flowrec.blocks import rowwise
from flowrec.calibration import Outlook, Spread, Window, calibrate
from flowrec.metrics import coverage, crps, scaled
from flowrec.sampling import interval_names, intervals_of
from flowrec.structure import id_index
from flowrec.updates.engine import LiveState
from tasks.history.stage import Stage, read_stage
from tasks.models.base import Base, read_base
from tasks.models.planning import Plan
from tasks.reconcile.candidates import read_candidate
from tasks.reconcile.routing import route
from tasks.reconcile.settings import Pair
from tasks.scoring.samples import known_residuals, samples


def calibration(plan: Plan, pair: Pair, windows: list[int]) -> tuple[Spread, dict[str, float]]:
    """The forecast's spread; and coverage and CRPS in the last window, from the spread that earlier ones gave it."""
    run, seen, scores = plan.run, list[tuple[int, list[str], Outlook, Floats]](), {}
    for cutoff in (*windows, run.cutoff):
        stage = read_stage(run, cutoff)
        base, point = read_base(plan, pair[0], cutoff), read_candidate(plan, stage, pair).values
        history = np.where(stage.filled, np.nan, stage.history)
        outlook = Outlook.of(point, known_residuals(stage, base), history, run.config.season)
        if cutoff in (run.cutoff, *windows[-1:]):
            earlier = [one for one in seen if one[0] + run.config.horizon <= cutoff]
            rows = id_index(stage.structure).get_indexer
            spread = calibrate(outlook, [Window(then, errors, rows(ids)) for _, ids, then, errors in earlier])
        if cutoff in windows[-1:]:
            scores = _scores(stage, pair[1], base, route(stage, pair[1], base, point).live, spread)
        errors = stage.demand - point
        seen.append(
            (cutoff, stage.structure.ids, outlook, errors if base.off is None else np.where(base.off, np.nan, errors))
        )
    return spread, scores


def sampled(
    stage: Stage, name: str, base: Base, live: LiveState, spread: Spread, actual: Floats | None = None
) -> tuple[dict[str, Floats], Floats]:
    """The intervals' ends, and `crps` against any actuals; and the last steps' samples, or with `temporal` all."""
    levels, slots, point, parts = stage.run.config.levels, live.view()[1], live.values, []
    for steps, paths in samples(stage, name, base, live.routing, spread):
        paths = paths if np.array_equal(slots, np.arange(len(paths))) else paths[slots]
        parts.append(intervals_of(paths, point[:, steps], levels, live.routing.sharing.whole))
        if actual is not None:
            parts[-1]["crps"] = rowwise(crps, paths, actual[:, steps])
    return {key: np.hstack([part[key] for part in parts]) for key in parts[0]}, paths


def _scores(stage: Stage, name: str, base: Base, live: LiveState, spread: Spread) -> dict[str, float]:
    structure, scores = live.structure, {}
    actual = stage.actuals(structure.ids)
    if base.off is not None:  # nothing is forecast for those times
        actual[np.pad(base.off, ((0, live.routing.sheet.size - len(base.off)), (0, 0)))[live.view()[1]]] = np.nan
    ends = sampled(stage, name, base, live, spread, actual)[0]
    groups = {"": np.arange(len(structure))} | {f"/{tag}": rows for tag, rows in structure.tags.items()}
    for suffix, rows in groups.items():
        scores[f"scaled_crps{suffix}"] = scaled(ends["crps"][rows], actual[rows])
        for level in stage.run.config.levels:
            low, high = (ends[end][rows] for end in interval_names(level))
            scores[f"coverage_{level:g}{suffix}"] = coverage(low, high, actual[rows])
    return scores
