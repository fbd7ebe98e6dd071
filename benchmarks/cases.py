"""The structures and base forecasts that the speed benchmarks share."""

from pathlib import Path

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
LAYERED = {
    "44k": ([50, 40, 40, 200], 14, 44_000),
    "100k": ([200, 100, 100, 1000], 25, 100_000),
    "deep": ([60, 60, 60, 60, 60, 300], 8, 400_000),
    "hubs": ([2000, 30, 2000], 25, 400_000),
    "1m": ([200, 100, 100, 1000], 25, 1_000_000),
}


def layered_paths(name: str, seed: int = 0) -> dict[str, list[str]]:
    """Distinct random walks from the first layer to the last."""
    layers, degree, count = LAYERED[name]
    rng = np.random.default_rng(seed)
    shape = (layers[0], *[degree] * (len(layers) - 1))
    origin, *turns = np.unravel_index(rng.choice(np.prod(shape), count, replace=False), shape)
    stops = [origin]
    for size, following, turn in zip(layers, layers[1:], turns, strict=False):
        successors = np.array([rng.choice(following, degree, replace=False) for _ in range(size)])
        stops.append(successors[stops[-1], turn])
    names = [np.array([f"L{k}n{i}" for i in range(size)], dtype=object) for k, size in enumerate(layers)]
    routes = np.column_stack([layer[stop] for layer, stop in zip(names, stops, strict=True)]).tolist()
    return {f"p{j}": route for j, route in enumerate(routes)}


def structure(name: str, data: Path) -> Structure:
    if name == "metro":
        paths = pd.read_csv(data / "metro/paths.csv", keep_default_na=False)
        return Network.from_paths(dict(zip(paths.path_id, paths.nodes.str.split(">"), strict=True)))
    if name == "m5":
        return Hierarchy.from_groups(pd.read_csv(data / "m5/ids.csv"), M5_LEVELS)
    if name == "shops":
        item, shop = np.divmod(np.arange(400_000), 100)
        labels = pd.DataFrame({"region": shop // 10, "shop": shop, "family": item // 100, "item": item})
        return Hierarchy.from_groups(
            labels, [["region"], ["shop"], ["family"], ["item"], ["shop", "family"], ["shop", "item"]]
        )
    return Network.from_paths(layered_paths(name))


def base_forecasts(net: Structure, horizon: int, seed: int = 0) -> Floats:
    """Skewed true flows with 30% noise on every series, cut off at zero."""
    rng = np.random.default_rng(seed)
    truth = net.aggregate(rng.gamma(1.0, 10.0, (net.n_bottom, horizon)))
    return np.maximum(truth * (1 + 0.3 * rng.standard_normal(truth.shape)), 0)


def residuals(net: Structure, periods: int = 100, seed: int = 1) -> Floats:
    """Errors that add up, plus a common factor and noise of each series' own."""
    rng = np.random.default_rng(seed)
    errors = net.aggregate(rng.standard_normal((net.n_bottom, periods)) + 0.3 * rng.standard_normal(periods))
    errors += errors.std(axis=1, keepdims=True) * rng.standard_normal(errors.shape, dtype=np.float32)
    return errors
