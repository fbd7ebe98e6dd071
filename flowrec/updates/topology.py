"""Which paths use which nodes and edges, in a network to which events add paths.

Building a `Network` takes a time that grows with its size. So additions are kept beside the initial structure, and are
merged with it only when a caller needs a whole structure.
"""

import copy
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from flowrec.arrays import Ints, Mask
from flowrec.errors import InputError
from flowrec.network import Edge, Network, Route, edge_id, node_id, path_id
from flowrec.structure import Structure

DEFAULT_COST = 1.0  # so that a route without given costs is as long as its number of edges

Place = tuple[str, ...]  # (node,) or (source, target)
Pair = tuple[str, str]  # (origin, destination)


def place_id(place: Place) -> str:
    """Returns the series id of a node or an edge."""
    if len(place) == 1:
        return node_id(place[0])
    return edge_id((place[0], place[1]))


def places_on(route: Route) -> list[Place]:
    """Lists a route's nodes, each once, and then its edges."""
    nodes = [(node,) for node in dict.fromkeys(route)]
    return [*nodes, *pairwise(route)]


def pair_of(route: Route) -> Pair:
    return route[0], route[-1]


class _OpenGraph(NamedTuple):
    """The graph that is left when some places are closed."""

    closed: Collection[Place]
    graph: nx.DiGraph
    equal_costs: bool


