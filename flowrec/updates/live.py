"""A reconciled forecast that follows events."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowrec import arguments
from flowrec import weights as weighting
from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, SolverError
from flowrec.losses import L2, Loss, Lp, ensure_loss
from flowrec.network import Edge
from flowrec.reconciliation import solve
from flowrec.solvers.dispatch import Solver
from flowrec.solvers.problem import Status
from flowrec.structure import Structure
from flowrec.updates.events import Event, SetForecast, Structural
from flowrec.updates.routing import Newcomers, Routing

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


class LiveForecast:
    """Reconciles `base` (series × horizon) as `reconcile` does, then keeps it coherent through events.

    >>> from flowrec import Network, RemoveEdge
    >>> net = Network.from_paths({"direct": ["A", "B"], "round": ["A", "C", "B"]})
    >>> live = LiveForecast(net, net.S @ [10.0, 2.0])
    >>> live.apply(RemoveEdge("A", "B")).action, float(live["round"][0])
    ('local', 12.0)

    Args:
        tolerance: for ℓ2, how far from the optimum the forecast may drift before it is solved again.
        costs: what each edge adds to a route's length (default 1). Edges that no path uses may be listed.
    """

    def __init__(
        self,
        structure: Structure,
        base: Any,
        loss: Any = "l2",
        weights: Any = None,
        residuals: Any = None,
        lower: Any = None,
        upper: Any = None,
        *,
        fixed: Any = None,
        tolerance: float = 0.0,
        costs: Mapping[Edge, float] | None = None,
        time_limit: float = 60.0,
    ) -> None:
        loss, table = ensure_loss(loss), arguments.ensure_table(structure, base, "`base`")
        arguments.validate_options(loss, weights, "auto", 0.0, time_limit)
        if not tolerance >= 0 or not all(cost >= 0 for cost in (costs or {}).values()):
            raise InputError("`tolerance` and every cost must be zero or more")
        found, m = arguments.ensure_weights(structure, weights, residuals, None), structure.n_aggregates
        low = arguments.ensure_bound(structure, lower, -np.inf, table.shape[1], None)
        high = arguments.ensure_bound(structure, upper, np.inf, table.shape[1], None)
        arrays = {"base": table, "values": 0, "lower": low, "upper": high, "weight": found.weights, "shut": False}
        arrays["fixed"] = arguments.ensure_fixed(structure, fixed)
        newcomers = Newcomers(min(low[m:].min(), 0.0), high.max(), *typical_weights(structure, found.weights))
        structural = isinstance(weights, str) and weights == "structural"
        edges = {(str(source), str(target)): float(cost) for (source, target), cost in (costs or {}).items()}
        objective = Objective(loss, structural, found.factors, tolerance, time_limit)
        self._resume(Routing(structure, arrays, edges, newcomers), objective, [None] * table.shape[1])
        self._solve(list(range(table.shape[1])))
        self._routing.sheet.begin()

    def _resume(self, routing: Routing, objective: Objective, drift: list[dict[int, float] | None]) -> None:
        """`drift` has, for each step, how each base forecast has changed since the optimum; None if there was none."""
        self._routing, self._objective, self._drift = routing, objective, drift
        self._solvers: dict[bytes, tuple[Structure, Ints, Solver] | None] = {}
        self._whole: tuple[Structure, Ints] | None = None
        weight = routing.sheet.weight
        self._squares = [sum(weight[slot] * net**2 for slot, net in (one or {}).items()) for one in drift]
        self._least = min(weight[: routing.sheet.size].min(), routing.newcomers.path_weight)
        self._spread = 0.0 if objective.factors is None else float(np.vdot(objective.factors, objective.factors))

    @property
    def structure(self) -> Structure:
        """The structure as it now is. Closed paths stay in it, at zero."""
        return self._view()[0]

    @property
    def values(self) -> Floats:
        """The forecast: series × horizon, in the order of `structure.ids`."""
        return self._routing.sheet.values[self._view()[1]]

    @property
    def base(self) -> Floats:
        """The base forecasts, as the events have changed them."""
        return self._routing.sheet.base[self._view()[1]]

    @property
    def stranded(self) -> dict[str, Floats]:
        return self._routing.stranded()

    def __getitem__(self, series: str) -> Floats:
        """One series' forecast, without the cost of rebuilding `structure`."""
        topology = self._routing.topology
        for name in (series, topology.origin._bottom_prefix + series):
            if (slot := topology.slot(name)) is not None:
                return self._routing.sheet.values[slot].copy()
        raise KeyError(series)

    def _view(self) -> tuple[Structure, Ints]:
        self._whole = self._whole or self._routing.topology.without(self._routing.idle())
        assert self._whole
        return self._whole

    def apply(self, *events: Event) -> Update:
        """Applies the events in order; those in a row that need a solve share one. An error undoes them all."""
        started, sheet = time.perf_counter(), self._routing.sheet
        structural = any(isinstance(event, Structural) for event in events)
        before = self._routing.copy() if structural else self._routing, list(self._drift), list(self._squares)
        noted: list[tuple[dict[int, float], int, float]] = []
        sheet.begin()
        try:
            action, bound = self._apply(events, noted)
        except BaseException:
            sheet.undo()
            for drift, slot, net in reversed(noted):
                drift[slot] = net
            self._routing, self._drift, self._squares = before
            if structural:
                self._solvers, self._whole = {}, None
            raise
        moved, change = {}, 0.0
        if action != "kept":
            slots, moves = sheet.moves()
            size = np.abs(moves).max(axis=1)
            top = np.argpartition(-size, MOST_MOVED)[:MOST_MOVED] if len(size) > MOST_MOVED else range(len(size))
            for row in sorted((row for row in top if size[row] > 1e-12 * size.max()), key=lambda row: -size[row]):
                moved[self._routing.topology.id(slots[row])] = float(moves[row, np.abs(moves[row]).argmax()])
            change = float(np.linalg.norm(moves))
        sheet.begin()
        return Update(action, moved, change, bound, self.stranded, time.perf_counter() - started)

    def _apply(self, events: tuple[Event, ...], noted: list[tuple[dict[int, float], int, float]]) -> tuple[str, float]:
        routing, due = self._routing, set[int]()
        actions, bound = {"kept"}, 0.0
        for event in events:
            if isinstance(event, SetForecast):
                if not self._keeps(event, noted):
                    due.add(event.step)
            elif isinstance(event, Structural):
                if due and event.mode == "local":  # the rule moves the flows that the earlier events lead to
                    bound, due = bound + self._settle(due), set()
                    actions.add("solved")
                routing.reach = np.zeros(routing.sheet.horizon)
                routing.apply(event)
                self._solvers, self._whole = {}, None
                self._drift[event.start :] = [None] * len(self._drift[event.start :])
                bound += float(np.linalg.norm(routing.reach))
                actions.add("local")
                if not self._within_bounds():
                    due.update(range(event.start, len(self._drift)))
            else:
                raise InputError(f"{event!r} is not an event")
            if event.mode == "exact":
                due.update(step for step, drift in enumerate(self._drift) if drift != {})
        if due:
            return "solved", bound + self._settle(due)
        if actions == {"kept"}:
            return "kept", self._distance(sum(self._squares))
        return max(actions), bound

    def _keeps(self, event: SetForecast, noted: list[tuple[dict[int, float], int, float]]) -> bool:
        """Changes the base forecast, and says whether the solution provably may stay. O(1)."""
        sheet, step, loss = self._routing.sheet, event.step, self._objective.loss
        slot = self._routing.locate(event)
        old, value, drift = sheet.base[slot, step], sheet.values[slot, step], self._drift[step]
        sheet.put("base", slot, event.value, step)
        if old == event.value:
            return True
        if drift is not None and not sheet.fixed[slot] and not math.isnan(old):
            if loss == L2:
                earlier = drift.get(slot, 0.0)
                noted.append((drift, slot, earlier))
                drift[slot] = earlier + event.value - old
                self._squares[step] += sheet.weight[slot] * (drift[slot] ** 2 - earlier**2)
                return self._objective.tolerance > 0 and self._distance(sum(self._squares)) <= self._objective.tolerance
            # A piecewise linear loss has the same slope at the solution while the forecast stays on its side.
            apart = abs(old - value) > 1e-9 * max(abs(old), abs(value))
            if loss.rates and apart and (event.value - value) * (old - value) >= 0:
                return True
        self._drift[step] = None
        return False

    def _distance(self, weighted_squares: float) -> float:
        """A projection moves no further than its input in the weighted norm; this is that much in plain units."""
        if weighted_squares <= 0:
            return 0.0
        return math.sqrt(weighted_squares * (1 / self._least + self._spread)) if self._least else math.inf

    def _within_bounds(self) -> bool:
        """Whether the flows just moved meet their bounds; only lower bounds and fixed series can still fail."""
        sheet, slots = self._routing.sheet, self._routing.sheet.moves()[0]
        values, slack = sheet.values[slots], 1e-10 * np.abs(sheet.values[slots]).max(initial=0)
        low, high = sheet.lower[slots], sheet.upper[slots]
        wrong = (values < low - slack) | (values > high + slack)
        wrong |= sheet.fixed[slots, None] & (np.abs(values - sheet.base[slots]) > slack)
        # What no open path uses is zero, whatever its bounds.
        unused = self._routing.unused(slots, wrong | (np.abs(values) <= slack))
        sheet.put("values", slots, np.where(unused, 0.0, np.where(wrong, values, np.clip(values, low, high))))
        return not (wrong & ~unused).any()

    def _settle(self, due: set[int]) -> float:
        """Solves the steps that are due, or that a local rule has left; returns a bound on the change."""
        steps = [step for step, drift in enumerate(self._drift) if step in due or drift is None]
        drifted = sum(self._squares[step] for step in steps if self._drift[step] is not None)
        fresh = [step for step in steps if self._drift[step] is None]
        return self._distance(drifted) + self._solve(steps, fresh)

    def _solve(self, steps: list[int], measured: list[int] | None = None) -> float:
        sheet, bound = self._routing.sheet, 0.0
        groups: dict[bytes, list[int]] = {}
        for step in steps:
            groups.setdefault(np.flatnonzero(sheet.shut[: sheet.size, step]).tobytes(), []).append(step)
        for pattern, columns in groups.items():
            values = np.zeros((sheet.size, len(columns)))
            if found := self._solver(pattern):
                structure, slots, engine = found
                rows = slice(len(slots)) if structure is self._routing.topology.origin else slots
                base, low, high = (
                    getattr(sheet, name)[: sheet.size, columns][rows] for name in ("base", "lower", "upper")
                )
                fixed = sheet.fixed[rows] if sheet.fixed.any() else None
                low, high = arguments.pin(structure, fixed, base, low, high)
                solution = solve(structure, engine, base, low, high, [f"step {step + 1}" for step in columns])
                if Status.NOT_CONVERGED in solution.status:
                    raise SolverError("the reconciliation did not converge")
                values[rows] = solution.values
                for k, step in enumerate(columns):
                    if step in (measured or ()):
                        bound += self._reach(engine, sheet.values[rows, step] - base[:, k], solution.objective[k])
            for k, step in enumerate(columns):
                sheet.put("values", np.arange(sheet.size), values[:, k], step)
                self._drift[step], self._squares[step] = {}, 0.0
        return bound

    def _reach(self, engine: Solver, before: Floats, objective: float) -> float:
        """Without an optimum to start from: the distance to the base forecast, plus the most the answer is from it."""
        loss, least = self._objective.loss, engine.weights.min()
        if not least or not loss.convex or np.isnan(before).any():
            return math.inf
        if isinstance(loss, Lp):
            most = (objective * (1 / least + self._spread)) ** (1 / loss.p) * len(before) ** max(0.5 - 1 / loss.p, 0)
        else:
            most = objective / least / min(loss.rates) if loss.rates and min(loss.rates) else math.inf
        return float(np.linalg.norm(before) + most)

    def _solver(self, pattern: bytes) -> tuple[Structure, Ints, Solver] | None:
        if pattern not in self._solvers:
            sheet, aim = self._routing.sheet, self._objective
            dropped = np.zeros(sheet.size, dtype=bool)
            dropped[np.frombuffer(pattern, dtype=np.intp)] = True
            self._solvers[pattern] = None
            if view := self._routing.topology.without(dropped):
                structure, slots = view
                if aim.structural:
                    sheet.weight[slots] = weighting.named("structural", structure.A, None).weights
                self._least = min(self._least, sheet.weight[slots].min())
                factors = None
                if aim.factors is not None:
                    factors = aim.factors[np.minimum(slots, len(aim.factors) - 1)] * (slots < len(aim.factors))[:, None]
                seconds = aim.time_limit / sheet.horizon
                engine = Solver(structure._constraints, sheet.weight[slots], factors, aim.loss, seconds=seconds)
                self._solvers[pattern] = structure, slots, engine
        return self._solvers[pattern]


def typical_weights(structure: Structure, weights: Floats) -> tuple[float, float]:
    """The weights that a new path and a new node or edge get."""
    aggregates, paths = (part[part > 0] for part in np.split(weights, [structure.n_aggregates]))
    return float(np.median(paths)) if len(paths) else 1.0, float(np.median(aggregates)) if len(aggregates) else 1.0
