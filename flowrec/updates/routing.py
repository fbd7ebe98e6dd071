"""Applies events to base forecasts and flows by the local rules. It solves nothing."""

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.errors import InputError, nearest
from flowrec.network import Edge, Network, Route, edge_id, path_id, route_name
from flowrec.structure import Structure
from flowrec.updates.diversion import (
    Diverted,
    Ends,
    Shares,
    carry_diverted,
    divert,
    observed_under,
    touched_pairs,
    undivert,
)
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
from flowrec.updates.new_edge import ensure_new_paths
from flowrec.updates.sharing import Sharing
from flowrec.updates.sheet import HOME, NOWHERE, Displaced, Newcomers, Sheet
from flowrec.updates.spreading import spread
from flowrec.updates.topology import Place, Topology, place_id, places_on


class Routing:
    def __init__(
        self, structure: Structure, arrays: Mapping[str, Any], costs: Mapping[Edge, float], newcomers: Newcomers
    ) -> None:
        self.sheet, self.topology, self.newcomers = Sheet(arrays), Topology(structure, costs), newcomers
        self.sharing = Sharing()
        self.closed: dict[Place, Mask] = {}
        self.displaced: dict[int, Displaced] = {}
        self.unplaced: dict[int, Floats] = {}  # what a new path's bounds left no room for
        self.detours: frozenset[int] = frozenset()  # paths that exist only while they carry others' demand
        self.ceilings: dict[int, Floats] = {}  # the upper bound that an edge had before any event gave it a capacity
        self.observed: dict[Ends, list[Shares]] = {}
        self.diverted: dict[Ends, list[Diverted]] = {}
        self.reach = np.zeros(self.sheet.horizon)  # Σ of the sizes of all transfers, which bounds their sum

    def copy(self) -> "Routing":
        """Shares the sheet, which keeps its own journal."""
        twin = copy.copy(self)
        for name in ("topology", "closed", "displaced", "unplaced", "ceilings", "diverted"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def stranded(self) -> dict[str, Floats]:
        amounts = {slot: demand.stranded for slot, demand in self.displaced.items()}
        diverted = (zip(one.slots, one.stranded, strict=True) for one in chain.from_iterable(self.diverted.values()))
        for slot, amount in chain(self.unplaced.items(), *diverted):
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
        if isinstance(event, LocalRule):
            event.move(self)
            return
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
            homes = [*guests, *(on - self.detours)]
        elif place not in self.closed:
            raise InputError(f"{place_id(place)!r} is not closed, so it cannot be restored")
        else:
            self.closed[place], homes = self.closed[place] & ~steps, list(self.displaced)
            if event.start == 0:
                del self.closed[place]
        self.reroute(place, homes, steps)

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
        edge = str(event.source), str(event.target)
        routes, forecast = ensure_new_paths(self.topology, self.closed, event, steps)
        self.topology.add_edge(edge, event.cost)
        for name, route in routes.items():
            slot = self.create(name, route)
            self.sheet.shut[slot] = ~steps
        self.cap(edge, event.capacity, steps)
        self.fill(edge, forecast, steps)
        self.reroute(edge, [home for home, demand in self.displaced.items() if (demand.host == NOWHERE).any()], steps)

    def cap(self, edge: Edge, capacity: float | None, steps: Mask) -> None:
        """A capacity replaces an earlier event's, and never loosens the bound that the edge was given."""
        if capacity is not None and (own := self.topology.slot(edge_id(edge))) is not None:
            ceiling = self.ceilings.setdefault(own, self.sheet.upper[own].copy())
            self.sheet.put("upper", own, np.where(steps, np.minimum(capacity, ceiling), self.sheet.upper[own]))

    def fill(self, edge: Edge, forecast: Floats, steps: Mask, besides: Collection[int] = ()) -> None:
        """Brings the edge to this forecast, with equal changes to its open paths. Those `besides` come on top."""
        sheet, users, own = self.sheet, self.topology.paths_on(edge).tolist(), self.topology.slot(edge_id(edge))
        paths = [path for path in users if path not in besides]
        forecast = forecast + sheet.values[[path for path in users if path in besides]].sum(axis=0)
        share = ~sheet.shut[paths] & steps
        share = share / np.maximum(share.sum(axis=0), 1)
        before = np.where(np.isnan(sheet.base[own]), sheet.values[own], sheet.base[own])
        self.place(paths, share * (forecast - before), share * (forecast - sheet.values[own]))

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

    def reroute(self, place: Place, homes: list[int], steps: Mask) -> None:
        """After a change to this place, which may affect the demand of these paths."""
        pairs = touched_pairs(self, place)
        undivert(self, pairs, steps)
        members = (path for ends in pairs for seen in self.observed[ends] for path in seen.paths)
        self._follow_rules([*homes, *(path for path in members if path in self.displaced)], steps)
        divert(self, pairs, steps)

    def patterns(self, steps: Mask) -> dict[frozenset[Place], list[int]]:
        """These steps, by the places that are closed at them."""
        patterns: dict[frozenset[Place], list[int]] = {}
        for step in np.flatnonzero(steps).tolist():
            patterns.setdefault(frozenset(p for p, when in self.closed.items() if when[step]), []).append(step)
        return patterns

    def fitting(self, rows: Ints, flow: Floats) -> Floats:
        """As much of this flow as all these rows have room for."""
        room = self.sharing.room(self.topology, self.sheet, rows)
        return np.where(flow <= room * (1 + 1e-12), flow, room)

    def sparing(self, path: int, flow: Floats) -> Floats:
        """As much of this flow as the path still has, after overrides and solves."""
        values, lower = self.sheet.values[path], self.sheet.lower[path]
        return np.minimum(flow, np.maximum(values - np.where(values >= 0, np.maximum(lower, 0), lower), 0))

    def withdraw(self, rows: Ints, base: Floats, flow: Floats) -> None:
        """A base forecast that an override has lowered since does not go below zero."""
        before = self.sheet.base[rows]
        self.shift(rows, -base, -flow)
        if (overdrawn := (before >= 0) & (before < base)).any():
            self.sheet.put("base", rows, np.where(overdrawn, 0.0, self.sheet.base[rows]))

    def _follow_rules(self, homes: list[int], steps: Mask) -> None:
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
        for closed, columns in self.patterns(steps).items():
            hosts: dict[tuple[str, str], int] = {}
            for home in homes:
                route = self.topology.route(home)
                ends = route[0], route[-1]
                unborn = self.sheet.shut[home, columns] & (self.displaced[home].host[columns] == HOME)
                if closed.isdisjoint(places_on(route)):
                    targets[home][columns] = HOME
                elif (seen := observed_under(self, ends, closed)) and seen.complete and home in seen.paths:
                    targets[home][columns] = NOWHERE  # for `divert` to pick up
                elif not unborn.all():
                    if ends not in hosts:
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
            base = np.where(last, base, demand.base - demand.stranded)
            flow = np.where(last, flow, self.sparing(path, demand.placed))
        self.displaced[home] = replace(
            demand,
            base=np.where(where, base + demand.stranded, demand.base),
            placed=demand.placed * ~where,
            stranded=demand.stranded + flow * where,
        )
        self.withdraw(rows, base * where, flow * where)

    def _set_down(self, home: int, host: int, where: Mask, rows: Ints | None) -> None:
        sheet, demand, flow = self.sheet, self.displaced[home], np.zeros(self.sheet.horizon)
        if rows is not None:
            flow = self.fitting(rows, demand.stranded) * where
            # What stays stranded is left out of the base forecasts, or a solve would give it to other paths.
            self.shift(rows, (demand.base - demand.stranded + flow) * where, flow)
        if host == HOME:
            sheet.put("shut", home, sheet.shut[home] & ~where)
        placed = demand.placed + flow * (host != HOME)
        self.displaced[home] = Displaced(
            np.where(where, host, demand.host), demand.base, placed, demand.stranded - flow
        )

    def carry(self, errors: Floats, steps: slice) -> Floats:
        """Moves errors (slot × these steps × sample) as the demand that they belong to has moved."""
        if not (self.displaced or self.diverted):
            return errors
        carried = errors.copy()
        for home, demand in self.displaced.items():
            for host in set(demand.host.tolist()) - {HOME}:
                amount = errors[home] * (demand.host == host)[steps, None]
                carried[self.topology.rows(home)] -= amount
                if host != NOWHERE:
                    carried[self.topology.rows(host)] += amount
        carry_diverted(self, errors, carried, steps)
        return carried

    def rebase(self) -> None:
        """Takes the flows for the base forecasts, so that a solve under any loss leaves them as they are."""
        self.sheet.base[:] = self.sheet.values
        self.displaced = {home: replace(one, base=one.placed + one.stranded) for home, one in self.displaced.items()}
        self.diverted = {ends: [replace(one, base=one.flow) for one in ones] for ends, ones in self.diverted.items()}
