"""The local rule for closures: a closed path's demand takes the shortest open route, and returns when it can.

Demand moves in two phases. It is first *lifted* off the path that carries it, and counts as stranded meanwhile. It is
then *set down* on its new host, as far as there is room.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.network import Route, path_id, route_name
from flowrec.updates.displaced import HOME, NOWHERE, Displaced
from flowrec.updates.diversion import shares_under
from flowrec.updates.topology import Pair, Place, pair_of, places_on

if TYPE_CHECKING:
    from flowrec.updates.routing import Routing


class _Transfer(NamedTuple):
    """The demand of one path leaves one host, or arrives at it."""

    home: int
    host: int  # a slot, HOME or NOWHERE
    steps: Mask

    @property
    def carrier(self) -> int:
        """The slot of the path whose flow changes, or `NOWHERE`."""
        return self.home if self.host == HOME else self.host


def move_to_best_routes(routing: "Routing", paths: Iterable[int], steps: Mask) -> None:
    """Moves these paths' demand, at these steps, from wherever it is to the best route that is open."""
    # Paths compete for room in the order of their ids, which does not depend on when they were added.
    homes = sorted(set(paths), key=routing.topology.id)
    unmoved = Displaced.at_home(routing.sheet.horizon)
    for home in homes:
        routing.displaced.setdefault(home, unmoved)

    departures: list[_Transfer] = []
    arrivals: list[_Transfer] = []
    for home, new_hosts in _choose_hosts(routing, homes, steps).items():
        old_hosts = routing.displaced[home].host
        moving = new_hosts != old_hosts
        departures += _transfers_by_host(home, old_hosts, moving)
        arrivals += _transfers_by_host(home, new_hosts, moving)

    carriers = {transfer.carrier for transfer in departures + arrivals} - {NOWHERE}
    slots_of = {carrier: routing.topology.slots_of_path(carrier) for carrier in carriers}
    guest_counts = _count_guests(routing)
    # Guests leave first, so that what remains on a closing path is its own.
    for departure in sorted(departures, key=lambda transfer: transfer.host == HOME):
        if departure.host != NOWHERE:
            _lift(routing, departure, slots_of[departure.carrier], guest_counts)
    # Demand that returns home has the first claim on capacity.
    for arrival in sorted(arrivals, key=lambda transfer: transfer.host != HOME):
        _set_down(routing, arrival, slots_of.get(arrival.carrier))

    _update_detour_activity(routing, carriers & routing.detours)
    _forget_returned_demand(routing, homes)


def _transfers_by_host(home: int, hosts: Ints, moving: Mask) -> list[_Transfer]:
    """Splits the steps at which a path's demand moves by the host at each. Both arrays are `(steps,)`."""
    return [_Transfer(home, host, moving & (hosts == host)) for host in set(hosts[moving].tolist())]


def _choose_hosts(routing: "Routing", homes: list[int], steps: Mask) -> dict[int, Ints]:
    """Returns where each path's demand belongs, `(steps,)`, and creates the detours that this needs.

    At the other steps the demand stays where it is.
    """
    new_hosts = {home: routing.displaced[home].host.copy() for home in homes}
    for closed, columns in routing.steps_by_closures(steps).items():
        host_of_pair: dict[Pair, int] = {}
        for home in homes:
            route = routing.topology.route(home)
            pair = pair_of(route)
            if closed.isdisjoint(places_on(route)):
                new_hosts[home][columns] = HOME
                continue
            if _follows_observed_shares(routing, home, pair, closed):
                new_hosts[home][columns] = NOWHERE  # `diversion.divert` picks it up from there
                continue
            not_started = routing.sheet.inactive[home, columns] & (routing.displaced[home].host[columns] == HOME)
            if not_started.all():
                continue
            if pair not in host_of_pair:
                shortest_route = routing.topology.shortest_route(*pair, closed)
                host_of_pair[pair] = _host_along(routing, shortest_route, columns)
            new_hosts[home][columns] = np.where(not_started, HOME, host_of_pair[pair])
    return new_hosts


def _follows_observed_shares(routing: "Routing", home: int, pair: Pair, closed: frozenset[Place]) -> bool:
    """Says whether the history shows where all of this path's demand goes under these closures."""
    observed = shares_under(routing, pair, closed)
    return observed is not None and observed.complete and home in observed.paths


def _host_along(routing: "Routing", route: Route | None, columns: list[int]) -> int:
    """Returns a path along this route that can be a host at these steps, or `NOWHERE` if there is no route.

    It prefers an ordinary path to a detour, and creates a detour if it finds neither.
    """
    if route is None:
        return NOWHERE
    topology = routing.topology
    candidates = sorted(topology.paths_along(route), key=lambda path: (path in routing.detours, topology.id(path)))
    for path in candidates:
        if path in routing.detours or _has_started(routing, path, columns):
            return path
    return _create_detour(routing, route)


