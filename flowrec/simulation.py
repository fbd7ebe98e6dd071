"""Seeded source-to-sink networks, and histories for any structure."""

import numpy as np

from flowrec import limits
from flowrec.arrays import Floats
from flowrec.errors import InputError
from flowrec.network import Network
from flowrec.structure import Structure


def random_network(nodes: int, edges: int, *, max_paths: int = 2_000, seed: int = 0) -> Network:
    """A tenth of the nodes are sources and a tenth sinks; no edge joins a source to a sink.

    Paths are distinct random walks that visit no node twice. The network has the edges that they use: fewer
    than `edges` if the rules allow no more, or if `max_paths` walks do not reach them all.

    >>> random_network(5, 4)
    Network(5 node, 4 edge, 1 path)
    """
    if not 3 <= nodes <= limits.PATH_NODES or edges < nodes - 1 or not 1 <= max_paths <= limits.ENUMERATED_PATHS:
        raise InputError(
            f"give 3 to {limits.PATH_NODES:,} nodes, edges to join them, and 1 to {limits.ENUMERATED_PATHS:,} paths"
        )
    rng, ends = np.random.default_rng(seed), max(nodes // 10, 1)
    inner = np.arange(ends, nodes - ends)
    allowed = ~np.eye(nodes, dtype=bool)
    allowed[:, :ends] = allowed[-ends:] = allowed[:ends, -ends:] = False
    # A chain through the inner nodes joins every source to every sink.
    linked = np.zeros_like(allowed)
    linked[inner[:-1], inner[1:]] = linked[:ends, inner[0]] = linked[inner[-1], -ends:] = True
    linked.flat[rng.permutation(np.flatnonzero(allowed & ~linked))[: edges - linked.sum()]] = True
    following = [np.flatnonzero(row).tolist() for row in linked]

    routes = {(0, *inner.tolist(), nodes - 1): None}
    for _ in range(5 * max_paths):
        route = [int(rng.integers(ends))]
        while options := [node for node in following[route[-1]] if node not in route]:
            route.append(options[int(rng.random() * len(options))])
        if route[-1] >= nodes - ends and len(routes) < max_paths:
            routes[tuple(route)] = None
        if len(routes) == max_paths:
            break
    return Network.from_paths({f"p{k}": [f"n{node}" for node in route] for k, route in enumerate(routes)})


def random_history(structure: Structure, periods: int, *, season: int = 7, seed: int = 0) -> Floats:
    """Coherent counts, series × period: each bottom series has a level, a season, and drifts alone and with all."""
    if periods < 1 or season < 1:
        raise InputError("`periods` and `season` must be 1 or more")
    limits.require_within(len(structure) * periods, limits.CELLS, "series × periods")
    rng, count = np.random.default_rng(seed), structure.n_bottom
    wave = 0.3 * np.sin(2 * np.pi * np.arange(periods) / season + rng.normal(0, 0.5, (count, 1)))
    drift = (rng.normal(0, 0.01, (count, periods)) + rng.normal(0, 0.01, periods)).cumsum(axis=1)
    return structure.aggregate(rng.poisson(rng.gamma(2.0, 15.0, (count, 1)) * np.exp(wave + np.tanh(drift))) + 0.0)
