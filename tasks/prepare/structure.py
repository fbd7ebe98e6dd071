"""The structure that a history implies, with the paths that only events have made."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.errors import InputError, quote_some
from flowrec.hierarchy import group
from flowrec.network import Edge, Network, Route, name_routes, path_arrays, with_paths
from flowrec.structure import Structure
from flowrec.tasks.config.schema import Config
from flowrec.tasks.config.sections import NetworkSection
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.updates.topology import Topology, places_on


@dataclass(frozen=True)
class _BuiltStructure:
    """A structure, with the settings and keys that it was built from."""

    settings: NetworkSection
    keys: pd.DataFrame
    structure: Structure
    key_rows: Ints

    def matches(self, settings: NetworkSection, keys: pd.DataFrame) -> bool:
        return self.settings == settings and (self.keys is keys or self.keys.equals(keys))


# Most cutoffs of a run have the same series, and building the structure of a million takes seconds.
_last_built: _BuiltStructure | None = None


def structure_at(
    config: Config, given: Structure | None, keys: pd.DataFrame, timeline: Timeline, edges: Collection[Edge] = ()
) -> tuple[Structure, Ints]:
    """Returns the structure for a history whose series have these keys, and the row of each of them in it, or -1.

    `given` is the structure of the config's paths or matrix file. It is None if the key columns imply the structure.
    `edges` are those that the config lists, which a detour may take.
    """
    if config.network.keys:
        return _structure_from_keys(config.network, keys)
    assert given is not None
    key_rows = given.find(keys[ID])
    events_may_add_paths = timeline.created or timeline.ever_closed
    if isinstance(given, Network) and events_may_add_paths and (key_rows < 0).any():
        return _with_event_paths(given, keys[ID].tolist(), key_rows, timeline, edges)
    return given, key_rows


def path_ends(network: Network) -> tuple[Ints, Ints]:
    """Returns each path's origin and destination, as positions in `network.nodes`."""
    _, stops, starts = path_arrays(network)
    return stops[starts[:-1]], stops[starts[1:] - 1]


def _structure_from_keys(settings: NetworkSection, keys: pd.DataFrame) -> tuple[Structure, Ints]:
    global _last_built
    built = _last_built  # another thread may replace it
    if built is None or not built.matches(settings, keys):
        structure: Structure
        if settings.groups:
            structure, bottom_series = group(keys, settings.groups)
        else:
            structure = Network.from_paths(name_routes(_routes_from_keys(keys)))
            bottom_series = np.arange(len(keys))
        built = _BuiltStructure(settings, keys, structure, structure.n_aggregates + bottom_series)
        _last_built = built
    return built.structure, built.key_rows


def _routes_from_keys(keys: pd.DataFrame) -> list[Route]:
    """Reads each row of keys as a route, with a stop in each column that is not empty."""
    for column, names in keys.items():
        clashes = [name for name in names.unique() if ">" in name]
        if clashes:
            raise InputError(
                f"{quote_some(clashes)} in column {column!r} has a '>', which would make ids collide; rename it"
            )
    routes = list(keys.itertuples(index=False, name=None))
    if not (keys == "").any(axis=None):
        return routes
    routes = [tuple(filter(None, route)) for route in routes]
    repeated = [route for route, count in Counter(routes).items() if count > 1]
    if repeated:
        raise InputError(f"the route {'>'.join(repeated[0])!r} has its empty stop in two different columns; use one")
    return routes


def _with_event_paths(
    network: Network, ids: list[str], key_rows: Ints, timeline: Timeline, edges: Collection[Edge]
) -> tuple[Network, Ints]:
    """Finds a place for the history's series that the network lacks, where events made them or they are detours.

    Such a path joins the network, unless the network has its route under another id. A twin, which an event added as a
    second path on a route, always joins. Returns the network and the row of each id, or -1.
    """
    event_edges = chain.from_iterable(pairwise(route) for route in timeline.created.values())
    topology = Topology(network, dict.fromkeys((*edges, *event_edges), 1.0))
    twins = {name for opening in timeline.openings for name in opening.twins}
    new_paths: dict[str, Route] = {}
    for position in np.flatnonzero(key_rows < 0):
        name = ids[position].removeprefix("path:")
        route = timeline.created.get(name) or _detour_route(name, topology, timeline)
        if not route:
            continue
        rows_on_route = [] if name in twins else topology.paths_along(route)
        if rows_on_route:
            ids[position] = network.ids[rows_on_route[0]]
        else:
            new_paths[name] = route
    extended = with_paths(network, new_paths)
    return extended, extended.find(ids)


def _detour_route(name: str, topology: Topology, timeline: Timeline) -> Route | None:
    """Returns the route that a name such as `A>C>D` spells, if it can be a detour.

    A detour runs on known edges, on none of them twice, between the ends of a path that has been closed.
    """
    route = tuple(name.rstrip("+").split(">"))
    edges = list(pairwise(route))
    if not edges or len(set(edges)) < len(edges) or not all(map(topology.has, edges)):
        return None
    origin = route[0]
    destination = route[-1]
    visiting_both = np.intersect1d(topology.paths_on((origin,)), topology.paths_on((destination,)))
    for other in chain(map(topology.route, visiting_both.tolist()), timeline.created.values()):
        same_ends = other[0] == origin and other[-1] == destination
        if same_ends and not timeline.ever_closed.isdisjoint(places_on(other)):
            return route
    return None
