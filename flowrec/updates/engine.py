"""Keeps a routed forecast reconciled: decides for each event whether to keep, move or solve."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from flowrec import arguments
from flowrec import weights as weighting
from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError, SolverError
from flowrec.losses import L2, Loss, Lp
from flowrec.solvers.dispatch import Solver
from flowrec.solvers.problem import Status
from flowrec.solving import Bounds, Engine
from flowrec.structure import Structure
from flowrec.updates.events import Event, SetForecast, Structural
from flowrec.updates.routing import Routing
from flowrec.updates.spanning import in_force, solve_jointly

MOST_MOVED = 5


@dataclass(frozen=True)
class Update:
    """What one call of `apply` did. Sizes are Euclidean, over all series and steps."""

    action: str  # "kept", "local" or "solved"
    moved: dict[str, float]  # the series that moved most, and the largest move of each
    change: float
    bound: float  # `change` provably cannot exceed this; if kept, nor can the distance to the optimum
    stranded: dict[str, Floats]  # all flow that now has no route or no room, by path and step
    seconds: float


@dataclass(frozen=True)
class Objective:
    loss: Loss = L2
    structural: bool = False  # the weights follow the structure as it changes
    factors: Floats | None = None  # MinT-shrink's, for the first slots
    tolerance: float = 0.0
    time_limit: float = 60.0
    # Another reconciler, of a structure, its slots and their base. The loss then only brings its answer within bounds.
    method: Callable[[Structure, Ints, Floats], Floats] | None = None


@dataclass(frozen=True)
class Posed:
    """What there is to solve at some steps."""

    engine: Engine
    slots: Ints
    steps: list[int]
    base: Floats
    bounds: Bounds
    fixed: Mask | None

    @property
    def labels(self) -> list[str]:
        return [f"step {step + 1}" for step in self.steps]


class LiveState:
    """The routing, the objective that it is solved for, and how far it is from the optimum."""

    def __init__(self, routing: Routing, objective: Objective, drift: list[dict[int, float] | None]) -> None:
        """`drift` has, for each step, how each base forecast has changed since the optimum; None if there was none."""
        self.routing, self.objective, self.drift = routing, objective, drift
        self._solvers: dict[bytes, tuple[Ints, Engine] | None] = {}
        self._whole: tuple[Structure, Ints] | None = None
        weight = routing.sheet.weight
        self._squares = [sum(weight[slot] * net**2 for slot, net in (one or {}).items()) for one in drift]
        self._least = min(weight[: routing.sheet.size].min(), routing.newcomers.path_weight)
        self._spread = 0.0 if objective.factors is None else float(np.vdot(objective.factors, objective.factors))

    @property
    def structure(self) -> Structure:
        return self.view()[0]

    @property
    def values(self) -> Floats:
        return self.routing.sheet.values[self.view()[1]]

    @property
    def base(self) -> Floats:
        return self.routing.sheet.base[self.view()[1]]

    @property
    def stranded(self) -> dict[str, Floats]:
        return self.routing.stranded()

    def __getitem__(self, series: str) -> Floats:
        topology = self.routing.topology
        for name in (series, topology.origin._bottom_prefix + series):
            if (slot := topology.slot(name)) is not None:
                return self.routing.sheet.values[slot].copy()
        raise KeyError(series)

    def view(self) -> tuple[Structure, Ints]:
        """The structure, and the slot of each of its rows."""
        self._whole = self._whole or self.routing.topology.without(self.routing.idle())
        assert self._whole
        return self._whole

    def apply(self, *events: Event) -> Update:
        started, sheet = time.perf_counter(), self.routing.sheet
        structural = any(isinstance(event, Structural) for event in events)
        before = self.routing.copy() if structural else self.routing, list(self.drift), list(self._squares)
        noted: list[tuple[dict[int, float], int, float]] = []
        sheet.begin()
        try:
            action, bound = self._apply(events, noted)
        except BaseException:
            sheet.undo()
            for drift, slot, net in reversed(noted):
                drift[slot] = net
            self.routing, self.drift, self._squares = before
            if structural:
                self._solvers, self._whole = {}, None
            raise
        moved, change = {}, 0.0
        if action != "kept":
            slots, moves = sheet.moves()
            size = np.abs(moves).max(axis=1)
            top = np.argpartition(-size, MOST_MOVED)[:MOST_MOVED] if len(size) > MOST_MOVED else range(len(size))
            for row in sorted((row for row in top if size[row] > 1e-12 * size.max()), key=lambda row: -size[row]):
                moved[self.routing.topology.id(slots[row])] = float(moves[row, np.abs(moves[row]).argmax()])
            change = float(np.linalg.norm(moves))
        sheet.begin()
        return Update(action, moved, change, bound, self.stranded, time.perf_counter() - started)

    def _apply(self, events: tuple[Event, ...], noted: list[tuple[dict[int, float], int, float]]) -> tuple[str, float]:
        routing, due = self.routing, set[int]()
        actions, bound = {"kept"}, 0.0
        for event in events:
            if isinstance(event, SetForecast):
                if not self._keeps(event, noted):
                    due.add(event.step)
            elif isinstance(event, Structural):
                if due and event.mode == "local":  # the rule moves the flows that the earlier events lead to
                    bound, due = bound + self._settle(due), set()
                    actions.add("solved")
                routing.reach, entries = np.zeros(routing.sheet.horizon), routing.sheet.entries
                routing.apply(event)
                self._solvers, self._whole = {}, None
                self.drift[event.start :] = [None] * len(self.drift[event.start :])
                bound += float(np.linalg.norm(routing.reach))
                actions.add("local")
                moved = routing.sheet.written(entries)
                if not self._within_bounds(moved) or not routing.sharing.holds(routing.topology, routing.sheet):
                    due.update(range(event.start, len(self.drift)))
                elif routing.sharing.whole:
                    bound += self._make_whole(moved, due)
            else:
                raise InputError(f"{event!r} is not an event")
            if event.mode == "exact":
                due.update(step for step, drift in enumerate(self.drift) if drift != {})
        if due:
            return "solved", bound + self._settle(due)
        if actions == {"kept"}:
            return "kept", self._distance(sum(self._squares))
        return max(actions), bound

    def _keeps(self, event: SetForecast, noted: list[tuple[dict[int, float], int, float]]) -> bool:
        """Changes the base forecast, and says whether the solution provably may stay. O(1)."""
        sheet, step, loss = self.routing.sheet, event.step, self.objective.loss
        slot = self.routing.locate(event)
        old, value, drift = sheet.base[slot, step], sheet.values[slot, step], self.drift[step]
        sheet.put("base", slot, event.value, step)
        if old == event.value:
            return True
        provable = not (sheet.fixed[slot] or math.isnan(old) or self.objective.method or self.routing.sharing.whole)
        if drift is not None and provable:
            if loss == L2:
                earlier = drift.get(slot, 0.0)
                noted.append((drift, slot, earlier))
                drift[slot] = earlier + event.value - old
                self._squares[step] += sheet.weight[slot] * (drift[slot] ** 2 - earlier**2)
                return self.objective.tolerance > 0 and self._distance(sum(self._squares)) <= self.objective.tolerance
            # A piecewise linear loss has the same slope at the solution while the forecast stays on its side.
            apart = abs(old - value) > 1e-9 * max(abs(old), abs(value))
            if loss.rates and apart and (event.value - value) * (old - value) >= 0:
                return True
        self.drift[step] = None
        return False

    def _distance(self, weighted_squares: float) -> float:
        """A projection moves no further than its input in the weighted norm; this is that much in plain units."""
        if weighted_squares <= 0:
            return 0.0
        return math.sqrt(weighted_squares * (1 / self._least + self._spread)) if self._least else math.inf

    def _within_bounds(self, slots: Ints) -> bool:
        """Whether the flows just moved meet their bounds; only lower bounds and fixed series can still fail."""
        sheet = self.routing.sheet
        values, slack = sheet.values[slots], 1e-10 * np.abs(sheet.values[slots]).max(initial=0)
        low, high = sheet.lower[slots], sheet.upper[slots]
        wrong = (values < low - slack) | (values > high + slack)
        wrong |= sheet.fixed[slots, None] & (np.abs(values - sheet.base[slots]) > slack)
        # What no open path uses is zero, whatever its bounds.
        unused = self.routing.unused(slots, wrong | (np.abs(values) <= slack))
        sheet.put("values", slots, np.where(unused, 0.0, np.where(wrong, values, np.clip(values, low, high))))
        return not (wrong & ~unused).any()

    def _make_whole(self, slots: Ints, due: set[int]) -> float:
        """Rounds the flows that a local rule has divided. Returns the change, and makes a step due if that fails."""
        sheet, moved = self.routing.sheet, self.routing.sheet.values[slots]
        sheet.put("values", slots, np.where(near := np.abs(moved - moved.round()) <= 1e-9, moved.round(), moved))
        steps, squares = np.flatnonzero(~near.all(axis=0)).tolist(), 0.0
        for one in self.problems(steps):
            values = sheet.values[one.slots][:, one.steps]
            try:
                found = one.engine.rounded(values, one.bounds, one.labels, one.steps, one.fixed)
            except (InputError, SolverError):
                due.update(steps)
                continue
            squares += float(((found - values) ** 2).sum())
            for k, step in enumerate(one.steps):
                sheet.put("values", one.slots, found[:, k], step)
        if not self.routing.sharing.holds(self.routing.topology, sheet):
            due.update(steps)
        return math.sqrt(squares)

    def _settle(self, due: set[int]) -> float:
        """Solves the steps that are due, or that a local rule has left; returns a bound on the change."""
        tied = bool(self.routing.sharing.shared.spans)
        steps = [step for step, drift in enumerate(self.drift) if tied or step in due or drift is None]
        drifted = sum(self._squares[step] for step in steps if self.drift[step] is not None)
        fresh = [step for step in steps if self.drift[step] is None]
        return self._distance(drifted) + self.solve(steps, fresh)

    def problems(self, steps: list[int]) -> Iterator["Posed"]:
        """One for each network of open paths that these steps have."""
        sheet = self.routing.sheet
        groups: dict[bytes, list[int]] = {}
        for step in steps:
            groups.setdefault(np.flatnonzero(sheet.shut[: sheet.size, step]).tobytes(), []).append(step)
        for pattern, columns in groups.items():
            if not (found := self._engine(pattern)):
                continue
            slots, engine = found
            structure = engine.structure
            rows = slice(len(slots)) if structure is self.routing.topology.origin else slots
            base, low, high = (getattr(sheet, name)[: sheet.size, columns][rows] for name in ("base", "lower", "upper"))
            if self.objective.method:
                base = self.objective.method(structure, slots, base)
                if ((base < low) | (base > high)).any():  # only the bottom series that are in the way should move
                    weights = 1.0 * (np.arange(len(structure)) >= structure.n_aggregates)
                    engine = Engine(structure, Solver(structure._equations, weights), engine.shared, engine.whole)
            fixed = sheet.fixed[rows] if sheet.fixed.any() else None
            yield Posed(engine, slots, columns, base, arguments.pin(structure, fixed, base, low, high), fixed)

    def solve(self, steps: list[int], measured: list[int] | None = None) -> float:
        """Returns a bound on the change of the `measured` steps."""
        sheet, sharing, bound = self.routing.sheet, self.routing.sharing, 0.0
        values, places = np.zeros((sheet.size, len(steps))), {step: k for k, step in enumerate(steps)}
        for one in self.problems(steps):
            before = sheet.values[: sheet.size, one.steps][one.slots]
            start = before if sharing.whole and before.any() else None  # so that no flow flips without a gain
            solution = one.engine.solve(one.base, one.bounds, one.labels, one.steps, one.fixed, start)
            if Status.NOT_CONVERGED in solution.status:
                raise SolverError("the reconciliation did not converge")
            for k, step in enumerate(one.steps):
                values[one.slots, places[step]] = solution.values[:, k]
                if step in (measured or ()):
                    bound += self._reach(one.engine.solver, before[:, k] - one.base[:, k], solution.objective[k])
        for step, k in places.items():
            sheet.put("values", np.arange(sheet.size), values[:, k], step)
            self.drift[step], self._squares[step] = {}, 0.0
        if (
            sharing.shared.spans
            and sharing.shared.broken(sharing.matrix(self.routing.topology), sheet.values[: sheet.size])[1]
        ):
            structure, slots = self.view()
            solver = self.solver(structure, slots)
            joint = solve_jointly(self.routing, (structure, slots), solver, sheet.base[slots], whole=sharing.whole)[0]
            bound += float(np.linalg.norm(joint - sheet.values[slots]))
            sheet.put("values", slots, joint)
        return bound

    def _reach(self, engine: Solver, before: Floats, objective: float) -> float:
        """Without an optimum to start from: the distance to the base forecast, plus the most the answer is from it."""
        loss, least = self.objective.loss, engine.weights.min()
        if not least or not loss.convex or np.isnan(before).any():
            return math.inf
        if isinstance(loss, Lp):
            most = (objective * (1 / least + self._spread)) ** (1 / loss.p) * len(before) ** max(0.5 - 1 / loss.p, 0)
        else:
            most = objective / least / min(loss.rates) if loss.rates and min(loss.rates) else math.inf
        return float(np.linalg.norm(before) + most)

    def solver(self, structure: Structure, slots: Ints) -> Solver:
        sheet, aim, factors = self.routing.sheet, self.objective, None
        if aim.structural:
            sheet.weight[slots] = weighting.named("structural", structure.A, None).weights
        self._least = min(self._least, sheet.weight[slots].min())
        if aim.factors is not None:
            factors = aim.factors[np.minimum(slots, len(aim.factors) - 1)] * (slots < len(aim.factors))[:, None]
        return Solver(
            structure._equations, sheet.weight[slots], factors, aim.loss, seconds=aim.time_limit / sheet.horizon
        )

    def _engine(self, pattern: bytes) -> tuple[Ints, Engine] | None:
        if pattern not in self._solvers:
            dropped, sharing = np.zeros(self.routing.sheet.size, dtype=bool), self.routing.sharing
            dropped[np.frombuffer(pattern, dtype=np.intp)] = True
            self._solvers[pattern] = None
            if view := self.routing.topology.without(dropped):
                shared = in_force(sharing.shared, view[0], np.zeros((1, 1), dtype=bool))
                self._solvers[pattern] = view[1], Engine(view[0], self.solver(*view), shared, sharing.whole)
        return self._solvers[pattern]


def typical_weights(structure: Structure, weights: Floats) -> tuple[float, float]:
    """The weights that a new path and a new node or edge get."""
    aggregates, paths = (part[part > 0] for part in np.split(weights, [structure.n_aggregates]))
    return float(np.median(paths)) if len(paths) else 1.0, float(np.median(aggregates)) if len(aggregates) else 1.0
