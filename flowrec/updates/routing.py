"""Applies structural events to base forecasts and flows by local rules. It solves nothing.

A rule changes a path together with its nodes and edges, so the flows stay coherent. It changes the base forecasts along
with the flows, so that a later solve does not pull the flows back to the old routes.
"""

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import MAX_SUGGESTION_CANDIDATES, InputError, did_you_mean
from flowrec.network import Edge, Network, Route, edge_id
from flowrec.structure import Structure
from flowrec.updates.detours import carry_displaced_errors, move_to_best_routes
from flowrec.updates.displaced import NOWHERE, Displaced
from flowrec.updates.diversion import Diversion, ObservedShares, affected_pairs, carry_diverted_errors, divert, undivert
from flowrec.updates.events import (
    AddEdge,
    LocalRule,
    RemoveEdge,
    RemoveNode,
    RestoreEdge,
    RestoreNode,
    SetForecast,
    Structural,
)
from flowrec.updates.joint_limits import JointLimits
from flowrec.updates.new_edge import ensure_new_paths
from flowrec.updates.sheet import NewSeriesDefaults, SeriesSheet
from flowrec.updates.spreading import spread_within_bounds, stranded_by_path
from flowrec.updates.topology import Pair, Place, Topology, place_id

# A flow that exceeds the room by no more than this share of it still fits, so that rounding error strands nothing.
ROOM_TOLERANCE = 1e-12


