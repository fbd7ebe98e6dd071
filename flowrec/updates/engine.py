"""Keeps a routed forecast reconciled: decides for each event whether to keep the flows, move them, or solve again.

- A changed base forecast is *kept* if a test of constant cost proves that the flows may stay as they are.
- A structural event is applied by its *local* rule, which gives coherent flows but no optimum.
- A step becomes *due* when neither will do, or when an event's mode is exact. It is then *solved*. Solving is put off
  for as long as possible, so that the events of one call, a *burst*, share a solve.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, SolverError
from flowrec.losses import L2
from flowrec.solvers.problem import Status
from flowrec.solvers.solver import Solver
from flowrec.structure import Structure
from flowrec.structure_solver import StructureSolver
from flowrec.updates.drift import Drift, StepDrift
from flowrec.updates.events import Event, SetForecast, Structural
from flowrec.updates.joint_solve import constraints_in_force, solve_jointly
from flowrec.updates.objective import ChangeBounds, Objective
from flowrec.updates.problems import ActiveNetwork, StepProblem, build_solver, group_by_inactive_paths, pose_problem
from flowrec.updates.repairs import round_flows, snap_to_bounds, snap_to_integers
from flowrec.updates.routing import Routing

MAX_MOVED_LISTED = 5  # the number of series that `Update.moved` lists at most
NEGLIGIBLE_MOVE = 1e-12  # a move below this share of the largest is rounding error, and is not listed
EQUALITY_TOLERANCE = 1e-9  # a flow and its base forecast count as equal if they differ by less than this share


@dataclass(frozen=True)
class Update:
    """What one call of `apply` did. Sizes are Euclidean, over all series and steps."""

    action: str  # "kept", "local" or "solved"
    moved: dict[str, float]  # the series that moved most, and the largest move of each
    change: float  # the size of the move
    bound: float  # `change` provably cannot exceed this; if kept, nor can the distance to the optimum
    stranded: dict[str, Floats]  # all flow that has no route or no room, by path and step
    seconds: float


@dataclass
class _Burst:
    """What the events of one call have led to so far."""

    action: str = "kept"
    bound: float = 0.0
    due_steps: set[int] = field(default_factory=set)


class LiveState:
    """A routed forecast, the objective that it is solved for, and how far it has drifted from the optimum."""

    def __init__(self, routing: Routing, objective: Objective, drift: list[StepDrift]) -> None:
        self.routing = routing
        self.objective = objective
        sheet = routing.sheet
        self._drift = Drift(drift, sheet.weight)
        least_weight = min(sheet.weight[: sheet.size].min(), routing.new_series_defaults.path_weight)
        self._change_bounds = ChangeBounds(objective, least_weight)
        # These two are built on first use, and last until the next structural event.
        self._networks: dict[bytes, ActiveNetwork | None] = {}
        self._view: tuple[Structure, Ints] | None = None

    @property
    def drift(self) -> list[StepDrift]:
        """Tells for each step how its base forecasts have changed since it was solved."""
        return self._drift.by_step

    @drift.setter
    def drift(self, by_step: list[StepDrift]) -> None:
        self._drift = Drift(by_step, self.routing.sheet.weight)

    @property
    def structure(self) -> Structure:
        return self.view()[0]

    @property
    def values(self) -> Floats:
        """The flows, `(series, steps)`, in the order of `structure`."""
        return self.routing.sheet.values[self.view()[1]]

    @property
    def base(self) -> Floats:
        """The base forecasts, `(series, steps)`, in the order of `structure`."""
        return self.routing.sheet.base[self.view()[1]]

    @property
    def stranded(self) -> dict[str, Floats]:
        return self.routing.stranded()

    def __getitem__(self, series: str) -> Floats:
        slot = self.routing.topology.find(series)
        if slot is None:
            raise KeyError(series)
        return self.routing.sheet.values[slot].copy()

    def view(self) -> tuple[Structure, Ints]:
        """Returns the structure, with closed paths but without unneeded detours, and the slot of each of its rows."""
        if self._view is None:
            self._view = self.routing.topology.structure_without(self.routing.unneeded_detours())
        assert self._view is not None
        return self._view

    def _forget_structures(self) -> None:
        self._networks = {}
        self._view = None

    # Events

    def apply(self, *events: Event) -> Update:
        """Applies the events in order. An error undoes them all."""
        started = time.perf_counter()
        sheet = self.routing.sheet
        is_structural = any(isinstance(event, Structural) for event in events)
        routing_before = self.routing.copy() if is_structural else self.routing
        sheet.begin()
        self._drift.begin()
        try:
            burst = self._apply_burst(events)
        except BaseException:
            sheet.undo()
            self._drift.undo()
            self.routing = routing_before
            if is_structural:
                self._forget_structures()
            raise
        moved, change = ({}, 0.0) if burst.action == "kept" else _measure_moves(self.routing)
        sheet.begin()  # frees the journal
        return Update(burst.action, moved, change, burst.bound, self.stranded, time.perf_counter() - started)

    def _apply_burst(self, events: tuple[Event, ...]) -> _Burst:
        burst = _Burst()
        for event in events:
            if isinstance(event, SetForecast):
                self._set_forecast(event, burst)
            elif isinstance(event, Structural):
                if burst.due_steps and event.mode == "local":
                    self._solve_due_steps(burst)  # the rule must move the flows that the earlier events lead to
                self._apply_local_rule(event, burst)
            else:
                raise InputError(f"{event!r} is not an event")
            if event.mode == "exact":
                burst.due_steps.update(self._drift.unsolved_steps())
        if burst.due_steps:
            self._solve_due_steps(burst)
        if burst.action == "kept":
            burst.bound = self._distance_to_optimum()
        return burst

    def _set_forecast(self, event: SetForecast, burst: _Burst) -> None:
        """Changes a base forecast in constant time, and makes its step due unless the flows provably may stay."""
        sheet = self.routing.sheet
        step = event.step
        slot = self.routing.locate(event)
        old_base = sheet.base[slot, step]
        sheet.put("base", slot, event.value, step)
        if old_base == event.value:
            return

        # Both tests assume that the flows were a continuous optimum of the loss, under bounds that have not changed.
        untestable = (
            sheet.fixed[slot] or math.isnan(old_base) or self.objective.method or self.routing.joint_limits.integer
        )
        if self._drift.is_known(step) and not untestable:
            loss = self.objective.loss
            if loss == L2:
                self._drift.record(step, slot, old_base, event.value, sheet.weight[slot])
                tolerance = self.objective.tolerance
                if not (tolerance > 0 and self._distance_to_optimum() <= tolerance):
                    burst.due_steps.add(step)
                return
            # A piecewise linear loss has the same slope at the flow while the base forecast stays on its side of it.
            if loss.rates and _stays_on_its_side(sheet.values[slot, step], old_base, event.value):
                return
        self._drift.mark_unknown(step)
        burst.due_steps.add(step)

    def _distance_to_optimum(self) -> float:
        return self._change_bounds.after_drift(self._drift.weighted_squares())

    def _apply_local_rule(self, event: Structural, burst: _Burst) -> None:
        """Moves the flows by the event's rule, and makes its steps due if that breaks a bound or a constraint."""
        routing = self.routing
        sheet = routing.sheet
        affected_steps = range(event.start, sheet.horizon)
        journal_length = sheet.journal_length
        routing.change_bound = np.zeros(sheet.horizon)
        routing.apply(event)

        self._forget_structures()
        for step in affected_steps:
            self._drift.mark_unknown(step)
        burst.bound += float(np.linalg.norm(routing.change_bound))
        if burst.action == "kept":
            burst.action = "local"

        moved_slots = sheet.slots_moved_since(journal_length)
        within_bounds = snap_to_bounds(routing, moved_slots)
        if not within_bounds or not routing.joint_limits.holds(routing.topology, sheet):
            burst.due_steps.update(affected_steps)
        elif routing.joint_limits.integer:
            self._round_divided_flows(moved_slots, burst)

    def _round_divided_flows(self, slots: Ints, burst: _Burst) -> None:
        """Rounds the flows that a local rule has divided, and makes their steps due if that fails."""
        routing = self.routing
        fractional_steps = snap_to_integers(routing.sheet, slots)
        total_squared_change = 0.0
        for problem in self.problems(fractional_steps):
            squared_change = round_flows(routing.sheet, problem)
            if squared_change is None:
                burst.due_steps.update(fractional_steps)
            else:
                total_squared_change += squared_change
        if not routing.joint_limits.holds(routing.topology, routing.sheet):
            burst.due_steps.update(fractional_steps)
        burst.bound += math.sqrt(total_squared_change)

    # Solving

    def _solve_due_steps(self, burst: _Burst) -> None:
        """Solves the steps that are due, and those that a local rule has left off the optimum."""
        drift = self._drift
        steps = list(range(self.routing.sheet.horizon))
        if not self.routing.joint_limits.constraints.spans:  # a limit on a span of steps ties all steps together
            steps = [step for step in steps if step in burst.due_steps or not drift.is_known(step)]
        drifted_steps = [step for step in steps if drift.is_known(step)]
        other_steps = [step for step in steps if not drift.is_known(step)]
        drifted_bound = self._change_bounds.after_drift(drift.weighted_squares(drifted_steps))
        other_bound = self.solve(steps, measured=other_steps)
        burst.bound += drifted_bound + other_bound
        burst.action = "solved"
        burst.due_steps.clear()

    def solve(self, steps: list[int], measured: list[int] | None = None) -> float:
        """Reconciles these steps, and then all steps together if a limit on a span of steps is broken.

        Returns:
            A bound on the change of the `measured` steps, plus the size of the change that the joint solve made.
        """
        sheet = self.routing.sheet
        column_of_step = {step: column for column, step in enumerate(steps)}
        solved_flows = np.zeros((sheet.size, len(steps)))  # a series that is in no problem stays at zero
        bound = 0.0
        for problem in self.problems(steps):
            old_flows = sheet.values[: sheet.size, problem.steps][problem.slots]
            # Rounding starts from the old integers, so that no flow flips without a gain.
            start = old_flows if self.routing.joint_limits.integer and old_flows.any() else None
            engine = problem.engine
            solution = engine.solve(problem.base, problem.bounds, problem.labels, problem.steps, problem.fixed, start)
            if Status.NOT_CONVERGED in solution.status:
                raise SolverError("the reconciliation did not converge")
            for column, step in enumerate(problem.steps):
                solved_flows[problem.slots, column_of_step[step]] = solution.values[:, column]
                if measured and step in measured:
                    adjustments = old_flows[:, column] - problem.base[:, column]
                    optimal_loss = solution.objective[column]
                    bound += self._change_bounds.after_solve(engine.solver.weights, adjustments, optimal_loss)

        for step, column in column_of_step.items():
            sheet.put("values", np.arange(sheet.size), solved_flows[:, column], step)
            self._drift.mark_solved(step)
        return bound + self._meet_span_limits()

    def _meet_span_limits(self) -> float:
        """Solves all steps together if a limit on a span of steps is broken, and returns the size of that change."""
        routing = self.routing
        sheet = routing.sheet
        sharing = routing.joint_limits
        if not sharing.constraints.spans:
            return 0.0
        _, broken_spans = sharing.constraints.broken(sharing.matrix(routing.topology), sheet.values[: sheet.size])
        if not broken_spans:
            return 0.0
        structure, slots = self.view()
        solver = self.solver(structure, slots)
        flows, _ = solve_jointly(routing, (structure, slots), solver, sheet.base[slots], integer=sharing.integer)
        change = float(np.linalg.norm(flows - sheet.values[slots]))
        sheet.put("values", slots, flows)
        return change

    def problems(self, steps: list[int]) -> Iterator[StepProblem]:
        """Yields a problem for each set of active paths at these steps. A step without any active path has none."""
        for key, alike_steps in group_by_inactive_paths(self.routing.sheet, steps).items():
            if key not in self._networks:
                self._networks[key] = self._active_network(alike_steps[0])
            network = self._networks[key]
            if network is not None:
                yield pose_problem(self.routing, self.objective, network, alike_steps)

    def _active_network(self, step: int) -> ActiveNetwork | None:
        routing = self.routing
        view = routing.topology.structure_without(routing.sheet.inactive[: routing.sheet.size, step])
        if view is None:
            return None
        structure, slots = view
        none_unused = np.zeros((1, 1), dtype=bool)  # the unused series are not in this structure at all
        constraints = constraints_in_force(routing.joint_limits.constraints, structure, none_unused)
        engine = StructureSolver(structure, self.solver(structure, slots), constraints, routing.joint_limits.integer)
        return ActiveNetwork(engine, slots)

    def solver(self, structure: Structure, slots: Ints) -> Solver:
        """Makes a solver with this objective, for a structure whose rows are in these slots."""
        solver = build_solver(self.routing.sheet, self.objective, structure, slots)
        self._change_bounds.include_weights(solver.weights)
        return solver


