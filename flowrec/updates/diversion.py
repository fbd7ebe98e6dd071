"""Routes a closed pair's flow by the shares that were observed, where the shortest detour is only a guess.

It is a layer over the local rules: lifted before an event that touches the pair, and laid again after it.
"""

from dataclasses import dataclass
from itertools import chain, compress
from typing import TYPE_CHECKING

import numpy as np

from flowrec.arrays import Floats, Mask
from flowrec.updates.sheet import NOWHERE
from flowrec.updates.topology import Place, places_on

if TYPE_CHECKING:
    from flowrec.updates.routing import Routing

Ends = tuple[str, str]  # an origin and a destination


@dataclass(frozen=True)
class Shares:
    """How the flow between an origin and a destination divided while some of its paths were closed."""

    paths: list[int]  # slots
    closed: list[bool]
    shares: Floats  # path × step; they add up to less than 1 if flow stayed away

    @property
    def complete(self) -> bool:
        """Whether nothing was left on a closed path, so that no detour has to be guessed."""
        return not self.shares[self.closed].any()


@dataclass(frozen=True)
class Diverted:
    """What was added to these slots (× step), so that it can be taken off again."""

    slots: list[int]
    steps: Mask
    shares: Floats
    base: Floats
    flow: Floats
    stranded: Floats


def observed_under(routing: "Routing", ends: Ends, closed: frozenset[Place]) -> Shares | None:
    for seen in routing.observed.get(ends, ()):
        if seen.closed == [not closed.isdisjoint(places_on(routing.topology.route(path))) for path in seen.paths]:
            return seen
    return None


def touched_pairs(routing: "Routing", place: Place) -> list[Ends]:
    """The observed pairs with a path on this place, and those that partly follow a shortest detour."""
    if not routing.observed:
        return []
    routes = map(routing.topology.route, routing.topology.paths_on(place).tolist())
    on = {(route[0], route[-1]) for route in routes}
    return [ends for ends, seen in routing.observed.items() if ends in on or not all(one.complete for one in seen)]


def undivert(routing: "Routing", pairs: list[Ends], steps: Mask) -> None:
    for ends in pairs:
        left = []
        for one in routing.diverted.pop(ends, ()):
            for slot, base, flow in zip(one.slots, one.base, one.flow, strict=True):
                routing.withdraw(routing.topology.rows(slot), base * steps, routing.sparing(slot, flow) * steps)
            if (one.steps & ~steps).any():
                tables = (table * ~steps for table in (one.shares, one.base, one.flow, one.stranded))
                left.append(Diverted(one.slots, one.steps & ~steps, *tables))
        if left:
            routing.diverted[ends] = left


def divert(routing: "Routing", pairs: list[Ends], steps: Mask) -> None:
    for closed, columns in routing.patterns(steps).items() if pairs else ():
        where = np.isin(np.arange(len(steps)), columns)
        for ends in pairs:
            if seen := observed_under(routing, ends, closed):
                routing.diverted[ends] = [*routing.diverted.get(ends, ()), _lay(routing, seen, where)]


def _lay(routing: "Routing", seen: Shares, where: Mask) -> Diverted:
    sheet, wanted = routing.sheet, dict(zip(seen.paths, seen.shares * where, strict=True))
    homes = {path: routing.displaced[path] for path in compress(seen.paths, seen.closed) if path in routing.displaced}
    for home, demand in homes.items():  # flow that was left on a closed path goes where the rule has put it
        left, wanted[home] = wanted[home], np.zeros(sheet.horizon)
        for host in set(demand.host[where & (demand.host >= 0)].tolist()):
            wanted[host] = wanted.get(host, 0) + left * (demand.host == host)
    slots, shares = list(wanted), np.array(list(wanted.values()))
    waiting = np.array([homes[slot].stranded if slot in homes else np.zeros(sheet.horizon) for slot in slots]) * where
    unplaced = sum(np.where(one.host < 0, one.base, one.stranded) for one in homes.values())
    flows = (shares * (sheet.values[slots] + waiting).sum(axis=0) - sheet.values[slots]) * where
    bases = (shares * (sheet.base[slots].sum(axis=0) + unplaced) - sheet.base[slots]) * where
    rows = [routing.topology.rows(slot) for slot in slots]
    for on, flow in zip(rows, flows, strict=True):  # losses first, to make room
        routing.shift(on, 0.0, np.minimum(flow, 0))
    for k, on in enumerate(rows):
        taken = routing.fitting(on, gain := np.maximum(flows[k], 0))
        bases[k], flows[k] = bases[k] - (gain - taken), flows[k] - (gain - taken)
        routing.shift(on, bases[k], taken)
    # What found no place is reported for the closed paths, each by its demand.
    short, claims = waiting.sum(axis=0) - flows.sum(axis=0), np.zeros_like(waiting)
    short[np.abs(short) <= 1e-10 * np.abs(flows).sum(axis=0)] = 0
    for home, demand in homes.items():
        claims[slots.index(home)] = np.abs(demand.placed + demand.stranded) + 1e-300
    return Diverted(slots, where, shares, bases, flows, short * (claims / claims.sum(axis=0).clip(1e-300)) - waiting)


def carry_diverted(routing: "Routing", errors: Floats, carried: Floats, steps: slice) -> None:
    """Divides the pair's errors as its flow was. `carried` has followed the local rules, and is changed in place."""
    for one in chain.from_iterable(routing.diverted.values()):
        total = carried[one.slots].sum(axis=0)
        for home in set(one.slots) & set(routing.displaced):
            total += errors[home] * (routing.displaced[home].host == NOWHERE)[steps, None]
        for slot, share in zip(one.slots, one.shares, strict=True):
            carried[routing.topology.rows(slot)] += (share[steps, None] * total - carried[slot]) * one.steps[
                steps, None
            ]
