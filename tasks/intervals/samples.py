"""Sample paths around a forecast, each of which is coherent and within the bounds.

Errors are drawn for every series, routed as the forecast was, and added to it. Each sample is then projected onto the
coherent flows with the ℓ2 loss. The arrays here have a row for each slot of the routing, that is, for each series that
the structure has or that an event has made.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from flowrec import sampling
from flowrec.arrays import Floats, Ints
from flowrec.blocks import blocks, rowwise
from flowrec.calibration import ErrorDistribution
from flowrec.errors import SolverError
from flowrec.solvers.problem import Status
from flowrec.solvers.solver import Solver
from flowrec.structure import Structure, equations
from flowrec.structure_solver import StructureSolver
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.intervals.distribution import known_residuals
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile.routing import open_networks
from flowrec.updates.joint_solve import constraints_in_force, solve_jointly
from flowrec.updates.routing import Routing

LEAST_VARIANCE = 1e-6  # As a share of the median. Without it, series that never vary would ruin the conditioning.
AT_ONCE = 16_000_000  # This many values are drawn together, unless one step has more or `temporal` needs all steps.


def draw_samples(
    prepared: PreparedData, reconciler: str, forecast: ModelForecast, routing: Routing, spread: ErrorDistribution
) -> Iterator[tuple[slice, Floats]]:
    """Yields a few steps at a time, with their samples, of shape (slots, those steps, samples)."""
    projector = None
    for steps, samples in _draw_errors(prepared, forecast, routing, spread):
        if projector is None:
            projector = _Projector(prepared, reconciler, routing, _variance(samples, spread.scale))
        for step in range(steps.start, steps.stop):
            projector.project_step(step, samples[:, step - steps.start])
        projector.keep_period_limits(samples)
        yield steps, samples


@dataclass(frozen=True)
class _Loan:
    """A new path has no history, so it borrows the errors of a path of about its size."""

    path: int
    lender: int
    sample_order: Ints  # Shuffling the lender's samples keeps the two paths from erring together.
    factor: Floats  # One for each step. Errors grow with the square root of the flow, as those of counts do.


def _draw_errors(
    prepared: PreparedData, forecast: ModelForecast, routing: Routing, spread: ErrorDistribution
) -> Iterator[tuple[slice, Floats]]:
    """Yields a few steps at a time, with their routed errors, of shape (slots, those steps, samples)."""
    config = prepared.run.config
    sheet = routing.sheet
    errors_by_step = sampling.draw(spread, known_residuals(prepared.filled, forecast), config.samples, config.seed)
    loans = _loans(prepared, forecast, routing, spread)
    values_per_step = 0 if config.temporal else sheet.size * config.samples
    for steps in blocks(sheet.horizon, values_per_step, AT_ONCE):
        errors = np.zeros((sheet.size, steps.stop - steps.start, config.samples))
        for offset, drawn in enumerate(islice(errors_by_step, errors.shape[1])):
            errors[: len(drawn), offset] = drawn
        del drawn  # In a large run it is as large as `errors`.
        borrowed = [errors[loan.lender][:, loan.sample_order] * loan.factor[steps, None] for loan in loans]
        for loan, path_errors in zip(loans, borrowed, strict=True):
            errors[routing.topology.slots_of_path(loan.path)] += path_errors
        yield steps, routing.carry_errors(errors, steps)


def _loans(prepared: PreparedData, forecast: ModelForecast, routing: Routing, spread: ErrorDistribution) -> list[_Loan]:
    """Finds a lender for each path that an event opened. A detour gets the errors of the flow that it carries."""
    config = prepared.run.config
    without_history = prepared.structure.find(prepared.evidence.silent).tolist()
    new_paths = {*routing.topology.added_routes, *without_history} - routing.detours
    if not new_paths:
        return []
    first_path = prepared.structure.n_aggregates
    can_lend = spread.scale[first_path:].any(axis=1) & forecast.values[first_path:].any(axis=1)
    lenders = first_path + np.flatnonzero(can_lend)
    if not len(lenders):
        return []

    sizes = np.abs(forecast.values[lenders]).mean(axis=1)
    rng = np.random.default_rng([config.seed, 1])
    loans = []
    for path in sorted(new_paths):
        flow = np.abs(routing.sheet.values[path])
        nearest = int(np.abs(sizes - flow.mean()).argmin())
        loans.append(_Loan(path, lenders[nearest], rng.permutation(config.samples), np.sqrt(flow / sizes[nearest])))
    return loans


def _variance(first_errors: Floats, scale: Floats) -> Floats:
    """Estimates each slot's variance over the whole horizon, from the errors of its first steps.

    `scale` is the size of each series' errors at each step, and tells how they grow after those.
    """
    variance = rowwise(lambda block: block.var(axis=(1, 2)), first_errors)
    over_horizon = (scale**2).mean(axis=1)
    over_first_steps = (scale[:, : first_errors.shape[1]] ** 2).mean(axis=1)
    growth = np.divide(over_horizon, over_first_steps, out=np.ones(len(scale)), where=over_first_steps > 0)
    variance[: len(scale)] *= growth
    return np.asarray(variance)


def _solver(structure: Structure, variance: Floats) -> Solver:
    """Makes the ℓ2 solver in which a series weighs by its number of parts over its variance.

    So an aggregate keeps the spread that it was given, where by variance alone its many parts would outvote it.
    """
    typical = np.median(variance[variance > 0]) if variance.any() else 1.0
    part_counts = np.diff(structure.S.indptr)
    return Solver(equations(structure), part_counts / np.maximum(variance, LEAST_VARIANCE * typical))


@dataclass(frozen=True)
class _OpenNetwork:
    """The paths that are open at some of the steps, with their nodes and edges."""

    engine: StructureSolver
    slots: Ints
    steps: list[int]


class _Projector:
    """Turns errors into samples, in place."""

    def __init__(self, prepared: PreparedData, reconciler: str, routing: Routing, variance: Floats) -> None:
        self.routing = routing
        self.variance = variance
        self.may_cut_off = reconciler in prepared.run.shortcuts.cut_intervals
        # A baseline states no bounds, yet flows that were never negative should not get negative intervals.
        self.floor_at_zero = prepared.nonnegative and reconciler not in prepared.run.config.flowrec_reconcilers
        self.networks = []
        for structure, slots, steps in open_networks(routing):
            nothing_idle = np.zeros((1, 1), bool)
            constraints = constraints_in_force(routing.joint_limits.constraints, structure, nothing_idle)
            engine = StructureSolver(structure, _solver(structure, variance[slots]), constraints)
            self.networks.append(_OpenNetwork(engine, slots, steps))

    def project_step(self, step: int, errors: Floats) -> None:
        """Turns one step's errors, of shape (slots, samples), into samples. What is closed then gets zero."""
        is_open = np.zeros(len(errors), dtype=bool)
        for network in self.networks:
            if step in network.steps:
                self._project(network, step, errors)
                is_open[network.slots] = True
        errors[~is_open] = 0

    def _project(self, network: _OpenNetwork, step: int, errors: Floats) -> None:
        slots = network.slots
        point = self.routing.sheet.values[slots, step, None]
        lower, upper = self._bounds(slots, step, point)
        # An upper bound, such as an event's capacity, bears on other series too, so cutting off would not do.
        cut_off = self.may_cut_off and not np.isfinite(upper).any()
        solver_bounds = (np.full_like(lower, -np.inf) if cut_off else lower, upper)
        for columns in blocks(errors.shape[1], len(slots), AT_ONCE):
            count = columns.stop - columns.start
            incoherent = errors[slots, columns]
            incoherent += point
            solution = network.engine.solve(incoherent, solver_bounds, [f"step {step + 1}"] * count, [step] * count)
            if Status.NOT_CONVERGED in solution.status:
                raise SolverError("a sample for the intervals did not converge")
            errors[slots, columns] = np.clip(solution.values, lower, upper, out=solution.values)

    def _bounds(self, slots: Ints, step: int, point: Floats) -> tuple[Floats, Floats]:
        """Returns the lower and upper bounds as columns. A fixed series is bound to its base forecast."""
        sheet = self.routing.sheet
        fixed = sheet.fixed[slots, None]
        base = sheet.base[slots, step, None]
        lower = np.where(fixed, base, sheet.lower[slots, step, None])
        upper = np.where(fixed, base, sheet.upper[slots, step, None])
        if self.floor_at_zero:
            lower = np.maximum(lower, np.minimum(point, 0))
        return lower, upper

    def keep_period_limits(self, samples: Floats) -> None:
        """Solves all steps together for each sample that breaks a limit on a coarser period."""
        routing = self.routing
        limits = routing.joint_limits.constraints
        view = routing.topology.structure_without(routing.unneeded_detours()) if limits.spans else None
        if not view:
            return
        structure, slots = view
        matrix = routing.joint_limits.matrix(routing.topology)
        solver = _solver(structure, self.variance[slots])
        for sample in range(samples.shape[2]):
            _, broken_periods = limits.broken(matrix, samples[..., sample])
            if broken_periods:
                samples[slots, :, sample], _ = solve_jointly(routing, view, solver, samples[slots, :, sample])