def _stays_on_its_side(flow: float, old_base: float, new_base: float) -> bool:
    """Says whether the old base forecast was clearly above or below the flow, and the new one has not crossed it."""
    clearly_apart = abs(old_base - flow) > EQUALITY_TOLERANCE * max(abs(old_base), abs(flow))
    return clearly_apart and (new_base - flow) * (old_base - flow) >= 0


def _measure_moves(routing: Routing) -> tuple[dict[str, float], float]:
    """Returns `Update.moved` and `Update.change` for what the sheet's journal holds."""
    slots, moves = routing.sheet.moves()
    largest_moves = np.abs(moves).max(axis=1)
    top_rows = np.arange(len(slots))
    if len(slots) > MAX_MOVED_LISTED:
        top_rows = np.argpartition(-largest_moves, MAX_MOVED_LISTED)[:MAX_MOVED_LISTED]
    negligible = NEGLIGIBLE_MOVE * largest_moves.max(initial=0)
    moved = {}
    for row in sorted(top_rows, key=lambda row: -largest_moves[row]):
        if largest_moves[row] > negligible:
            peak_column = np.abs(moves[row]).argmax()
            moved[routing.topology.id(slots[row])] = float(moves[row, peak_column])
    return moved, float(np.linalg.norm(moves))


def typical_weights(structure: Structure, weights: Floats) -> tuple[float, float]:
    """Returns the weights for a new path and for a new node or edge: the medians of the positive ones of each kind."""
    aggregate_weights, path_weights = np.split(weights, [structure.n_aggregates])
    return _median_positive(path_weights), _median_positive(aggregate_weights)


def _median_positive(weights: Floats) -> float:
    positive = weights[weights > 0]
    return float(np.median(positive)) if len(positive) else 1.0
