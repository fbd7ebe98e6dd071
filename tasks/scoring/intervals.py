"""Prediction intervals: quantiles of sample paths that are each coherent and within bounds."""

from collections.abc import Sequence

import numpy as np

from flowrec import sampling
from flowrec.arrays import Floats
from flowrec.errors import SolverError
from flowrec.metrics import coverage, scaled_crps
from flowrec.solvers.dispatch import Solver
from flowrec.solvers.problem import Status
from flowrec.structure import equations
from flowrec.updates.engine import LiveState
from flowrec.updates.routing import Routing
from tasks.history.stage import Stage, read_stage
from tasks.models.base import Base, read_base
from tasks.models.planning import Plan
from tasks.reconcile.candidates import read_candidate
from tasks.reconcile.routing import open_networks, route
from tasks.reconcile.settings import Pair

LEAST_VARIANCE = 1e-6  # of the median, so that series which never vary leave the solve well conditioned


def names(level: float) -> tuple[str, str]:
    return f"lo-{level:g}", f"hi-{level:g}"


def calibration(plan: Plan, pair: Pair, windows: list[int]) -> tuple[sampling.Calibration, dict[str, float]]:
    """The calibration from all windows; and coverage and CRPS in the last, calibrated on those before it."""
    run, seen, scores = plan.run, {}, {}
    for cutoff in windows:
        stage = read_stage(run, cutoff)
        base, point = read_base(plan, pair[0], cutoff), read_candidate(plan, stage, pair).values
        seen[cutoff] = sampling.half_widths(_draw(stage, base)), stage.demand - point
    if windows:
        earlier = [one for other, one in seen.items() if other + run.config.horizon <= cutoff]
        live = route(stage, pair[1], base, point).live
        paths = samples(stage, pair[1], base, live.routing, sampling.calibrate(earlier, run.config.horizon))
        scores = _scores(stage, live, paths[live.view()[1]])
    return sampling.calibrate(list(seen.values()), run.config.horizon), scores


def _draw(stage: Stage, base: Base) -> Floats:
    config = stage.run.config
    return sampling.draw(base.residuals, config.horizon, config.season, config.samples, config.seed)


def samples(stage: Stage, name: str, base: Base, routing: Routing, calibrated: sampling.Calibration) -> Floats:
    """Slot × step × sample: the routing's values plus errors, each projected with ℓ2 and variance weights."""
    sheet = routing.sheet
    added = ((0, sheet.size - len(base.values)), (0, 0), (0, 0))
    drawn = calibrated.apply(_draw(stage, base), stage.structure, stage.run.config.seed)
    errors = routing.carry(np.pad(drawn, added))
    paths = np.zeros_like(errors)
    # A baseline states no bounds, yet flows that were never negative should not get negative intervals.
    floored = stage.nonnegative and name not in stage.run.config.ours
    for structure, slots, steps in open_networks(routing):
        variance = errors[slots].var(axis=(1, 2))
        usual = np.median(variance[variance > 0]) if variance.any() else 1.0
        engine = Solver(equations(structure), 1 / np.maximum(variance, LEAST_VARIANCE * usual))
        for step in steps:
            point, fixed = sheet.values[slots, step, None], sheet.fixed[slots, None]
            low, high = (
                np.where(fixed, sheet.base[slots, step, None], b[slots, step, None]) for b in (sheet.lower, sheet.upper)
            )
            low = np.maximum(low, np.minimum(point, 0)) if floored else low
            # Residuals repeat where the history is short, and then so do samples.
            distinct, which = np.unique(errors[slots, step], axis=1, return_inverse=True)
            solution = engine.solve(point + distinct, low, high)
            if Status.NOT_CONVERGED in solution.status:
                raise SolverError("a sample for the intervals did not converge")
            paths[slots, step] = solution.values[:, which.ravel()]
    return paths


def quantiles(paths: Floats, point: Floats, levels: Sequence[float]) -> dict[str, Floats]:
    """The columns `lo-80`, `hi-80` and so on. Each interval holds the point forecast."""
    found: dict[str, Floats] = {}
    for level in levels:
        low, high = np.quantile(paths, [0.5 - level / 200, 0.5 + level / 200], axis=-1)
        found |= dict(zip(names(level), (np.minimum(low, point), np.maximum(high, point)), strict=True))
    return found


def _scores(stage: Stage, live: LiveState, paths: Floats) -> dict[str, float]:
    levels, structure, scores = stage.run.config.levels, live.structure, {}
    ends, actual = quantiles(paths, live.values, levels), stage.actuals(structure.ids)
    groups = {"": np.arange(len(structure))} | {f"/{tag}": rows for tag, rows in structure.tags.items()}
    for suffix, rows in groups.items():
        scores[f"scaled_crps{suffix}"] = scaled_crps(paths[rows], actual[rows])
        for level in levels:
            low, high = (ends[name][rows] for name in names(level))
            scores[f"coverage_{level:g}{suffix}"] = coverage(low, high, actual[rows])
    return scores
