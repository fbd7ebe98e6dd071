"""A network plus what has been added to it since, looked up without rebuilding it."""

import copy
from collections.abc import Collection, Mapping
from functools import reduce

import networkx as nx
import numpy as np

from flowrec.arrays import Ints, Mask
from flowrec.errors import InputError
from flowrec.network import Edge, Network, Route, edge_id, node_id, path_id
from flowrec.structure import Structure

Place = tuple[str, ...]  # a node alone, or an edge's two


def place_id(place: Place) -> str:
    return node_id(place[0]) if len(place) == 1 else edge_id((place[0], place[1]))


def places_on(route: Route) -> list[Place]:
    return [*((node,) for node in dict.fromkeys(route)), *zip(route, route[1:], strict=False)]


class Topology:
    """The first slots are the rows of `origin`; each added series takes the next."""

    def __init__(self, origin: Structure, costs: Mapping[Edge, float]) -> None:
        self.origin = origin
        self.costs = {**dict.fromkeys(origin.edges, 1.0), **costs} if isinstance(origin, Network) else {}
        self.added: dict[str, int] = {}
        self.routes: dict[int, Route] = {}
        self._added_ids: tuple[str, ...] = ()
        self._added_edges: dict[Edge, float] = {}
        self._users: dict[int, tuple[int, ...]] = {}
        self._graph: tuple[object, nx.DiGraph, bool] | None = None

    def copy(self) -> "Topology":
        twin = copy.copy(self)
        for name in ("added", "routes", "_added_edges", "_users"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def slot(self, series: str) -> int | None:
        try:
            return int(self.origin._index.get_loc(series))
        except KeyError:
            return self.added.get(series)

    def id(self, slot: int) -> str:
        extra = slot - len(self.origin)
        return self.origin._index[slot] if extra < 0 else self._added_ids[extra]

    def route(self, slot: int) -> Route:
        assert isinstance(self.origin, Network)
        return self.routes.get(slot) or self.origin.route(slot - self.origin.n_aggregates)

    def rows(self, slot: int) -> Ints:
        """A path's slot, and those of its nodes and edges."""
        return np.array([slot, *(self.slot(place_id(place)) for place in places_on(self.route(slot)))])

    def paths_on(self, place: Place) -> Ints:
        slot = self.slot(place_id(place))
        return np.zeros(0, dtype=int) if slot is None else self.users(slot)

    def users(self, slot: int) -> Ints:
        """The paths that use the node or edge in this slot."""
        A = self.origin.A
        own = A.indices[A.indptr[slot] : A.indptr[slot + 1]] if slot < A.shape[0] else A.indices[:0]
        return np.concatenate([own + A.shape[0], np.array(self._users.get(slot, ()), dtype=int)])

    def paths_along(self, route: Route) -> list[int]:
        users = (self.paths_on(edge) for edge in zip(route, route[1:], strict=False))
        shared = reduce(lambda one, other: np.intersect1d(one, other, assume_unique=True), users)
        return [slot for slot in shared.tolist() if self.route(slot) == route]

    def has(self, place: Place) -> bool:
        if len(place) == 2:
            return place in self.costs or place in self._added_edges
        return self.slot(place_id(place)) is not None or any(place[0] in edge for edge in self.all_costs())

    def all_costs(self) -> dict[Edge, float]:
        return {**self.costs, **self._added_edges}

    def add_edge(self, edge: Edge, cost: float | None) -> None:
        if not self.has(edge) and self.slot(edge_id(edge)) is not None:
            raise InputError(f"different series would share the id {edge_id(edge)!r}; rename a node")
        if cost is not None or not self.has(edge):
            self._added_edges[edge], self._graph = 1.0 if cost is None else cost, None

    def add_path(self, name: str, route: Route) -> list[str]:
        """The ids of the series that this creates, in the order of their slots; the path's is last."""
        ids = [place_id(place) for place in places_on(route)]
        new = [*(series for series in ids if self.slot(series) is None), path_id(name)]
        for series in new:
            self.added[series] = len(self.origin) + len(self.added)
        self._added_ids += tuple(new)
        self.routes[path := self.added[new[-1]]] = route
        for slot in self.rows(path)[1:].tolist():
            self._users[slot] = (*self._users.get(slot, ()), path)
        for edge in zip(route, route[1:], strict=False):
            if not self.has(edge):
                self._added_edges[edge], self._graph = 1.0, None
        return new

    def shortest(self, origin: str, destination: str, closed: Collection[Place]) -> Route | None:
        """The cheapest route that avoids the closed places. Edges are sorted, so ties always fall alike."""
        if self._graph is None or self._graph[0] != closed:
            edges = sorted(self.all_costs().items())
            graph = nx.DiGraph()
            graph.add_weighted_edges_from((*edge, cost) for edge, cost in edges if edge not in closed)
            graph.remove_nodes_from(place[0] for place in closed if len(place) == 1)
            self._graph = closed, graph, len({cost for _, cost in edges}) == 1
        _, graph, uniform = self._graph
        try:
            route = nx.shortest_path(graph, origin, destination, None if uniform else "weight")
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return None
        return tuple(route) if len(route) > 1 else None

    def without(self, dropped: Mask) -> tuple[Structure, Ints] | None:
        """The structure less the paths in these slots, and the slot of each of its rows; None if none is left."""
        origin = self.origin
        kept = ~dropped[origin.n_aggregates : len(origin)]
        added = {self.id(slot).removeprefix(path_id("")): r for slot, r in self.routes.items() if not dropped[slot]}
        if kept.all() and not added:
            return origin, np.arange(len(origin))
        if not kept.any() and not added:
            return None
        assert isinstance(origin, Network)
        network = origin._changed(kept, added)
        slots = origin._index.get_indexer(network._index)
        slots[slots < 0] = [self.added[series] for series in network._index[slots < 0]]
        return network, slots
