"""Networks, in which the bottom series are paths, and each node and edge is the sum of the paths that use it.

A *route* is the sequence of nodes that a path visits. A *stop* is one path's visit to one node, and a *hop* is its move
from one stop to the next.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, compress, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec import limits
from flowrec.arrays import Ints, Mask
from flowrec.errors import InputError, quote_some
from flowrec.solvers.equations import Hints
from flowrec.structure import Structure

if TYPE_CHECKING:
    import networkx as nx

Edge = tuple[str, str]
Route = tuple[str, ...]

# A search for paths may take this many moves for each path that it is allowed to find, plus the second number.
SEARCH_MOVES_PER_PATH = 50
SPARE_SEARCH_MOVES = 1000


def node_id(node: str) -> str:
    return f"node:{node}"


def edge_id(edge: Edge) -> str:
    return f"edge:{edge[0]}->{edge[1]}"


def path_id(name: str) -> str:
    return f"path:{name}"


class Network(Structure):
    """A structure of nodes, edges and paths, in that order, with ids such as `node:A`, `edge:A->B` and `path:p1`.

    >>> Network.from_paths({"p1": ["W", "D", "S"], "p2": ["W", "S"]})
    Network(3 node, 3 edge, 2 path)
    """

    _bottom_prefix = path_id("")

    def __init__(self, names: list[str], nodes: list[str], stops: Ints, starts: Ints) -> None:
        """Builds a network whose path `names[j]` visits `nodes[k]` for k in `stops[starts[j]:starts[j + 1]]`."""
        self.nodes = nodes
        self._names = names
        self._stops = stops
        self._starts = starts
        node_count = len(nodes)

        # A hop goes by the position of the stop that it leaves. Edges are numbered in the order of their first hops.
        path_of_stop = np.repeat(np.arange(len(names), dtype=np.int32), np.diff(starts))
        hops = np.flatnonzero(path_of_stop[1:] == path_of_stop[:-1])
        edge_of_hop, edge_codes = pd.factorize(stops[hops].astype(np.int64) * node_count + stops[hops + 1])
        sources, targets = np.divmod(edge_codes, node_count)
        self.edges: list[Edge] = [
            (nodes[source], nodes[target]) for source, target in zip(sources.tolist(), targets.tolist(), strict=True)
        ]

        # Each stop is an entry in its node's row of A, and each hop an entry in its edge's row.
        entry_rows = np.concatenate([stops, node_count + edge_of_hop])
        A = self._incidence_matrix(entry_rows, np.concatenate([path_of_stop, path_of_stop[hops]]))

        # For the solvers: how late in any path each row comes, with an edge just before the node that it leaves.
        position_in_path = np.arange(len(stops)) - starts[path_of_stop]
        ranks = np.zeros(A.shape[0], dtype=np.int64)
        np.maximum.at(ranks, entry_rows, np.concatenate([2 * position_in_path + 1, 2 * position_in_path[hops]]))
        heads = np.concatenate([np.full(node_count, -1), targets])

        ids = [*map(node_id, nodes), *map(edge_id, self.edges), *map(path_id, names)]
        levels = ["node"] * node_count + ["edge"] * len(self.edges) + ["path"] * len(names)
        super().__init__(ids, levels, A, Hints(heads, ranks))
        ambiguous_names = [name for name in names if ":" in name and name in self._index]
        if ambiguous_names:
            raise InputError(f"the path name {quote_some(ambiguous_names)} is also another series' id; rename the path")

    def _incidence_matrix(self, rows: Ints, paths: Ints) -> sparse.csr_matrix:
        """Returns A, `(nodes + edges, paths)`, from its entries. A path may repeat a node, but not an edge."""
        node_count = len(self.nodes)
        shape = (node_count + len(self.edges), len(self._names))
        A = sparse.csr_matrix((np.ones(len(rows)), (rows, paths)), shape=shape)
        A.data[: A.indptr[node_count]] = 1.0  # a node counts once on a path
        if A.data.max() > 1:
            row, path = np.unravel_index(A.argmax(), shape)
            source, target = self.edges[row - node_count]
            raise InputError(f"path {self._names[path]!r} repeats the edge {source}->{target}; split it in two")
        return A

    @classmethod
    def from_paths(cls, paths: Mapping[Any, Sequence[Any]]) -> "Network":
        """Builds a network from each path's name and the nodes that it visits, in order."""
        if not isinstance(paths, Mapping) or not paths:
            raise InputError("a network needs a mapping of at least one path name to its nodes")
        names = [str(name) for name in paths]
        for name, route in paths.items():
            if isinstance(route, str) or not hasattr(route, "__len__") or len(route) < 2:
                raise InputError(f"path {name!r} must be a list of at least two nodes, not {route!r}")
        lengths = np.fromiter(map(len, paths.values()), dtype=np.int64, count=len(paths))
        limits.require_within(lengths.max(), limits.PATH_NODES, f"nodes on path {names[lengths.argmax()]!r}")

        starts = np.concatenate([[0], lengths.cumsum()])
        visited = np.fromiter(chain.from_iterable(paths.values()), dtype=object, count=starts[-1])
        stops, labels = pd.factorize(visited)
        nodes = [str(label) for label in labels]
        is_nameless = stops < 0  # None or NaN
        if "" in nodes:
            is_nameless = stops == nodes.index("")
        if is_nameless.any():
            path = np.searchsorted(starts, is_nameless.argmax(), side="right") - 1
            raise InputError(f"path {names[path]!r} has a node without a name")
        return cls(names, nodes, stops.astype(np.int32), starts)

    @classmethod
    def from_networkx(
        cls,
        graph: "nx.Graph",
        paths: Mapping[Any, Sequence[Any]] | None = None,
        *,
        sources: Iterable[Hashable] | None = None,
        targets: Iterable[Hashable] | None = None,
        max_paths: int = limits.ENUMERATED_PATHS,
    ) -> "Network":
        """Builds a network from a graph and the paths in use, or else from every simple path from sources to targets.

        Sources default to the nodes without inflow, and targets to those without outflow.
        Enumerated paths are named by their nodes: `A>B>C`.
        """
        if paths is not None:
            _require_edges_in(graph, paths)
            return cls.from_paths(paths)
        graph = graph.to_directed(as_view=True)
        sources = [node for node, degree in graph.in_degree if not degree] if sources is None else list(sources)
        targets = [node for node, degree in graph.out_degree if not degree] if targets is None else list(targets)
        unknown = [node for node in (*sources, *targets) if node not in graph]
        if unknown:
            raise InputError(f"the graph has no node {quote_some(unknown)}")
        routes = list(_simple_paths(graph, sources, set(targets), max_paths))
        if not routes:
            raise InputError("no path leads from a source to a target; give `paths`, or `sources` and `targets`")
        return cls.from_paths(name_routes(routes))

    def route(self, path: int) -> Route:
        """Returns the nodes of the path with this number, counted from the first path."""
        stops = self._stops[self._starts[path] : self._starts[path + 1]]
        return tuple(self.nodes[node] for node in stops.tolist())

    @cached_property
    def paths(self) -> dict[str, Route]:
        """Each path's nodes, by its name without the prefix."""
        visited = np.array(self.nodes, dtype=object)[self._stops].tolist()
        extents = pairwise(self._starts.tolist())
        return {name: tuple(visited[start:stop]) for name, (start, stop) in zip(self._names, extents, strict=True)}

    def _with_changed_paths(self, kept: Mask, added: Mapping[str, Route]) -> "Network":
        """Returns the network of the kept paths, marked in a mask of shape `(paths,)`, followed by the added ones."""
        node_numbers = {node: number for number, node in enumerate(self.nodes)}
        added_stops = []
        for node in chain.from_iterable(added.values()):
            added_stops.append(node_numbers.setdefault(node, len(node_numbers)))
        lengths = np.diff(self._starts)
        stops = np.append(self._stops[np.repeat(kept, lengths)], np.array(added_stops, dtype=np.int32))

        # The nodes are numbered again, without those that no path visits any more.
        stops, visited_nodes = pd.factorize(stops)
        nodes = np.array(list(node_numbers), dtype=object)[visited_nodes].tolist()
        added_lengths = [len(route) for route in added.values()]
        starts = np.cumsum(np.concatenate([[0], lengths[kept], added_lengths]), dtype=int)
        return Network([*compress(self._names, kept), *added], nodes, stops.astype(np.int32), starts)


