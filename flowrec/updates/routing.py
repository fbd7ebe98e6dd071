"""Applies events to base forecasts and flows by the local rules. It solves nothing."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flowrec import limits
from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError, nearest
from flowrec.network import Edge, Network, Route, edge_id, path_id, route_name
from flowrec.structure import Structure
from flowrec.updates.events import AddEdge, RemoveEdge, RemoveNode, RestoreEdge, RestoreNode, SetForecast, Structural
from flowrec.updates.sheet import Sheet
from flowrec.updates.spreading import spread
from flowrec.updates.topology import Place, Topology, place_id, places_on

HOME, NOWHERE = -2, -1


@dataclass(frozen=True)
class Displaced:
    """The demand of a path that is closed at some steps, and where it has gone. One entry a step."""

    host: Ints  # the slot of the path that carries it, or HOME or NOWHERE
    base: Floats
    placed: Floats
    stranded: Floats


@dataclass(frozen=True)
class Newcomers:
    """The bounds and weights of series that events create."""

    lower: float = -np.inf
    upper: float = np.inf
    path_weight: float = 1.0
    aggregate_weight: float = 1.0
    named: Mapping[str, tuple[Any, Any, float | None]] = field(default_factory=dict)  # lower, upper, weight


class Routing:
    def __init__(
        self, structure: Structure, arrays: Mapping[str, Any], costs: Mapping[Edge, float], newcomers: Newcomers
    ) -> None:
        self.sheet, self.topology, self.newcomers = Sheet(arrays), Topology(structure, costs), newcomers
        self.closed: dict[Place, Mask] = {}
        self.displaced: dict[int, Displaced] = {}
        self.unplaced: dict[int, Floats] = {}  # what a new path's bounds left no room for
        self.detours: frozenset[int] = frozenset()  # paths that exist only while they carry others' demand
        self.reach = np.zeros(self.sheet.horizon)  # Σ of the sizes of all transfers, which bounds their sum

    def copy(self) -> "Routing":
        """Shares the sheet, which keeps its own journal."""
        twin = copy.copy(self)
        for name in ("topology", "closed", "displaced", "unplaced"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def stranded(self) -> dict[str, Floats]:
        amounts = {slot: demand.stranded for slot, demand in self.displaced.items()}
        for slot, amount in self.unplaced.items():
            amounts[slot] = amounts.get(slot, 0) + amount
        return {self.topology.id(slot): amount for slot, amount in amounts.items() if amount.any()}

    def idle(self) -> Mask:
        """The slots of detours that carry nothing at any step."""
        idle, detours = np.zeros(self.sheet.size, dtype=bool), list(self.detours)
        idle[detours] = self.sheet.shut[detours].all(axis=1)
        return idle

    def unused(self, slots: Ints, suspects: Mask) -> Mask:
        """Of these series and steps, those that no open path uses. Only the suspects are looked at."""
        unused = self.sheet.shut[slots]
        for row in np.flatnonzero((suspects & ~unused).any(axis=1)):
            if len(paths := self.topology.users(slots[row])):
                unused[row] = self.sheet.shut[paths].all(axis=0)
        return unused

    def locate(self, event: SetForecast) -> int:
        """The slot that a forecast event changes, if it is a valid one."""
        topology, series = self.topology, str(event.series)
        slot = topology.slot(series)
        slot = topology.slot(topology.origin._bottom_prefix + series) if slot is None else slot
        if slot is None or (slot in self.detours and self.sheet.shut[slot].all()):
            raise InputError(f"there is no series {series!r}{nearest(series, topology.origin._index[:20_000])}")
        if not 0 <= event.step < self.sheet.horizon:
            raise InputError(f"step {event.step} is outside the horizon of {self.sheet.horizon}")
        if not math.isfinite(event.value):
            raise InputError(f"the forecast of {series!r} must be a finite number")
        closed = (place_id(place) for place, steps in self.closed.items() if steps[event.step])
        if self.sheet.shut[slot, event.step] or topology.id(slot) in closed:
            raise InputError(f"{series!r} is closed at that time, so it has no forecast to change")
        return slot

    def apply(self, event: Structural) -> None:
        if not isinstance(self.topology.origin, Network):
            raise InputError("only a network has edges and nodes to add, remove or restore; this is a hierarchy")
        steps = np.arange(self.sheet.horizon) >= event.start
        if isinstance(event, AddEdge):
            self._add_edge(event, steps)
            return
        assert isinstance(event, RemoveEdge | RemoveNode | RestoreEdge | RestoreNode)
        place: Place = tuple(map(str, event.place))
        if isinstance(event, RemoveEdge | RemoveNode):
            if not self.topology.has(place):
                hint = nearest(place_id(place), self.topology.origin._index[: self.topology.origin.n_aggregates])
                raise InputError(f"there is no {place_id(place)!r} to remove{hint}")
            self.closed[place] = self.closed.get(place, False) | steps
            on = set(self.topology.paths_on(place).tolist())
            guests = (home for home, demand in self.displaced.items() if on.intersection(demand.host[steps].tolist()))
            self._reroute([*guests, *(on - self.detours)], steps)
            return
        if place not in self.closed:
            raise InputError(f"{place_id(place)!r} is not closed, so it cannot be restored")
        self.closed[place] = self.closed[place] & ~steps
        if event.start == 0:
            del self.closed[place]
        self._reroute(list(self.displaced), steps)

    def create(self, name: str, route: Route) -> int:
        new = self.newcomers
        for series in (created := self.topology.add_path(name, route)):
            lower, upper, weight = new.named.get(series, (new.lower, new.upper, None))
            usual = new.path_weight if series == created[-1] else new.aggregate_weight
            slot = self.sheet.append(lower, upper, usual if weight is None else weight)
        return slot

    def shift(self, rows: Ints, base: Floats | float, flow: Floats) -> None:
        if np.any(base):
            self.sheet.add("base", rows, np.asarray(base))
        self.sheet.add("values", rows, flow)
        self.reach = self.reach + np.abs(flow) * math.sqrt(len(rows))

    def _add_edge(self, event: AddEdge, steps: Mask) -> None:
        sheet, topology, edge = self.sheet, self.topology, (str(event.source), str(event.target))
        routes, forecast = self._validate(event, edge, steps)
        topology.add_edge(edge, event.cost)
        for name, route in routes.items():
            slot = self.create(name, route)
            sheet.shut[slot] = ~steps
        paths = topology.paths_on(edge).tolist()
        own = topology.slot(edge_id(edge))
        assert own is not None
        if event.capacity is not None:
            sheet.put("upper", own, np.where(steps, event.capacity, sheet.upper[own]))
        share = ~sheet.shut[paths] & steps
        share = share / np.maximum(share.sum(axis=0), 1)
        before = np.where(np.isnan(sheet.base[own]), sheet.values[own], sheet.base[own])
        self.place(paths, share * (forecast - before), share * (forecast - sheet.values[own]))
        self._reroute([home for home, demand in self.displaced.items() if (demand.host == NOWHERE).any()], steps)

    def place(self, paths: list[int], bases: Floats, wanted: Floats) -> None:
        """Adds to these paths' base forecasts and flows (path × step), and strands what finds no room."""
        rows = [self.topology.rows(path) for path in paths]
        flows = spread(self.sheet, rows, wanted)
        # Where some paths are full others take more, so only the edge's shortfall is stranded.
        short = np.maximum(wanted - flows, 0)
        missing = np.maximum((wanted - flows).sum(axis=0), 0)
        short *= np.where(missing > 1e-12 * np.abs(wanted).sum(axis=0), missing, 0)
        short /= np.maximum(np.maximum(wanted - flows, 0).sum(axis=0), 1e-300)
        for path, on, base, flow in zip(paths, rows, bases - short, flows, strict=True):
            self.shift(on, base, flow)
            self.unplaced.pop(path, None)
        self.unplaced |= {path: amount for path, amount in zip(paths, short, strict=True) if amount.any()}

    def _validate(self, event: AddEdge, edge: Edge, steps: Mask) -> tuple[dict[str, Route], Floats]:
        routes = {str(name).removeprefix(path_id("")): tuple(map(str, nodes)) for name, nodes in event.paths.items()}
        if not routes or len(routes) < len(event.paths) or any(isinstance(r, str) for r in event.paths.values()):
            raise InputError(f"{edge_id(edge)!r} needs `paths`: distinct names, each with its list of nodes")
        for name, route in routes.items():
            limits.require_within(len(route), limits.PATH_NODES, f"nodes on path {name!r}")
            hops = list(zip(route, route[1:], strict=False))
            if edge not in hops or len(set(hops)) < len(hops) or not all((name, *route)):
                raise InputError(f"path {name!r} must use {edge_id(edge)!r}, repeat no edge, and have no empty name")
            if self.topology.slot(path_id(name)) is not None or self.topology.slot(name) is not None:
                raise InputError(f"there is a series named {name!r} already; give the new path another name")
            for place in places_on(route):
                if (self.closed.get(place, False) & steps).any():
                    raise InputError(f"path {name!r} uses {place_id(place)!r}, which is closed; restore it first")
        forecast = np.asarray(event.forecast, dtype=float)
        if forecast.shape not in ((), steps.shape) or not np.isfinite(forecast).all():
            raise InputError(f"`forecast` must be one finite number, or one for each of the {len(steps)} steps")
        if any(number is not None and not number >= 0 for number in (event.cost, event.capacity)):
            raise InputError("`cost` and `capacity` must be zero or more")
        return routes, forecast

    def _reroute(self, homes: list[int], steps: Mask) -> None:
        """Lifts these paths' demand from wherever it is, then sets it down on the best route now open."""
        sheet = self.sheet
        homes = sorted(set(homes), key=self.topology.id)
        zeros = np.zeros(sheet.horizon)
        for home in homes:
            self.displaced.setdefault(home, Displaced(np.full(sheet.horizon, HOME), zeros, zeros, zeros))
        targets = self._targets(homes, steps)
        moving = {home: targets[home] != self.displaced[home].host for home in homes}
        homes, hosts = [home for home in homes if moving[home].any()], set()
        rows = {slot: self.topology.rows(slot) for slot in self._involved(homes, targets)}
        guests = self._guests()
        # Guests leave first, so that what remains on a closing path is its own.
        for at_home in (False, True):
            for home in homes:
                for host in set(self.displaced[home].host[moving[home]].tolist()):
                    if (host == HOME) == at_home and host != NOWHERE:
                        where = moving[home] & (self.displaced[home].host == host)
                        self._lift(home, host, where, rows[home if at_home else host], guests)
                        hosts.add(host)
        # Demand that returns has the first claim on capacity.
        for at_home in (True, False):
            for home in homes:
                for host in set(targets[home][moving[home]].tolist()):
                    if (host == HOME) == at_home:
                        where = moving[home] & (targets[home] == host)
                        self._set_down(home, host, where, rows.get(home if at_home else host))
                        hosts.add(host)
        guests = self._guests()
        for host in hosts & self.detours:
            sheet.put("shut", host, guests.get(host, zeros) == 0)
        for home in targets:
            if (self.displaced[home].host == HOME).all() and (left := self.displaced.pop(home).stranded).any():
                self.unplaced[home] = self.unplaced.get(home, 0) + left

    def _involved(self, homes: list[int], targets: Mapping[int, Ints]) -> set[int]:
        hosts = (host for home in homes for host in (*targets[home].tolist(), *self.displaced[home].host.tolist()))
        return {*homes, *(host for host in hosts if host >= 0)}

    def _guests(self) -> dict[int, Ints]:
        """How many displaced paths each host carries, by step."""
        guests: dict[int, Ints] = {}
        for demand in self.displaced.values():
            for host in set(demand.host.tolist()) - {HOME, NOWHERE}:
                guests[host] = guests.get(host, 0) + (demand.host == host).astype(int)
        return guests

    def _targets(self, homes: list[int], steps: Mask) -> dict[int, Ints]:
        targets = {home: self.displaced[home].host.copy() for home in homes}
        patterns: dict[frozenset[Place], list[int]] = {}
        for step in np.flatnonzero(steps).tolist():
            patterns.setdefault(frozenset(p for p, when in self.closed.items() if when[step]), []).append(step)
        for closed, columns in patterns.items():
            hosts: dict[tuple[str, str], int] = {}
            for home in homes:
                route = self.topology.route(home)
                unborn = self.sheet.shut[home, columns] & (self.displaced[home].host[columns] == HOME)
                if closed.isdisjoint(places_on(route)):
                    targets[home][columns] = HOME
                elif not unborn.all():
                    if (ends := (route[0], route[-1])) not in hosts:
                        hosts[ends] = self._host(self.topology.shortest(*ends, closed), columns)
                    targets[home][columns] = np.where(unborn, HOME, hosts[ends])
        return targets

    def _host(self, route: Route | None, columns: list[int]) -> int:
        if route is None:
            return NOWHERE
        for slot in sorted(self.topology.paths_along(route), key=lambda s: (s in self.detours, self.topology.id(s))):
            away = self.displaced[slot].host[columns] != HOME if slot in self.displaced else False
            if slot in self.detours or (~self.sheet.shut[slot, columns] | away).all():
                return slot
        name = route_name(route)
        while self.topology.slot(path_id(name)) is not None:
            name += "+"
        slot = self.create(name, route)
        self.sheet.shut[slot] = True
        self.detours |= {slot}
        return slot

    def _lift(self, home: int, host: int, where: Mask, rows: Ints, guests: dict[int, Ints]) -> None:
        """Takes the demand off the network, and counts it as stranded until it is set down."""
        sheet, demand, path = self.sheet, self.displaced[home], rows[0]
        base, flow = np.where(np.isnan(sheet.base[path]), sheet.values[path], sheet.base[path]), sheet.values[path]
        if host == HOME:
            sheet.put("shut", home, sheet.shut[home] | where)
        else:
            # A solve may have changed the host since. The last guest of a detour takes all that is on it.
            guests[host] = guests[host] - where
            last = (guests[host] == 0) & (host in self.detours)
            spare = np.maximum(flow - sheet.lower[path], 0)
            base = np.where(last, base, demand.base - demand.stranded)
            flow = np.where(last, flow, np.minimum(demand.placed, spare))
        self.displaced[home] = replace(
            demand,
            base=np.where(where, base + demand.stranded, demand.base),
            placed=demand.placed * ~where,
            stranded=demand.stranded + flow * where,
        )
        self.shift(rows, -base * where, -flow * where)

    def _set_down(self, home: int, host: int, where: Mask, rows: Ints | None) -> None:
        sheet, demand, flow = self.sheet, self.displaced[home], np.zeros(self.sheet.horizon)
        if rows is not None:
            room = np.maximum((sheet.upper[rows] - sheet.values[rows]).min(axis=0), 0)
            flow = np.where(demand.stranded <= room * (1 + 1e-12), demand.stranded, room) * where
            # What stays stranded is left out of the base forecasts, or a solve would give it to other paths.
            self.shift(rows, (demand.base - demand.stranded + flow) * where, flow)
        if host == HOME:
            sheet.put("shut", home, sheet.shut[home] & ~where)
        placed = demand.placed + flow * (host != HOME)
        self.displaced[home] = Displaced(
            np.where(where, host, demand.host), demand.base, placed, demand.stranded - flow
        )

    def carry(self, errors: Floats) -> Floats:
        """Moves errors (slot × step × sample) as the demand that they belong to has moved."""
        carried = errors.copy()
        for home, demand in self.displaced.items():
            for host in set(demand.host.tolist()) - {HOME}:
                amount = errors[home] * (demand.host == host)[:, None]
                carried[self.topology.rows(home)] -= amount
                if host != NOWHERE:
                    carried[self.topology.rows(host)] += amount
        return carried
