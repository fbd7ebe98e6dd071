"""Networks: nodes and edges are sums of the paths that use them."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec import limits
from flowrec.arrays import Ints, Mask
from flowrec.errors import InputError, some
from flowrec.solvers.equations import Hints
from flowrec.structure import Structure

Edge = tuple[str, str]
Route = tuple[str, ...]


def node_id(node: str) -> str:
    return f"node:{node}"


def edge_id(edge: Edge) -> str:
    return f"edge:{edge[0]}->{edge[1]}"


def path_id(name: str) -> str:
    return f"path:{name}"


class Network(Structure):
    """Series `node:A`, `edge:A->B` and `path:p1`, in that order.

    >>> Network.from_paths({"p1": ["W", "D", "S"], "p2": ["W", "S"]})
    Network(3 node, 3 edge, 2 path)
    """

    _bottom_prefix = path_id("")

    def __init__(self, names: list[str], nodes: list[str], stops: Ints, starts: Ints) -> None:
        """Path j visits `nodes[k]` for each k in `stops[starts[j]:starts[j + 1]]`."""
        self.nodes = nodes
        self._names, self._stops, self._starts = names, stops, starts
        path = np.repeat(np.arange(len(names), dtype=np.int32), np.diff(starts))
        hops = np.flatnonzero(path[1:] == path[:-1])
        edge, pairs = pd.factorize(stops[hops].astype(np.int64) * len(nodes) + stops[hops + 1])
        self.edges: list[Edge] = [(nodes[k // len(nodes)], nodes[k % len(nodes)]) for k in pairs.tolist()]

        rows = np.concatenate([stops, len(nodes) + edge])
        shape = (len(nodes) + len(pairs), len(names))
        A = sparse.csr_matrix((np.ones(len(rows)), (rows, np.concatenate([path, path[hops]]))), shape=shape)
        A.data[: A.indptr[len(nodes)]] = 1.0  # a node counts once on a path
        if A.data.max() > 1:
            row, column = np.unravel_index(A.argmax(), shape)
            source, target = self.edges[row - len(nodes)]
            raise InputError(f"path {names[column]!r} repeats the edge {source}->{target}; split it in two")

        position = np.arange(len(stops)) - starts[path]
        ranks = np.zeros(shape[0], dtype=np.int64)
        np.maximum.at(ranks, rows, np.concatenate([2 * position + 1, 2 * position[hops]]))
        heads = np.concatenate([np.full(len(nodes), -1), pairs % len(nodes)])

        ids = [*map(node_id, nodes), *map(edge_id, self.edges), *map(path_id, names)]
        levels = ["node"] * len(nodes) + ["edge"] * len(pairs) + ["path"] * len(names)
        super().__init__(ids, levels, A, Hints(heads, ranks))
        if clashes := [name for name in names if ":" in name and name in self._index]:
            raise InputError(f"the path name {some(clashes)} is also another series' id; rename the path")

    @classmethod
    def from_paths(cls, paths: Mapping[Any, Sequence[Any]]) -> "Network":
        """From each path's name and the nodes that it visits, in order."""
        if not isinstance(paths, Mapping) or not paths:
            raise InputError("a network needs a mapping of at least one path name to its nodes")
        names = [str(name) for name in paths]
        for name, route in paths.items():
            if isinstance(route, str) or not hasattr(route, "__len__") or len(route) < 2:
                raise InputError(f"path {name!r} must be a list of at least two nodes, not {route!r}")
        lengths = np.fromiter(map(len, paths.values()), dtype=np.int64, count=len(paths))
        limits.require_within(lengths.max(), limits.PATH_NODES, f"nodes on path {names[lengths.argmax()]!r}")
        starts = np.concatenate([[0], lengths.cumsum()])
        visits = np.fromiter(chain.from_iterable(paths.values()), dtype=object, count=starts[-1])
        stops, labels = pd.factorize(visits)
        nodes = [str(label) for label in labels]
        nameless = stops == nodes.index("") if "" in nodes else stops < 0
        if nameless.any():
            path = np.searchsorted(starts, nameless.argmax(), side="right") - 1
            raise InputError(f"path {names[path]!r} has a node without a name")
        return cls(names, nodes, stops.astype(np.int32), starts)

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        paths: Mapping[Any, Sequence[Any]] | None = None,
        *,
        sources: Iterable[Hashable] | None = None,
        targets: Iterable[Hashable] | None = None,
        max_paths: int = limits.ENUMERATED_PATHS,
    ) -> "Network":
        """From a graph and the paths in use, or else every simple path from sources to targets.

        Sources default to the nodes without inflow, and targets to those without outflow.
        Enumerated paths are named by their nodes: `A>B>C`.
        """
        if paths is not None:
            for name, route in paths.items():
                for source, target in zip(route, route[1:], strict=False):
                    if not graph.has_edge(source, target):
                        raise InputError(f"path {name!r} uses {source}->{target}, which is not in the graph")
            return cls.from_paths(paths)
        graph = graph.to_directed(as_view=True)
        sources = [n for n, degree in graph.in_degree if not degree] if sources is None else list(sources)
        targets = [n for n, degree in graph.out_degree if not degree] if targets is None else list(targets)
        if unknown := [node for node in (*sources, *targets) if node not in graph]:
            raise InputError(f"the graph has no node {some(unknown)}")
        routes = list(_simple_paths(graph, sources, set(targets), max_paths))
        if not routes:
            raise InputError("no path leads from a source to a target; give `paths`, or `sources` and `targets`")
        return cls.from_paths(name_routes(routes))

    def route(self, path: int) -> Route:
        """The nodes of the path with this number, counted from the first path."""
        return tuple(self.nodes[k] for k in self._stops[self._starts[path] : self._starts[path + 1]].tolist())

    def _changed(self, kept: Mask, added: Mapping[str, Route]) -> "Network":
        """With only the kept paths, followed by the added ones."""
        numbers = {node: k for k, node in enumerate(self.nodes)}
        extra = [numbers.setdefault(node, len(numbers)) for route in added.values() for node in route]
        lengths = np.diff(self._starts)
        stops, used = pd.factorize(np.append(self._stops[np.repeat(kept, lengths)], np.array(extra, dtype=np.int32)))
        starts = np.cumsum(np.concatenate([[0], lengths[kept], [len(route) for route in added.values()]]), dtype=int)
        nodes = np.array(list(numbers), dtype=object)[used].tolist()
        return Network([*compress(self._names, kept), *added], nodes, stops.astype(np.int32), starts)

    @cached_property
    def paths(self) -> dict[str, Route]:
        """Each path's name, without its prefix, and its nodes."""
        visits = np.array(self.nodes, dtype=object)[self._stops].tolist()
        starts = self._starts.tolist()
        return {name: tuple(visits[starts[j] : starts[j + 1]]) for j, name in enumerate(self._names)}


