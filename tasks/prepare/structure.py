"""The structure that a history implies, with the paths that only events have made."""

from collections import Counter
from collections.abc import Collection
from itertools import pairwise

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.errors import InputError, some
from flowrec.hierarchy import group
from flowrec.network import Edge, Network, Route, name_routes, with_paths
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.config.sections import NetworkSection
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.updates.topology import Topology, places_on

_last: list[tuple[NetworkSection, pd.DataFrame, tuple[Structure, Ints]]] = []


def structure_at(
    config: Config, given: Structure | None, keys: pd.DataFrame, timeline: Timeline, edges: Collection[Edge] = ()
) -> tuple[Structure, Ints]:
    """With the row of each of the history's series, or -1. `edges` are those that the config lists."""
    if config.network.keys:
        return _named_by(config, keys)
    assert given is not None
    ids, rows = keys[ID].tolist(), given.find(keys[ID])
    if not isinstance(given, Network) or not (timeline.created or timeline.ever_closed) or (rows >= 0).all():
        return given, rows
    # Such a path joins the structure once it has history, unless the structure has its route under another id.
    topology, added = _graph(given, timeline, edges), dict[str, Route]()
    twins = {name for opening in timeline.openings for name in opening.twins}
    for k in np.flatnonzero(rows < 0):
        name = ids[k].removeprefix("path:")
        if route := timeline.created.get(name) or _detour(name, topology, timeline):
            listed = [row for row in topology.paths_along(route) if row < len(given)] if name not in twins else []
            if listed:
                ids[k] = given.ids[listed[0]]
            else:
                added[name] = route
    network = with_paths(given, added)
    return network, network.find(ids)


def _named_by(config: Config, keys: pd.DataFrame) -> tuple[Structure, Ints]:
    """Most cutoffs of a run have the same series, and building a million takes seconds."""
    for network, known, found in list(_last):
        if network == config.network and (known is keys or known.equals(keys)):
            return found
    if config.network.groups:
        tree, membership = group(keys, config.network.groups)
        found = tree, tree.n_aggregates + membership
    else:
        routes = _routes(keys)
        found = (built := Network.from_paths(name_routes(routes))), built.n_aggregates + np.arange(len(routes))
    _last[:] = [(config.network, keys, found)]
    return found


def _routes(keys: pd.DataFrame) -> list[Route]:
    for column, names in keys.items():
        if clashes := [name for name in names.unique() if ">" in name]:
            raise InputError(f"{some(clashes)} in column {column!r} has a '>', which would make ids collide; rename it")
    routes = list(keys.itertuples(index=False, name=None))
    if (keys == "").any(axis=None):
        routes = [tuple(filter(None, route)) for route in routes]
        for twice in (route for route, count in Counter(routes).items() if count > 1):
            raise InputError(f"the route {'>'.join(twice)!r} has its empty stop in two different columns; use one")
    return routes


def _graph(network: Network, timeline: Timeline, edges: Collection[Edge]) -> Topology:
    later = (edge for route in timeline.created.values() for edge in pairwise(route))
    return Topology(network, dict.fromkeys((*edges, *later), 1.0))


def _detour(name: str, topology: Topology, timeline: Timeline) -> Route | None:
    """The route that this name spells, if it runs on known edges between the ends of a path that has been closed."""
    route = tuple(name.rstrip("+").split(">"))
    hops = list(pairwise(route))
    if not hops or len(set(hops)) < len(hops) or not all(map(topology.has, hops)):
        return None
    starting, ending = (topology.paths_on((node,)) for node in (route[0], route[-1]))
    others = [*map(topology.route, np.intersect1d(starting, ending).tolist()), *timeline.created.values()]
    alike = (other for other in others if (other[0], other[-1]) == (route[0], route[-1]))
    return route if any(not timeline.ever_closed.isdisjoint(places_on(other)) for other in alike) else None
