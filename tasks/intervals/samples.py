"""Sample paths around a forecast, a few steps at a time, that are each coherent and within bounds."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from flowrec import sampling
from flowrec.arrays import Floats, Ints
from flowrec.blocks import blocks, rowwise
from flowrec.calibration import Spread
from flowrec.errors import SolverError
from flowrec.solvers.dispatch import Solver
from flowrec.solvers.problem import Status
from flowrec.solving import Engine
from flowrec.structure import Structure, equations
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile.routing import open_networks
from flowrec.updates.routing import Routing
from flowrec.updates.spanning import in_force, solve_jointly

LEAST_VARIANCE = 1e-6  # of the median, so that series which never vary leave the solve well conditioned
AT_ONCE = 16_000_000  # values, unless one step has more, or `temporal` needs all steps together


def known_residuals(prepared: PreparedData, base: ModelForecast) -> Floats:
    """A value that only stands in for an unknown one has no residual."""
    width = min(base.residuals.shape[1], prepared.filled.shape[1])
    return np.where(prepared.filled[:, -width:], np.nan, base.residuals[:, -width:])


def samples(
    prepared: PreparedData, name: str, base: ModelForecast, routing: Routing, spread: Spread
) -> Iterator[tuple[slice, Floats]]:
    """Some steps, and slot × those × sample: the routing's values plus errors, each projected with ℓ2.

    A series weighs by its number of parts over its variance. So an aggregate keeps the spread that it was given, where
    by variance alone its many parts would outvote it.
    """
    shared, networks, engines = routing.sharing.shared, list(open_networks(routing)), list[Engine]()
    for steps, paths in _errors(prepared, base, routing, spread):
        if not steps.start:
            variance = _variance(paths, spread.scale)
            for structure, slots, _ in networks:
                rules = in_force(shared, structure, np.zeros((1, 1), bool))
                engines.append(Engine(structure, _solver(structure, variance[slots]), rules))
        for step in range(steps.start, steps.stop):
            own, used = paths[:, step - steps.start], np.zeros(len(paths), dtype=bool)
            for engine, (_, slots, _) in (one for one in zip(engines, networks, strict=True) if step in one[1][2]):
                _project(prepared, name, routing, engine, slots, step, own)
                used[slots] = True
            own[~used] = 0
        if shared.spans and (view := routing.topology.without(routing.idle())):
            slots, matrix, solver = (
                view[1],
                routing.sharing.matrix(routing.topology),
                _solver(view[0], variance[view[1]]),
            )
            for k in (k for k in range(paths.shape[2]) if shared.broken(matrix, paths[..., k])[1]):
                paths[slots, :, k] = solve_jointly(routing, view, solver, paths[slots, :, k])[0]
        yield steps, paths


def _errors(
    prepared: PreparedData, base: ModelForecast, routing: Routing, spread: Spread
) -> Iterator[tuple[slice, Floats]]:
    """Slot × step × sample. A new path with no history errs like one of its size."""
    config, sheet, m = prepared.run.config, routing.sheet, prepared.structure.n_aggregates
    drawn = sampling.draw(spread, known_residuals(prepared, base), config.samples, config.seed)
    new = {*routing.topology.routes, *prepared.structure.find(prepared.evidence.silent).tolist()} - routing.detours
    loans = []
    if new and len(lenders := m + np.flatnonzero(spread.scale[m:].any(axis=1) & base.values[m:].any(axis=1))):
        sizes, rng = np.abs(base.values[lenders]).mean(axis=1), np.random.default_rng([config.seed, 1])
        for path in sorted(new):
            flow = np.abs(sheet.values[path])
            nearest = int(np.abs(sizes - flow.mean()).argmin())
            loans.append((path, lenders[nearest], rng.permutation(config.samples), np.sqrt(flow / sizes[nearest])))
    for steps in blocks(sheet.horizon, 0 if config.temporal else sheet.size * config.samples, AT_ONCE):
        errors = np.zeros((sheet.size, steps.stop - steps.start, config.samples))
        for step, own in enumerate(islice(drawn, errors.shape[1])):
            errors[: len(own), step] = own
        del own
        for path, lent in [(path, errors[lender][:, order] * size[steps, None]) for path, lender, order, size in loans]:
            errors[routing.topology.rows(path)] += lent
        yield steps, routing.carry(errors, steps)


def _variance(errors: Floats, scale: Floats) -> Floats:
    """Over the horizon, from the errors of its first steps."""
    variance, (whole, first) = rowwise(lambda own: own.var(axis=(1, 2)), errors), (scale, scale[:, : errors.shape[1]])
    whole, first = (whole**2).mean(axis=1), (first**2).mean(axis=1)
    variance[: len(scale)] *= np.divide(whole, first, out=np.ones(len(scale)), where=first > 0)
    return np.asarray(variance)


def _solver(structure: Structure, variance: Floats) -> Solver:
    usual = np.median(variance[variance > 0]) if variance.any() else 1.0
    return Solver(equations(structure), np.diff(structure.S.indptr) / np.maximum(variance, LEAST_VARIANCE * usual))


def _project(
    prepared: PreparedData, name: str, routing: Routing, engine: Engine, slots: Ints, step: int, errors: Floats
) -> None:
    """Turns one step's errors, slot × sample, into samples."""
    sheet, run = routing.sheet, prepared.run
    point, fixed = sheet.values[slots, step, None], sheet.fixed[slots, None]
    low, high = (
        np.where(fixed, sheet.base[slots, step, None], b[slots, step, None]) for b in (sheet.lower, sheet.upper)
    )
    # A baseline states no bounds, yet flows that were never negative should not get negative intervals.
    low = np.maximum(low, np.minimum(point, 0)) if prepared.nonnegative and name not in run.config.ours else low
    # An event's capacity, or a regressor that switches a flow off, bears on other series too.
    cut = run.shortcuts.cuts_intervals(name) and not np.isfinite(high).any()
    bounds = (np.full_like(low, -np.inf) if cut else low), high
    for columns in blocks(errors.shape[1], len(slots), AT_ONCE):
        count, moved = columns.stop - columns.start, errors[slots, columns]
        solution = engine.solve(np.add(moved, point, out=moved), bounds, [f"step {step + 1}"] * count, [step] * count)
        if Status.NOT_CONVERGED in solution.status:
            raise SolverError("a sample for the intervals did not converge")
        errors[slots, columns] = np.clip(solution.values, low, high, out=solution.values)
