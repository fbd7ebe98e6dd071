"""Makes seeded random networks from sources to sinks, and random histories for any structure."""

import numpy as np

from flowrec import limits
from flowrec.arrays import Floats, Mask
from flowrec.errors import InputError
from flowrec.network import Network
from flowrec.structure import Structure

NODES_PER_SOURCE = 10  # and per sink
WALKS_PER_PATH = 5  # a walk may get stuck or repeat a path, so this many are tried for each path that is wanted

# A bottom series' level is drawn from a gamma distribution. The season and the drift act on its logarithm.
LEVEL_SHAPE = 2.0
LEVEL_SCALE = 15.0
SEASON_AMPLITUDE = 0.3
PHASE_DEVIATION = 0.5  # radians
DRIFT_DEVIATION = 0.01  # in one period


def random_network(nodes: int, edges: int, *, max_paths: int = 2_000, seed: int = 0) -> Network:
    """Makes a network in which a tenth of the nodes are sources and a tenth sinks. No edge joins a source to a sink.

    Paths are distinct random walks that visit no node twice. The network has the edges that they use: fewer
    than `edges` if the rules allow no more, or if `max_paths` walks do not reach them all.

    >>> random_network(5, 4)
    Network(5 node, 4 edge, 1 path)
    """
    if not 3 <= nodes <= limits.PATH_NODES or edges < nodes - 1 or not 1 <= max_paths <= limits.ENUMERATED_PATHS:
        raise InputError(
            f"give 3 to {limits.PATH_NODES:,} nodes, edges to join them, and 1 to {limits.ENUMERATED_PATHS:,} paths"
        )
    rng = np.random.default_rng(seed)
    # The first nodes are the sources, and equally many of the last are the sinks.
    source_count = max(nodes // NODES_PER_SOURCE, 1)
    first_sink = nodes - source_count
    adjacency = _random_adjacency(rng, nodes, edges, source_count)
    successors = [np.flatnonzero(row).tolist() for row in adjacency]

    along_the_chain = (0, *range(source_count, first_sink), nodes - 1)
    routes = {along_the_chain: None}  # the keys are an ordered set
    for _ in range(WALKS_PER_PATH * max_paths):
        if len(routes) == max_paths:
            break
        route = _random_walk(rng, successors, start=int(rng.integers(source_count)))
        if route[-1] >= first_sink:
            routes[tuple(route)] = None
    return Network.from_paths({f"p{number}": [f"n{node}" for node in route] for number, route in enumerate(routes)})


def _random_adjacency(rng: np.random.Generator, node_count: int, edge_count: int, source_count: int) -> Mask:
    """Returns a mask, `(nodes, nodes)`, that marks each edge from a row's node to a column's."""
    sources = slice(None, source_count)
    sinks = slice(-source_count, None)
    inner = np.arange(source_count, node_count - source_count)
    allowed = ~np.eye(node_count, dtype=bool)
    allowed[:, sources] = False
    allowed[sinks, :] = False
    allowed[sources, sinks] = False

    # A chain through the inner nodes joins every source to every sink.
    adjacency = np.zeros_like(allowed)
    adjacency[sources, inner[0]] = True
    adjacency[inner[:-1], inner[1:]] = True
    adjacency[inner[-1], sinks] = True

    candidates = rng.permutation(np.flatnonzero(allowed & ~adjacency))
    adjacency.flat[candidates[: edge_count - adjacency.sum()]] = True
    return adjacency


def _random_walk(rng: np.random.Generator, successors: list[list[int]], start: int) -> list[int]:
    """Walks to random nodes that it has not visited, until there is none to go to."""
    route = [start]
    while True:
        unvisited = [node for node in successors[route[-1]] if node not in route]
        if not unvisited:
            return route
        route.append(unvisited[int(rng.random() * len(unvisited))])


def random_history(structure: Structure, periods: int, *, season: int = 7, seed: int = 0) -> Floats:
    """Makes coherent Poisson counts, `(series, periods)`.

    Each bottom series has a level, a season, a drift of its own, and a drift that all share.
    """
    if periods < 1 or season < 1:
        raise InputError("`periods` and `season` must be 1 or more")
    limits.require_within(len(structure) * periods, limits.CELLS, "series × periods")
    rng = np.random.default_rng(seed)
    count = structure.n_bottom
    phases = rng.normal(0, PHASE_DEVIATION, (count, 1))
    seasonality = SEASON_AMPLITUDE * np.sin(2 * np.pi * np.arange(periods) / season + phases)
    drift = rng.normal(0, DRIFT_DEVIATION, (count, periods))
    drift += rng.normal(0, DRIFT_DEVIATION, periods)
    drift = drift.cumsum(axis=1)
    levels = rng.gamma(LEVEL_SHAPE, LEVEL_SCALE, (count, 1))
    # tanh keeps a long drift from running away.
    counts = rng.poisson(levels * np.exp(seasonality + np.tanh(drift))).astype(float)
    return structure.aggregate(counts)