# The next two are for the pipeline. They are not methods, because those would be part of the public interface.


def with_paths(network: Network, added: Mapping[str, Route]) -> Network:
    """Returns the network with these paths after its own."""
    if not added:
        return network
    return network._with_changed_paths(np.ones(network.n_bottom, dtype=bool), added)


def path_arrays(network: Network) -> tuple[list[str], Ints, Ints]:
    """Returns the `names`, `stops` and `starts` that the network was built from."""
    return network._names, network._stops, network._starts


def route_name(route: Iterable[object]) -> str:
    """Names a route by its nodes, as in `A>B>C`."""
    return ">".join(map(str, route))


def name_routes(routes: Iterable[Sequence[Any]]) -> dict[str, Sequence[Any]]:
    """Returns the distinct routes by their names, and refuses two that would share one."""
    by_name: dict[str, Sequence[Any]] = {}
    for route in routes:
        name = route_name(route)
        earlier = by_name.setdefault(name, route)
        if earlier != route:
            raise InputError(f"{list(route)} and {list(earlier)} would share the name {name!r}")
    return by_name


def _require_edges_in(graph: "nx.Graph", paths: Mapping[Any, Sequence[Any]]) -> None:
    for name, route in paths.items():
        for source, target in pairwise(route):
            if not graph.has_edge(source, target):
                raise InputError(f"path {name!r} uses {source}->{target}, which is not in the graph")


def _simple_paths(
    graph: "nx.DiGraph", sources: list[Hashable], targets: set[Hashable], max_paths: int
) -> Iterator[tuple[Hashable, ...]]:
    """Yields every route from a source to a target that repeats no node, by a depth-first search.

    networkx's own enumeration can search for hours between two results. This one limits its moves too, so that it gives
    up on a graph that is full of dead ends.
    """
    path_count = 0
    moves_left = SEARCH_MOVES_PER_PATH * max_paths + SPARE_SEARCH_MOVES
    for source in sources:
        route = {source: None}  # the keys are an ordered set
        untried_successors = [iter(graph[source])]  # for each node of the route
        while untried_successors:
            node = next(untried_successors[-1], None)
            moves_left -= 1
            if node is None:
                untried_successors.pop()
                route.popitem()
            elif node not in route:
                route[node] = None
                untried_successors.append(iter(graph[node]))
                if node in targets:
                    path_count += 1
                    yield tuple(route)
            if path_count > max_paths or moves_left < 0:
                raise InputError(
                    f"the graph has too many paths to enumerate (the limit is {max_paths:,}); "
                    "give the `paths` in use, or raise `max_paths`"
                )
