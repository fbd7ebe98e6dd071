"""A new edge in the runs that follow its event: each path has the event's forecast or its own model's, never both."""

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError
from flowrec.network import Network, edge_id, path_id
from flowrec.tasks.events.changes import Opening
from flowrec.tasks.events.evidence import Evidence
from flowrec.updates.routing import Routing


def open_paths(routing: Routing, opening: Opening, later: list[Opening], evidence: Evidence, periods: Ints) -> bool:
    """Whether the event still has any effect on the forecast."""
    if not isinstance(routing.topology.origin, Network):
        raise InputError("only a network has edges to add; this is a hierarchy")
    sheet, topology, edge, steps = routing.sheet, routing.topology, opening.edge, periods >= opening.start
    known, waiting = _with_history(routing, opening, evidence), []
    topology.add_edge(edge, opening.cost)
    for name, nodes in opening.paths.items():
        slot = topology.slot(evidence.paths.get(opening.id, {}).get(name, path_id(name)))
        if slot is None or slot in routing.detours:
            slot = routing.create(name if slot is None else f"{name}+", tuple(nodes))
            sheet.shut[slot] = ~steps
        if slot not in known:
            waiting.append(slot)
    routing.cap(edge, opening.capacity, steps)
    own = topology.slot(edge_id(edge))
    if known and opening.capacity is not None:  # set down anew, so that what is too much is stranded
        full = sheet.values[own] > sheet.upper[own]
        bases, flows = sheet.base[known] * full, sheet.values[known] * full
        for slot, base, flow in zip(known, bases, flows, strict=True):
            routing.shift(topology.rows(slot), -base, -flow)
        routing.place(known, bases, flows)
    # The event's forecast is of the edge as it was, without the paths that later events put on it.
    newer = [path for one in later for path in _with_history(routing, one, evidence)]
    if not known:
        routing.fill(edge, opening.flow(periods), steps, newer)
    elif waiting:
        others = np.setdiff1d(topology.paths_on(edge), [*known, *waiting, *newer])
        share = np.maximum(opening.flow(periods) - sheet.values[others].sum(axis=0), 0) * steps / len(opening.paths)
        routing.place(waiting, np.tile(share, (len(waiting), 1)), np.tile(share, (len(waiting), 1)))
    if routing.closed:
        routing.reroute(edge, [*waiting, *routing.displaced], steps)
    return bool(waiting) or opening.capacity is not None


def opened_flow(routing: Routing, openings: list[Opening], evidence: Evidence, slot: int) -> Floats:
    """The part of a node's or edge's base forecast that comes from these openings' paths, through their history."""
    paths = [path for opening in openings for path in _with_history(routing, opening, evidence)]
    return routing.sheet.base[[path for path in paths if slot in routing.topology.rows(path)[1:]]].sum(axis=0)


def _with_history(routing: Routing, opening: Opening, evidence: Evidence) -> list[int]:
    ids = dict.fromkeys(one for one in evidence.paths.get(opening.id, {}).values() if one not in evidence.silent)
    return [slot for slot in map(routing.topology.slot, ids) if slot is not None]
