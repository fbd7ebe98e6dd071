"""The structures, base forecasts and residuals that the speed benchmarks share. docs/benchmarks.md describes each."""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.hierarchy import Hierarchy
from flowrec.network import Network
from flowrec.structure import Structure

M5_LEVELS = [
    ["state_id"],
    ["store_id"],
    ["cat_id"],
    ["dept_id"],
    ["state_id", "cat_id"],
    ["state_id", "dept_id"],
    ["store_id", "cat_id"],
    ["store_id", "dept_id"],
    ["item_id"],
    ["item_id", "state_id"],
    ["item_id", "store_id"],
]
SHOP_LEVELS = [["region"], ["shop"], ["family"], ["item"], ["shop", "family"], ["shop", "item"]]
SHOPS = 100
SHOPS_PER_REGION = 10
ITEMS = 4_000
ITEMS_PER_FAMILY = 100

MEAN_FLOW = 10.0  # of a bottom series in one step
FORECAST_NOISE = 0.3  # a base forecast's standard deviation, as a share of the true flow
COMMON_ERROR = 0.3  # the size of the error that all bottom series share, beside a size of 1 for their own


class Layers(NamedTuple):
    """The shape of a generated network, whose edges lead from each layer of nodes to the next."""

    node_counts: list[int]
    out_degree: int
    path_count: int


LAYERED = {
    "44k": Layers([50, 40, 40, 200], 14, 44_000),
    "100k": Layers([200, 100, 100, 1000], 25, 100_000),
    "deep": Layers([60, 60, 60, 60, 60, 300], 8, 400_000),
    "hubs": Layers([2000, 30, 2000], 25, 400_000),
    "1m": Layers([200, 100, 100, 1000], 25, 1_000_000),
}


class Case(NamedTuple):
    structure: Structure
    base: Floats  # (series, steps)


def layered_paths(name: str, seed: int = 0) -> dict[str, list[str]]:
    """Draws distinct random walks from the first layer to the last, and returns each one's nodes by its id."""
    node_counts, out_degree, path_count = LAYERED[name]
    rng = np.random.default_rng(seed)

    # A walk is its origin and, at each hop, which of the node's edges it takes.
    choices_shape = (node_counts[0], *[out_degree] * (len(node_counts) - 1))
    walks = rng.choice(np.prod(choices_shape), path_count, replace=False)
    origins, *turns_by_hop = np.unravel_index(walks, choices_shape)

    stops_by_layer = [origins]
    for (node_count, next_count), turns in zip(pairwise(node_counts), turns_by_hop, strict=True):
        successors = np.array([rng.choice(next_count, out_degree, replace=False) for _ in range(node_count)])
        stops_by_layer.append(successors[stops_by_layer[-1], turns])

    named_stops = []
    for layer, stops in enumerate(stops_by_layer):
        node_names = np.array([f"L{layer}n{node}" for node in range(node_counts[layer])], dtype=object)
        named_stops.append(node_names[stops])
    routes = np.column_stack(named_stops).tolist()
    return {f"p{number}": route for number, route in enumerate(routes)}


def shop_hierarchy() -> Hierarchy:
    item, shop = np.divmod(np.arange(ITEMS * SHOPS), SHOPS)
    labels = {"region": shop // SHOPS_PER_REGION, "shop": shop, "family": item // ITEMS_PER_FAMILY, "item": item}
    return Hierarchy.from_groups(pd.DataFrame(labels), SHOP_LEVELS)


def structure(name: str, data: Path) -> Structure:
    """Builds a case's structure. Only `metro` and `m5` read the folder of real data."""
    if name == "metro":
        paths = pd.read_csv(data / "metro/paths.csv", keep_default_na=False)
        return Network.from_paths(dict(zip(paths.path_id, paths.nodes.str.split(">"), strict=True)))
    if name == "m5":
        return Hierarchy.from_groups(pd.read_csv(data / "m5/ids.csv"), M5_LEVELS)
    if name == "shops":
        return shop_hierarchy()
    return Network.from_paths(layered_paths(name))


def true_flows(structure: Structure, horizon: int, rng: np.random.Generator) -> Floats:
    """Draws coherent flows, (series, steps), whose bottom series are exponentially distributed."""
    return structure.aggregate(rng.gamma(1.0, MEAN_FLOW, (structure.n_bottom, horizon)))


def base_forecasts(structure: Structure, horizon: int, seed: int = 0) -> Floats:
    """Draws true flows with noise on every series, cut off at zero, as (series, steps)."""
    rng = np.random.default_rng(seed)
    truth = true_flows(structure, horizon, rng)
    return np.maximum(truth * (1 + FORECAST_NOISE * rng.standard_normal(truth.shape)), 0)


def residuals(structure: Structure, periods: int = 100, seed: int = 1) -> Floats:
    """Draws errors, (series, periods): coherent ones with a common factor, plus as much noise of each series' own."""
    rng = np.random.default_rng(seed)
    errors = structure.aggregate(
        rng.standard_normal((structure.n_bottom, periods)) + COMMON_ERROR * rng.standard_normal(periods)
    )
    errors += errors.std(axis=1, keepdims=True) * rng.standard_normal(errors.shape, dtype=np.float32)
    return errors
