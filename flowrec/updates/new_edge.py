"""Checks an event that adds an edge."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from flowrec import limits
from flowrec.arrays import Floats, Mask
from flowrec.errors import InputError
from flowrec.network import Edge, Route, edge_id, path_id
from flowrec.updates.events import AddEdge
from flowrec.updates.topology import Place, Topology, place_id, places_on


def ensure_new_paths(
    topology: Topology, closed: Mapping[Place, Mask], event: AddEdge, steps: Mask
) -> tuple[dict[str, Route], Floats]:
    """Raises an `InputError` unless the event can be applied at these steps.

    Returns:
        The route of each new path, by its name without a prefix; and the edge's forecast, `()` or `(steps,)`.
    """
    edge = (str(event.source), str(event.target))
    routes = _ensure_routes(event, edge)
    for name, route in routes.items():
        _require_valid_route(name, route, edge)
        if topology.slot(path_id(name)) is not None or topology.slot(name) is not None:
            raise InputError(f"there is a series named {name!r} already; give the new path another name")
        for place in places_on(route):
            if place in closed and (closed[place] & steps).any():
                raise InputError(f"path {name!r} uses {place_id(place)!r}, which is closed; restore it first")

    forecast = np.asarray(event.forecast, dtype=float)
    if forecast.shape not in ((), steps.shape) or not np.isfinite(forecast).all():
        raise InputError(f"`forecast` must be one finite number, or one for each of the {len(steps)} steps")
    for number in (event.cost, event.capacity):
        if number is not None and not number >= 0:  # written so that NaN fails too
            raise InputError("`cost` and `capacity` must be zero or more")
    return routes, forecast


def _ensure_routes(event: AddEdge, edge: Edge) -> dict[str, Route]:
    routes = {str(name).removeprefix(path_id("")): tuple(map(str, nodes)) for name, nodes in event.paths.items()}
    names_clash = len(routes) < len(event.paths)
    route_is_text = any(isinstance(nodes, str) for nodes in event.paths.values())
    if not routes or names_clash or route_is_text:
        raise InputError(f"{edge_id(edge)!r} needs `paths`: distinct names, each with its list of nodes")
    return routes


def _require_valid_route(name: str, route: Route, edge: Edge) -> None:
    limits.require_within(len(route), limits.PATH_NODES, f"nodes on path {name!r}")
    edges = list(pairwise(route))
    repeats_an_edge = len(set(edges)) < len(edges)
    if edge not in edges or repeats_an_edge or "" in (name, *route):
        raise InputError(f"path {name!r} must use {edge_id(edge)!r}, repeat no edge, and have no empty name")