class Topology:
    """A structure, and the nodes, edges and paths that events have added to it.

    The first slots are the rows of the initial structure, and each added series takes the next one.

    Attributes:
        initial: the initial structure.
        costs: the cost of each edge that was known at the start, which may include edges that no path uses.
        added: the slot of each added series, by id.
        added_routes: the route of each added path, by slot.
    """

    def __init__(self, origin: Structure, costs: Mapping[Edge, float]) -> None:
        self.initial = origin
        self.costs: dict[Edge, float] = {}
        if isinstance(origin, Network):
            self.costs = {**dict.fromkeys(origin.edges, DEFAULT_COST), **costs}
        self.added: dict[str, int] = {}
        self.added_routes: dict[int, Route] = {}
        self._added_ids: tuple[str, ...] = ()  # in the order of their slots
        self._added_costs: dict[Edge, float] = {}  # of added edges, and of edges whose cost an event has changed
        self._added_paths_using: dict[int, tuple[int, ...]] = {}  # by the slot of a node or an edge
        self._last_graph: _OpenGraph | None = None

    def copy(self) -> "Topology":
        """Returns a copy that later additions to this topology leave alone."""
        duplicate = copy.copy(self)
        duplicate.added = self.added.copy()
        duplicate.added_routes = self.added_routes.copy()
        duplicate._added_costs = self._added_costs.copy()
        duplicate._added_paths_using = self._added_paths_using.copy()
        return duplicate

    def slot(self, series: str) -> int | None:
        """Returns the slot of the series with exactly this id, or None."""
        try:
            return int(self.initial._index.get_loc(series))
        except KeyError:
            return self.added.get(series)

    def find(self, series: str) -> int | None:
        """Returns the slot of a series, or None. A path may be named without its prefix."""
        slot = self.slot(series)
        if slot is None:
            return self.slot(self.initial._bottom_prefix + series)
        return slot

    def id(self, slot: int) -> str:
        """Returns the id of the series in this slot."""
        initial_count = len(self.initial)
        if slot < initial_count:
            return self.initial._index[slot]
        return self._added_ids[slot - initial_count]

    def path_name(self, slot: int) -> str:
        """Returns the id of the path in this slot, without its prefix."""
        return self.id(slot).removeprefix(path_id(""))

    def route(self, slot: int) -> Route:
        """Returns the nodes that the path in this slot visits."""
        assert isinstance(self.initial, Network)
        return self.added_routes.get(slot) or self.initial.route(slot - self.initial.n_aggregates)

    def slots_of_path(self, slot: int) -> Ints:
        """Returns the slots that a path's flow counts in: its own first, and then those of its nodes and edges."""
        aggregates = [self.slot(place_id(place)) for place in places_on(self.route(slot))]
        return np.array([slot, *aggregates])

    def paths_on(self, place: Place) -> Ints:
        """Returns the slots of the paths that use this node or edge."""
        slot = self.slot(place_id(place))
        if slot is None:
            return np.zeros(0, dtype=int)
        return self.paths_using(slot)

    def paths_using(self, slot: int) -> Ints:
        """Returns the slots of the paths that use the node or edge in this slot. A path's slot has none."""
        A = self.initial.A
        n_aggregates = A.shape[0]
        initial_paths = A.indices[:0]
        if slot < n_aggregates:
            initial_paths = A.indices[A.indptr[slot] : A.indptr[slot + 1]]
        added_paths = np.array(self._added_paths_using.get(slot, ()), dtype=int)
        return np.concatenate([initial_paths + n_aggregates, added_paths])

    def paths_along(self, route: Route) -> list[int]:
        """Returns the slots of the paths that follow exactly this route."""
        first_edge, *other_edges = pairwise(route)
        candidates = self.paths_on(first_edge)
        for edge in other_edges:
            candidates = np.intersect1d(candidates, self.paths_on(edge), assume_unique=True)
        return [slot for slot in candidates.tolist() if self.route(slot) == route]

    def has(self, place: Place) -> bool:
        """Says whether the node or edge exists, even if no path uses it."""
        if len(place) == 2:
            return place in self.costs or place in self._added_costs
        if self.slot(place_id(place)) is not None:
            return True
        return any(place[0] in edge for edge in self.all_costs())

    def all_costs(self) -> dict[Edge, float]:
        """Returns the current cost of every edge."""
        return {**self.costs, **self._added_costs}

    def add_edge(self, edge: Edge, cost: float | None) -> None:
        """Makes an edge available to routes, or changes its cost. It becomes a series only when a path uses it."""
        is_new = not self.has(edge)
        if is_new and self.slot(edge_id(edge)) is not None:
            raise InputError(f"different series would share the id {edge_id(edge)!r}; rename a node")
        if cost is not None:
            self._set_cost(edge, cost)
        elif is_new:
            self._set_cost(edge, DEFAULT_COST)

    def _set_cost(self, edge: Edge, cost: float) -> None:
        self._added_costs[edge] = cost
        self._last_graph = None

    def add_path(self, name: str, route: Route) -> list[str]:
        """Adds a path, and those of its nodes and edges that are no series yet.

        Returns:
            The ids of the new series, in the order of their slots. The path's is the last.
        """
        place_ids = [place_id(place) for place in places_on(route)]
        new_ids = [series for series in place_ids if self.slot(series) is None]
        new_ids.append(path_id(name))
        for series in new_ids:
            self.added[series] = len(self.initial) + len(self.added)
        self._added_ids += tuple(new_ids)

        path = self.added[path_id(name)]
        self.added_routes[path] = route
        for aggregate in self.slots_of_path(path)[1:].tolist():
            self._added_paths_using[aggregate] = (*self._added_paths_using.get(aggregate, ()), path)
        for edge in pairwise(route):
            if not self.has(edge):
                self._set_cost(edge, DEFAULT_COST)
        return new_ids

    def shortest_route(self, origin: str, destination: str, closed: Collection[Place]) -> Route | None:
        """Returns the cheapest route that avoids the closed places, or None if there is none with an edge."""
        if self._last_graph is None or self._last_graph.closed != closed:
            self._last_graph = self._open_graph(closed)
        weight = None if self._last_graph.equal_costs else "weight"
        try:
            route = nx.shortest_path(self._last_graph.graph, origin, destination, weight)
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return None
        return tuple(route) if len(route) > 1 else None

    def _open_graph(self, closed: Collection[Place]) -> _OpenGraph:
        # The edges are sorted so that a tie between routes always falls the same way.
        edge_costs = sorted(self.all_costs().items())
        graph = nx.DiGraph()
        graph.add_weighted_edges_from((*edge, cost) for edge, cost in edge_costs if edge not in closed)
        graph.remove_nodes_from(place[0] for place in closed if len(place) == 1)
        distinct_costs = {cost for _, cost in edge_costs}
        return _OpenGraph(closed, graph, equal_costs=len(distinct_costs) == 1)

    def structure_without(self, dropped: Mask) -> tuple[Structure, Ints] | None:
        """Builds the structure of all paths but the dropped ones, which are given as a mask of shape `(slots,)`.

        Returns:
            The structure and the slot of each of its rows, or None if no path is left.
        """
        initial = self.initial
        kept = ~dropped[initial.n_aggregates : len(initial)]
        added = {self.path_name(slot): route for slot, route in self.added_routes.items() if not dropped[slot]}
        if kept.all() and not added:
            return initial, np.arange(len(initial))
        if not kept.any() and not added:
            return None
        assert isinstance(initial, Network)
        network = initial._with_changed_paths(kept, added)
        slots = initial._index.get_indexer(network._index)
        is_added = slots < 0
        slots[is_added] = [self.added[series] for series in network._index[is_added]]
        return network, slots
