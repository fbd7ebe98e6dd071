"""Divides a pair's flow by the shares that were observed under the same closure.

The shortest detour is only a guess at where flow goes. Where the history shows where it really went, a *diversion*
corrects the result of that rule. It is taken back before an event that touches the pair, and is made anew after it.
"""

from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from flowrec.arrays import TINY, Floats, Mask
from flowrec.updates.displaced import NOWHERE, Displaced
from flowrec.updates.topology import Pair, Place, pair_of, places_on

if TYPE_CHECKING:
    from flowrec.updates.routing import Routing

# A shortfall below this share of the flow that moved is rounding error, and is not reported as stranded.
SHORTFALL_TOLERANCE = 1e-10


@dataclass(frozen=True)
class ObservedShares:
    """How a pair's flow divided among its paths while some of them were closed.

    Attributes:
        paths: the slots of the pair's paths.
        closed: whether each of them was closed.
        shares: `(paths, steps)`. They add up to less than 1 if some of the flow stayed away.
    """

    paths: list[int]
    closed: list[bool]
    shares: Floats

    @property
    def complete(self) -> bool:
        """Whether no flow was recorded on a closed path, so that no detour has to be guessed."""
        return not self.shares[self.closed].any()


@dataclass(frozen=True)
class Diversion:
    """What one diversion added to a pair's paths, so that it can be taken back.

    Attributes:
        slots: the paths that it changed.
        steps: `(steps,)`, where it holds. The other arrays are `(paths, steps)`, and zero at the other steps.
        shares: each path's share of the pair's flow.
        base, flow: what was added to each path's base forecast and flow.
        stranded: what must be added to the stranded flow that each path's `Displaced` record shows.
    """

    slots: list[int]
    steps: Mask
    shares: Floats
    base: Floats
    flow: Floats
    stranded: Floats

    def only_at(self, steps: Mask) -> "Diversion":
        """Returns the part of the diversion that falls on these steps."""
        return Diversion(
            slots=self.slots,
            steps=self.steps & steps,
            shares=self.shares * steps,
            base=self.base * steps,
            flow=self.flow * steps,
            stranded=self.stranded * steps,
        )


def shares_under(routing: "Routing", pair: Pair, closed: frozenset[Place]) -> ObservedShares | None:
    """Returns the shares that were observed while the same paths of the pair were closed as these places close."""
    for observed in routing.observed_shares.get(pair, ()):
        routes = map(routing.topology.route, observed.paths)
        closed_paths = [not closed.isdisjoint(places_on(route)) for route in routes]
        if observed.closed == closed_paths:
            return observed
    return None


def affected_pairs(routing: "Routing", place: Place) -> list[Pair]:
    """Lists the pairs with observed shares whose diversions a change to this place may alter.

    These are the pairs with a path on the place, and those that partly follow a shortest detour, wherever that runs.
    """
    if not routing.observed_shares:
        return []
    topology = routing.topology
    pairs_on_place = {pair_of(topology.route(path)) for path in topology.paths_on(place).tolist()}
    return [
        pair
        for pair, observations in routing.observed_shares.items()
        if pair in pairs_on_place or not all(observed.complete for observed in observations)
    ]


def undivert(routing: "Routing", pairs: list[Pair], steps: Mask) -> None:
    """Takes back these pairs' diversions at these steps."""
    for pair in pairs:
        remaining = []
        for diversion in routing.diversions.pop(pair, ()):
            for path, base, flow in zip(diversion.slots, diversion.base, diversion.flow, strict=True):
                removable = routing.removable_part(path, flow)
                routing.withdraw(routing.topology.slots_of_path(path), base * steps, removable * steps)
            if (diversion.steps & ~steps).any():
                remaining.append(diversion.only_at(~steps))
        if remaining:
            routing.diversions[pair] = remaining


def divert(routing: "Routing", pairs: list[Pair], steps: Mask) -> None:
    """Divides these pairs' flow by observed shares, at those of the steps whose closures were observed."""
    if not pairs:
        return
    for closed, columns in routing.steps_by_closures(steps).items():
        closed_steps = np.isin(np.arange(len(steps)), columns)
        for pair in pairs:
            observed = shares_under(routing, pair, closed)
            if observed is not None:
                diversion = _divide_flow(routing, observed, closed_steps)
                # The list is replaced and not extended, because a copy of the routing may share it.
                routing.diversions[pair] = [*routing.diversions.get(pair, ()), diversion]


