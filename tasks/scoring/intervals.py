"""Prediction intervals: quantiles of sample paths that are each coherent and within bounds."""

import numpy as np

from flowrec import sampling
from flowrec.arrays import Floats
from flowrec.calibration import Outlook, Spread, Window, calibrate
from flowrec.errors import SolverError
from flowrec.metrics import coverage, scaled_crps
from flowrec.sampling import interval_names, intervals_of
from flowrec.solvers.dispatch import Solver
from flowrec.solvers.problem import Status
from flowrec.solving import Engine
from flowrec.structure import Structure, equations, id_index
from flowrec.updates.engine import LiveState
from flowrec.updates.routing import Routing
from flowrec.updates.spanning import in_force, solve_jointly
from tasks.history.stage import Stage, read_stage
from tasks.models.base import Base, read_base
from tasks.models.planning import Plan
from tasks.reconcile.candidates import read_candidate
from tasks.reconcile.routing import open_networks, route
from tasks.reconcile.settings import Pair

LEAST_VARIANCE = 1e-6  # of the median, so that series which never vary leave the solve well conditioned


def calibration(plan: Plan, pair: Pair, windows: list[int]) -> tuple[Spread, dict[str, float]]:
    """The forecast's spread; and coverage and CRPS in the last window, from the spread that earlier ones gave it."""
    run, seen, scores = plan.run, list[tuple[int, list[str], Outlook, Floats]](), {}
    for cutoff in (*windows, run.cutoff):
        stage = read_stage(run, cutoff)
        base, point = read_base(plan, pair[0], cutoff), read_candidate(plan, stage, pair).values
        history = np.where(stage.filled, np.nan, stage.history)
        outlook = Outlook.of(point, _residuals(stage, base), history, run.config.season)
        if cutoff in (run.cutoff, *windows[-1:]):
            earlier = [one for one in seen if one[0] + run.config.horizon <= cutoff]
            rows = id_index(stage.structure).get_indexer
            spread = calibrate(outlook, [Window(then, errors, rows(ids)) for _, ids, then, errors in earlier])
        if cutoff in windows[-1:]:
            live = route(stage, pair[1], base, point).live
            scores = _scores(stage, live, samples(stage, pair[1], base, live.routing, spread)[live.view()[1]], base)
        errors = stage.demand - point
        seen.append(
            (cutoff, stage.structure.ids, outlook, errors if base.off is None else np.where(base.off, np.nan, errors))
        )
    return spread, scores


def _residuals(stage: Stage, base: Base) -> Floats:
    """A value that only stands in for an unknown one has no residual."""
    width = min(base.residuals.shape[1], stage.filled.shape[1])
    return np.where(stage.filled[:, -width:], np.nan, base.residuals[:, -width:])


def _errors(stage: Stage, base: Base, routing: Routing, spread: Spread) -> Floats:
    """Slot × step × sample. A new path with no history errs like one of its size."""
    config, sheet, m = stage.run.config, routing.sheet, stage.structure.n_aggregates
    drawn = sampling.draw(spread, _residuals(stage, base), config.samples, config.seed)
    errors = np.pad(drawn, ((0, sheet.size - len(drawn)), (0, 0), (0, 0)))
    new = {*routing.topology.routes, *stage.structure.find(stage.evidence.silent).tolist()} - routing.detours
    if len(lenders := m + np.flatnonzero(spread.scale[m:].any(axis=1) & base.values[m:].any(axis=1))):
        sizes, rng = np.abs(base.values[lenders]).mean(axis=1), np.random.default_rng([config.seed, 1])
        for path in sorted(new):
            flow = np.abs(sheet.values[path])
            nearest = int(np.abs(sizes - flow.mean()).argmin())
            borrowed = drawn[lenders[nearest]][:, rng.permutation(config.samples)]
            errors[routing.topology.rows(path)] += borrowed * np.sqrt(flow / sizes[nearest])[:, None]
    return routing.carry(errors)


def samples(stage: Stage, name: str, base: Base, routing: Routing, spread: Spread) -> Floats:
    """Slot × step × sample: the routing's values plus errors, each projected with ℓ2.

    A series weighs by its number of parts over its variance. So an aggregate keeps the spread that it was given, where
    by variance alone its many parts would outvote it.
    """
    sheet, errors = routing.sheet, _errors(stage, base, routing, spread)
    paths, shared, count = np.zeros_like(errors), routing.sharing.shared, errors.shape[2]
    # A baseline states no bounds, yet flows that were never negative should not get negative intervals.
    floored = stage.nonnegative and name not in stage.run.config.ours
    for structure, slots, steps in open_networks(routing):
        engine = Engine(
            structure, _solver(structure, errors[slots]), in_force(shared, structure, np.zeros((1, 1), bool))
        )
        for step in steps:
            point, fixed = sheet.values[slots, step, None], sheet.fixed[slots, None]
            low, high = (
                np.where(fixed, sheet.base[slots, step, None], b[slots, step, None]) for b in (sheet.lower, sheet.upper)
            )
            low = np.maximum(low, np.minimum(point, 0)) if floored else low
            solution = engine.solve(
                point + errors[slots, step], (low, high), [f"step {step + 1}"] * count, [step] * count
            )
            if Status.NOT_CONVERGED in solution.status:
                raise SolverError("a sample for the intervals did not converge")
            paths[slots, step] = solution.values
    if shared.spans and (view := routing.topology.without(routing.idle())):
        slots, matrix, solver = view[1], routing.sharing.matrix(routing.topology), _solver(view[0], errors[view[1]])
        for k in (k for k in range(count) if shared.broken(matrix, paths[..., k])[1]):
            paths[slots, :, k] = solve_jointly(routing, view, solver, paths[slots, :, k])[0]
    return paths


def _solver(structure: Structure, errors: Floats) -> Solver:
    variance = errors.var(axis=(1, 2))
    usual = np.median(variance[variance > 0]) if variance.any() else 1.0
    return Solver(equations(structure), np.diff(structure.S.indptr) / np.maximum(variance, LEAST_VARIANCE * usual))


def _scores(stage: Stage, live: LiveState, paths: Floats, base: Base) -> dict[str, float]:
    levels, structure, scores = stage.run.config.levels, live.structure, {}
    ends, actual = intervals_of(paths, live.values, levels, live.routing.sharing.whole), stage.actuals(structure.ids)
    if base.off is not None:  # nothing is forecast for those times
        actual[np.pad(base.off, ((0, live.routing.sheet.size - len(base.off)), (0, 0)))[live.view()[1]]] = np.nan
    groups = {"": np.arange(len(structure))} | {f"/{tag}": rows for tag, rows in structure.tags.items()}
    for suffix, rows in groups.items():
        scores[f"scaled_crps{suffix}"] = scaled_crps(paths[rows], actual[rows])
        for level in levels:
            low, high = (ends[name][rows] for name in interval_names(level))
            scores[f"coverage_{level:g}{suffix}"] = coverage(low, high, actual[rows])
    return scores
