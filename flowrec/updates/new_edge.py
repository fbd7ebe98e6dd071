"""Checks an event that adds an edge."""

from collections.abc import Mapping

import numpy as np

from flowrec import limits
from flowrec.arrays import Floats, Mask
from flowrec.errors import InputError
from flowrec.network import Route, edge_id, path_id
from flowrec.updates.events import AddEdge
from flowrec.updates.topology import Place, Topology, place_id, places_on


def ensure_new_paths(
    topology: Topology, closed: Mapping[Place, Mask], event: AddEdge, steps: Mask
) -> tuple[dict[str, Route], Floats]:
    edge = str(event.source), str(event.target)
    routes = {str(name).removeprefix(path_id("")): tuple(map(str, nodes)) for name, nodes in event.paths.items()}
    if not routes or len(routes) < len(event.paths) or any(isinstance(r, str) for r in event.paths.values()):
        raise InputError(f"{edge_id(edge)!r} needs `paths`: distinct names, each with its list of nodes")
    for name, route in routes.items():
        limits.require_within(len(route), limits.PATH_NODES, f"nodes on path {name!r}")
        hops = list(zip(route, route[1:], strict=False))
        if edge not in hops or len(set(hops)) < len(hops) or not all((name, *route)):
            raise InputError(f"path {name!r} must use {edge_id(edge)!r}, repeat no edge, and have no empty name")
        if topology.slot(path_id(name)) is not None or topology.slot(name) is not None:
            raise InputError(f"there is a series named {name!r} already; give the new path another name")
        for place in places_on(route):
            if (closed.get(place, False) & steps).any():
                raise InputError(f"path {name!r} uses {place_id(place)!r}, which is closed; restore it first")
    forecast = np.asarray(event.forecast, dtype=float)
    if forecast.shape not in ((), steps.shape) or not np.isfinite(forecast).all():
        raise InputError(f"`forecast` must be one finite number, or one for each of the {len(steps)} steps")
    if any(number is not None and not number >= 0 for number in (event.cost, event.capacity)):
        raise InputError("`cost` and `capacity` must be zero or more")
    return routes, forecast