def _has_started(routing: "Routing", path: int, columns: list[int]) -> bool:
    """Says whether, at each of these steps, the path is active or is inactive only because it was closed."""
    started = ~routing.sheet.inactive[path, columns]
    if path in routing.displaced:
        started |= routing.displaced[path].host[columns] != HOME
    return bool(started.all())


def _create_detour(routing: "Routing", route: Route) -> int:
    """Adds an inactive path that is named by its nodes, and returns its slot."""
    name = route_name(route)
    while routing.topology.slot(path_id(name)) is not None:
        name += "+"
    detour = routing.create_path(name, route)
    routing.sheet.inactive[detour] = True
    routing.detours |= {detour}
    return detour


def _count_guests(routing: "Routing") -> dict[int, Ints]:
    """Counts, for each host, the displaced paths whose demand it carries, `(steps,)`."""
    counts: dict[int, Ints] = {}
    for demand in routing.displaced.values():
        for host in set(demand.host.tolist()) - {HOME, NOWHERE}:
            counts[host] = counts.get(host, 0) + (demand.host == host).astype(int)
    return counts


def _lift(routing: "Routing", departure: _Transfer, carrier_slots: Ints, guest_counts: dict[int, Ints]) -> None:
    """Takes demand off the path that carries it, and counts it as stranded until it is set down."""
    home, host, steps = departure
    sheet = routing.sheet
    demand = routing.displaced[home]
    base = sheet.base_or_flow(departure.carrier)
    flow = sheet.values[departure.carrier]
    if host == HOME:
        sheet.put("shut", home, sheet.inactive[home] | steps)
    else:
        # A solve may have changed the host's flow since the guest came. A guest takes what it brought, if that is still
        # there. The last guest of a detour takes everything, so that the detour ends up empty.
        guest_counts[host] = guest_counts[host] - steps
        takes_all = (guest_counts[host] == 0) & (host in routing.detours)
        base = np.where(takes_all, base, demand.base - demand.stranded)
        flow = np.where(takes_all, flow, routing.removable_part(host, demand.placed))
    routing.displaced[home] = replace(
        demand,
        base=np.where(steps, base + demand.stranded, demand.base),
        placed=demand.placed * ~steps,
        stranded=demand.stranded + flow * steps,
    )
    routing.withdraw(carrier_slots, base * steps, flow * steps)


def _set_down(routing: "Routing", arrival: _Transfer, carrier_slots: Ints | None) -> None:
    """Puts as much lifted demand on its new host as there is room for. `NOWHERE` has no slots, and takes nothing."""
    home, host, steps = arrival
    sheet = routing.sheet
    demand = routing.displaced[home]
    flow = np.zeros(sheet.horizon)
    if carrier_slots is not None:
        flow = routing.part_that_fits(carrier_slots, demand.stranded) * steps
        # What stays stranded is left out of the base forecasts, or a solve would give it to other paths.
        routing.shift(carrier_slots, (demand.base - demand.stranded + flow) * steps, flow)
    if host == HOME:
        sheet.put("shut", home, sheet.inactive[home] & ~steps)
    routing.displaced[home] = Displaced(
        host=np.where(steps, host, demand.host),
        base=demand.base,
        placed=demand.placed + flow * (host != HOME),
        stranded=demand.stranded - flow,
    )


def _update_detour_activity(routing: "Routing", detours: Iterable[int]) -> None:
    """Makes these detours active at exactly the steps at which they have a guest."""
    guest_counts = _count_guests(routing)
    no_guests = np.zeros(routing.sheet.horizon, dtype=int)
    for detour in detours:
        routing.sheet.put("shut", detour, guest_counts.get(detour, no_guests) == 0)


def _forget_returned_demand(routing: "Routing", homes: list[int]) -> None:
    """Drops the records of demand that is at home at every step. What found no room there stays stranded."""
    for home in homes:
        demand = routing.displaced[home]
        if (demand.host == HOME).all():
            del routing.displaced[home]
            if demand.stranded.any():
                routing.unplaced[home] = routing.unplaced.get(home, 0) + demand.stranded


def carry_displaced_errors(routing: "Routing", errors: Floats, carried: Floats, steps: slice) -> None:
    """Moves each displaced path's errors to its host, in `carried`. Both arrays are `(slots, these steps, samples)`."""
    for home, demand in routing.displaced.items():
        for host in set(demand.host.tolist()) - {HOME}:
            moved_errors = errors[home] * (demand.host == host)[steps, None]
            carried[routing.topology.slots_of_path(home)] -= moved_errors
            if host != NOWHERE:
                carried[routing.topology.slots_of_path(host)] += moved_errors