def with_paths(network: Network, added: Mapping[str, Route]) -> Network:
    return network._changed(np.ones(network.n_bottom, dtype=bool), added) if added else network


def path_arrays(network: Network) -> tuple[list[str], Ints, Ints]:
    """The `names`, `stops` and `starts` that the network was made from."""
    return network._names, network._stops, network._starts


def route_name(route: Iterable[object]) -> str:
    return ">".join(map(str, route))


def name_routes(routes: Iterable[Sequence[Any]]) -> dict[str, Sequence[Any]]:
    """Names distinct routes by their nodes."""
    named: dict[str, Sequence[Any]] = {}
    for route in routes:
        other = named.setdefault(route_name(route), route)
        if other != route:
            raise InputError(f"{list(route)} and {list(other)} would share the name {route_name(route)!r}")
    return named


def _simple_paths(graph: Any, sources: list[Any], targets: set[Any], most: int) -> Iterator[tuple[Any, ...]]:
    # networkx's enumeration can search for hours between two results, so dead ends are budgeted too.
    found, budget = 0, 50 * most + 1000
    for source in sources:
        route, branches = {source: None}, [iter(graph[source])]
        while branches:
            node = next(branches[-1], None)
            budget -= 1
            if node is None:
                branches.pop()
                route.popitem()
            elif node not in route:
                route[node] = None
                branches.append(iter(graph[node]))
                if node in targets:
                    found += 1
                    yield tuple(route)
            if found > most or budget < 0:
                raise InputError(
                    f"the graph has too many paths to enumerate (the limit is {most:,}); "
                    "give the `paths` in use, or raise `max_paths`"
                )