class Routing:
    """A forecast on a network that changes, and the record of where closures have moved its flow.

    Paths are named by their slots. Arrays have the shape `(steps,)` unless a docstring says otherwise.

    Attributes:
        new_series_defaults: the bounds and weights of the series that events create.
        joint_limits: the constraints, and whether flows must be integers.
        closed: the steps at which each place is closed.
        displaced: where the demand of each closed path is.
        unplaced: stranded flow of paths that are not closed, because a new or restored path had no room for it.
        detours: the paths that exist only to carry displaced demand.
        original_upper: the upper bound that an edge had before any event gave it a capacity.
        observed_shares: how each pair's flow divided under earlier closures. The caller fills this in.
        diversions: the diversions that are in effect for each pair.
        change_bound: the sum of the Euclidean sizes of all shifts of flow, which bounds the size of their sum.
    """

    def __init__(
        self, structure: Structure, arrays: Mapping[str, Any], costs: Mapping[Edge, float], newcomers: NewSeriesDefaults
    ) -> None:
        self.sheet = SeriesSheet(arrays)
        self.topology = Topology(structure, costs)
        self.new_series_defaults = newcomers
        self.joint_limits = JointLimits()
        self.closed: dict[Place, Mask] = {}
        self.displaced: dict[int, Displaced] = {}
        self.unplaced: dict[int, Floats] = {}
        self.detours: frozenset[int] = frozenset()
        self.original_upper: dict[int, Floats] = {}
        self.observed_shares: dict[Pair, list[ObservedShares]] = {}
        self.diversions: dict[Pair, list[Diversion]] = {}
        self.change_bound = np.zeros(self.sheet.horizon)

    def copy(self) -> "Routing":
        """Returns a copy to go back to if an event fails. It shares the sheet, which undoes its own changes."""
        duplicate = copy.copy(self)
        duplicate.topology = self.topology.copy()
        duplicate.closed = self.closed.copy()
        duplicate.displaced = self.displaced.copy()
        duplicate.unplaced = self.unplaced.copy()
        duplicate.original_upper = self.original_upper.copy()
        duplicate.diversions = self.diversions.copy()
        return duplicate

    # Queries

    def stranded(self) -> dict[str, Floats]:
        """Returns the flow that has no route or no room, by the id of the path that it belongs to."""
        amounts = {path: demand.stranded for path, demand in self.displaced.items()}
        for path, amount in self.unplaced.items():
            amounts[path] = amounts.get(path, 0) + amount
        for diversion in chain.from_iterable(self.diversions.values()):
            for path, amount in zip(diversion.slots, diversion.stranded, strict=True):
                amounts[path] = amounts.get(path, 0) + amount
        return {self.topology.id(path): amount for path, amount in amounts.items() if amount.any()}

    def unneeded_detours(self) -> Mask:
        """Marks the detours that are inactive at every step, `(slots,)`."""
        detours = list(self.detours)
        idle = np.zeros(self.sheet.size, dtype=bool)
        idle[detours] = self.sheet.inactive[detours].all(axis=1)
        return idle

    def steps_by_closures(self, steps: Mask) -> dict[frozenset[Place], list[int]]:
        """Groups these steps by the set of places that are closed at them."""
        groups: dict[frozenset[Place], list[int]] = {}
        for step in np.flatnonzero(steps).tolist():
            closed = frozenset(place for place, closed_steps in self.closed.items() if closed_steps[step])
            groups.setdefault(closed, []).append(step)
        return groups

    def locate(self, event: SetForecast) -> int:
        """Checks a forecast event, and returns the slot that it changes."""
        series = str(event.series)
        slot = self.topology.find(series)
        if slot is None or (slot in self.detours and self.sheet.inactive[slot].all()):
            hint = did_you_mean(series, self.topology.initial._index[:MAX_SUGGESTION_CANDIDATES])
            raise InputError(f"there is no series {series!r}{hint}")
        if not 0 <= event.step < self.sheet.horizon:
            raise InputError(f"step {event.step} is outside the horizon of {self.sheet.horizon}")
        if not math.isfinite(event.value):
            raise InputError(f"the forecast of {series!r} must be a finite number")
        if self.sheet.inactive[slot, event.step] or self._is_closed_place(slot, event.step):
            raise InputError(f"{series!r} is closed at that time, so it has no forecast to change")
        return slot

    def _is_closed_place(self, slot: int, step: int) -> bool:
        closed_ids = [place_id(place) for place, closed_steps in self.closed.items() if closed_steps[step]]
        return bool(closed_ids) and self.topology.id(slot) in closed_ids

    # Events

    def apply(self, event: Structural) -> None:
        """Applies an event's local rule, whatever its mode."""
        if isinstance(event, LocalRule):
            event.move(self)
            return
        if not isinstance(self.topology.initial, Network):
            raise InputError("only a network has edges and nodes to add, remove or restore; this is a hierarchy")
        steps = np.arange(self.sheet.horizon) >= event.start
        if isinstance(event, AddEdge):
            self._add_edge(event, steps)
        elif isinstance(event, RemoveEdge | RemoveNode):
            self._close(tuple(map(str, event.place)), steps)
        else:
            assert isinstance(event, RestoreEdge | RestoreNode)
            self._restore(tuple(map(str, event.place)), steps)

    def _close(self, place: Place, steps: Mask) -> None:
        """Closes a place, and moves the demand of the paths on it and of their guests."""
        if not self.topology.has(place):
            initial = self.topology.initial
            hint = did_you_mean(place_id(place), initial._index[: initial.n_aggregates])
            raise InputError(f"there is no {place_id(place)!r} to remove{hint}")
        self.closed[place] = self.closed.get(place, False) | steps
        closing = set(self.topology.paths_on(place).tolist())
        guests = [home for home, demand in self.displaced.items() if closing.intersection(demand.host[steps].tolist())]
        self.reroute(place, [*guests, *(closing - self.detours)], steps)

    def _restore(self, place: Place, steps: Mask) -> None:
        """Opens a place. Any displaced demand may then have a better route."""
        if place not in self.closed:
            raise InputError(f"{place_id(place)!r} is not closed, so it cannot be restored")
        if steps.all():
            del self.closed[place]
        else:
            self.closed[place] = self.closed[place] & ~steps
        self.reroute(place, list(self.displaced), steps)

    def _add_edge(self, event: AddEdge, steps: Mask) -> None:
        """Adds an edge with its paths and its flow. Demand that had no route may then have one."""
        edge = (str(event.source), str(event.target))
        routes, forecast = ensure_new_paths(self.topology, self.closed, event, steps)
        self.topology.add_edge(edge, event.cost)
        for name, route in routes.items():
            path = self.create_path(name, route)
            self.sheet.inactive[path] = ~steps
        self.set_capacity(edge, event.capacity, steps)
        self.fill_edge(edge, forecast, steps)
        without_route = [home for home, demand in self.displaced.items() if (demand.host == NOWHERE).any()]
        self.reroute(edge, without_route, steps)

    # The parts that events are made of

    def reroute(self, place: Place, homes: list[int], steps: Mask) -> None:
        """Finds the best routes again after a change to a place, for the demand of the paths in `homes`."""
        pairs = affected_pairs(self, place)
        undivert(self, pairs, steps)
        to_move = list(homes)
        for pair in pairs:
            for observed in self.observed_shares[pair]:
                to_move += [path for path in observed.paths if path in self.displaced]
        move_to_best_routes(self, to_move, steps)
        divert(self, pairs, steps)

    def create_path(self, name: str, route: Route) -> int:
        """Adds a path without flow, and any nodes and edges that it is the first to use. Returns the path's slot."""
        *aggregate_ids, new_path_id = self.topology.add_path(name, route)
        for series in aggregate_ids:
            self._append_series(series, self.new_series_defaults.aggregate_weight)
        return self._append_series(new_path_id, self.new_series_defaults.path_weight)

    def _append_series(self, series: str, default_weight: float) -> int:
        defaults = self.new_series_defaults
        lower, upper, weight = defaults.named.get(series, (defaults.lower, defaults.upper, None))
        return self.sheet.append(lower, upper, default_weight if weight is None else weight)

    def set_capacity(self, edge: Edge, capacity: float | None, steps: Mask) -> None:
        """Gives an edge a capacity, which replaces an earlier event's but never loosens the edge's original bound."""
        slot = self.topology.slot(edge_id(edge))
        if capacity is None or slot is None:
            return
        upper = self.sheet.upper[slot]
        original_upper = self.original_upper.setdefault(slot, upper.copy())
        self.sheet.put("upper", slot, np.where(steps, np.minimum(capacity, original_upper), upper))

    def fill_edge(self, edge: Edge, forecast: Floats, steps: Mask, besides: Collection[int] = ()) -> None:
        """Brings an edge to this forecast by changing its active paths equally.

        The paths in `besides` are left as they are, and their flow comes on top of the forecast.
        """
        sheet = self.sheet
        edge_slot = self.topology.slot(edge_id(edge))
        assert edge_slot is not None
        all_paths = self.topology.paths_on(edge).tolist()
        paths = [path for path in all_paths if path not in besides]
        untouched_paths = [path for path in all_paths if path in besides]
        target = forecast + sheet.values[untouched_paths].sum(axis=0)

        active = ~sheet.inactive[paths] & steps
        shares = active / np.maximum(active.sum(axis=0), 1)
        base_changes = shares * (target - sheet.base_or_flow(edge_slot))
        flow_changes = shares * (target - sheet.values[edge_slot])
        self.add_to_paths(paths, base_changes, flow_changes)

    def add_to_paths(self, paths: list[int], bases: Floats, wanted: Floats) -> None:
        """Adds `bases` to these paths' base forecasts and `wanted` to their flows. Both are `(paths, steps)`.

        Flow that one path has no room for goes to the others, and what none has room for is stranded.
        """
        slots_of_paths = [self.topology.slots_of_path(path) for path in paths]
        flows = spread_within_bounds(self.sheet, slots_of_paths, wanted)
        stranded = stranded_by_path(wanted, flows)
        for slots, base, flow in zip(slots_of_paths, bases - stranded, flows, strict=True):
            self.shift(slots, base, flow)
        for path in paths:
            self.unplaced.pop(path, None)
        self.unplaced |= {path: amount for path, amount in zip(paths, stranded, strict=True) if amount.any()}

    def shift(self, rows: Ints, base: Floats | float, flow: Floats) -> None:
        """Adds to the base forecast and the flow of each of these slots: those of a path, its nodes and its edges."""
        if np.any(base):
            self.sheet.add("base", rows, np.asarray(base))
        self.sheet.add("values", rows, flow)
        self.change_bound = self.change_bound + np.abs(flow) * math.sqrt(len(rows))

    def withdraw(self, slots: Ints, base: Floats, flow: Floats) -> None:
        """Takes back what `shift` added. A base forecast that an override has lowered since stops at zero."""
        base_before = self.sheet.base[slots]
        self.shift(slots, -base, -flow)
        overdrawn = (base_before >= 0) & (base_before < base)
        if overdrawn.any():
            self.sheet.put("base", slots, np.where(overdrawn, 0.0, self.sheet.base[slots]))

    def part_that_fits(self, slots: Ints, flow: Floats) -> Floats:
        """Returns as much of this flow as all these slots have room for."""
        room = self.joint_limits.room(self.topology, self.sheet, slots)
        return np.where(flow <= room * (1 + ROOM_TOLERANCE), flow, room)

    def removable_part(self, path: int, flow: Floats) -> Floats:
        """Returns as much of this flow as the path can give up, since overrides and solves may have lowered it.

        The path stays within its lower bound, and does not turn negative.
        """
        current = self.sheet.values[path]
        lower = self.sheet.lower[path]
        floor = np.where(current >= 0, np.maximum(lower, 0), lower)
        return np.minimum(flow, np.maximum(current - floor, 0))

    # For intervals, and for changing the reconciler

    def carry_errors(self, errors: Floats, steps: slice) -> Floats:
        """Moves forecast errors, `(slots, these steps, samples)`, as the demand that they belong to has moved."""
        if not (self.displaced or self.diversions):
            return errors
        carried = errors.copy()
        carry_displaced_errors(self, errors, carried, steps)
        carry_diverted_errors(self, errors, carried, steps)
        return carried

    def rebase(self) -> None:
        """Makes the flows the base forecasts, so that a solve under any loss leaves them as they are."""
        self.sheet.base[:] = self.sheet.values
        self.displaced = {home: replace(demand, base=demand.flow) for home, demand in self.displaced.items()}
        self.diversions = {
            pair: [replace(diversion, base=diversion.flow) for diversion in diversions]
            for pair, diversions in self.diversions.items()
        }