def _divide_flow(routing: "Routing", observed: ObservedShares, steps: Mask) -> Diversion:
    """Gives each path of a pair its share of the pair's total at these steps, as far as there is room."""
    sheet = routing.sheet
    displaced = {
        path: routing.displaced[path]
        for path, is_closed in zip(observed.paths, observed.closed, strict=True)
        if is_closed and path in routing.displaced
    }
    share_of_path = _shares_with_hosts(observed, displaced, steps)
    paths = list(share_of_path)
    shares = np.array(list(share_of_path.values()))

    # The pair's totals include the demand that the detour rule has left on no path.
    waiting = np.zeros((len(paths), sheet.horizon))
    for home, demand in displaced.items():
        waiting[paths.index(home)] = demand.stranded * steps
    waiting_base = sum(np.where(demand.host < 0, demand.base, demand.stranded) for demand in displaced.values())
    total_flow = (sheet.values[paths] + waiting).sum(axis=0)
    total_base = sheet.base[paths].sum(axis=0) + waiting_base

    flow_changes = (shares * total_flow - sheet.values[paths]) * steps
    base_changes = (shares * total_base - sheet.base[paths]) * steps
    _apply_changes(routing, paths, base_changes, flow_changes)
    stranded = _attribute_shortfall(paths, displaced, waiting, flow_changes)
    return Diversion(paths, steps, shares, base_changes, flow_changes, stranded - waiting)


def _shares_with_hosts(observed: ObservedShares, displaced: dict[int, Displaced], steps: Mask) -> dict[int, Floats]:
    """Returns each path's share, `(steps,)`. A share that was recorded on a closed path goes to that path's host."""
    shares = dict(zip(observed.paths, observed.shares * steps, strict=True))
    for home, demand in displaced.items():
        closed_share = shares[home]
        shares[home] = np.zeros(len(steps))
        hosted = steps & (demand.host >= 0)
        for host in set(demand.host[hosted].tolist()):
            shares[host] = shares.get(host, 0) + closed_share * (demand.host == host)
    return shares


def _apply_changes(routing: "Routing", paths: list[int], base_changes: Floats, flow_changes: Floats) -> None:
    """Adds changes, `(paths, steps)`, to the paths. What finds no room is taken off both arrays, in place."""
    slots_of_paths = [routing.topology.slots_of_path(path) for path in paths]
    # Decreases come first, to make room.
    for slots, flow_change in zip(slots_of_paths, flow_changes, strict=True):
        routing.shift(slots, 0.0, np.minimum(flow_change, 0))
    for row, slots in enumerate(slots_of_paths):
        increase = np.maximum(flow_changes[row], 0)
        accepted = routing.part_that_fits(slots, increase)
        refused = increase - accepted
        base_changes[row] -= refused
        flow_changes[row] -= refused
        routing.shift(slots, base_changes[row], accepted)


def _attribute_shortfall(
    paths: list[int], displaced: dict[int, Displaced], waiting: Floats, flow_changes: Floats
) -> Floats:
    """Shares the flow that is on no path among the closed paths, by their demand. All arrays are `(paths, steps)`."""
    shortfall = waiting.sum(axis=0) - flow_changes.sum(axis=0)
    shortfall[np.abs(shortfall) <= SHORTFALL_TOLERANCE * np.abs(flow_changes).sum(axis=0)] = 0
    claims = np.zeros_like(waiting)
    for home, demand in displaced.items():
        claims[paths.index(home)] = np.abs(demand.flow) + TINY
    return shortfall * (claims / claims.sum(axis=0).clip(TINY))


def carry_diverted_errors(routing: "Routing", errors: Floats, carried: Floats, steps: slice) -> None:
    """Divides each diverted pair's errors as its flow was divided.

    Both arrays are `(slots, these steps, samples)`. `carried` has followed the detour rule, and is changed in place.
    """
    for diversion in chain.from_iterable(routing.diversions.values()):
        total = carried[diversion.slots].sum(axis=0)
        for home in set(diversion.slots) & set(routing.displaced):
            total += errors[home] * (routing.displaced[home].host == NOWHERE)[steps, None]
        in_effect = diversion.steps[steps, None]
        for path, share in zip(diversion.slots, diversion.shares, strict=True):
            change = share[steps, None] * total - carried[path]
            carried[routing.topology.slots_of_path(path)] += change * in_effect
