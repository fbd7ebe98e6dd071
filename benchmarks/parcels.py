"""A made-up parcel network of any size, in which no two series are alike. Each path is a depot, a hub and a district.

Paths differ in size as a log-normal does. Each has its district's week and its depot's drift, and no row for a day
with no parcel. About a twentieth of the series are nodes and edges.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from flowrec.arrays import Floats, Ints

DAYS = pd.date_range("2025-01-01", periods=367)
HISTORY_DAYS = 365  # the days after them are the next nights'
WEEKLY_PATTERN = np.array([1.2, 1.15, 1.1, 1.1, 1.05, 0.8, 0.6])  # from Monday

# The nodes of each kind, as multiples of the square root of the number of series.
DEPOT_FACTOR = 0.5
HUB_FACTOR = 0.025
DISTRICT_FACTOR = 1.5
SMALL_DISTRICT_FACTOR = 0.7  # for up to `SMALL_NETWORK` series
SMALL_NETWORK = 1000
MIN_NODES = 2  # of each kind

# Standard deviations on the log scale.
PATH_SIZE_SIGMA = 1.3
DISTRICT_WEEKDAY_SIGMA = 0.15
DEPOT_DRIFT_SIGMA = 0.015  # of a random walk's daily step
COMMON_DAY_SIGMA = 0.05  # of a day's effect on all depots

CONFIG = {
    "network": {"columns": ["depot", "hub", "district"]},
    "history": {"file": "drops/*.parquet"},
    "freq": "D",
    "season": 7,
    "horizon": 7,
    "levels": [80, 95],
    "stale": {"after": 10**6},
}


class Stops(NamedTuple):
    """The nodes of one kind, and which of them each path visits."""

    names: pa.Array  # (nodes,)
    of_path: Ints  # (paths,)


@dataclass(frozen=True)
class Demand:
    stops: dict[str, Stops]  # by the history's column
    path_means: Floats  # (paths,)
    weekday_factors: Floats  # (districts, 7)
    day_factors: Floats  # (depots, days)

    def draw_day(self, day: int, rng: np.random.Generator) -> pa.Table:
        """Draws the history's rows for `DAYS[day]`."""
        weekday_factor = self.weekday_factors[self.stops["district"].of_path, DAYS[day].weekday()]
        day_factor = self.day_factors[self.stops["depot"].of_path, day]
        parcels = rng.poisson(self.path_means * weekday_factor * day_factor)
        used = np.flatnonzero(parcels)
        columns = {
            column: pa.DictionaryArray.from_arrays(stops.of_path[used].astype(np.int32), stops.names)
            for column, stops in self.stops.items()
        }
        return pa.table(columns | {"ds": np.full(len(used), DAYS[day].to_datetime64()), "y": parcels[used]})


def _draw_paths(series: int, rng: np.random.Generator) -> dict[str, Stops]:
    """Draws as many distinct paths as make `series` series together with all possible nodes and edges."""
    district_factor = DISTRICT_FACTOR if series > SMALL_NETWORK else SMALL_DISTRICT_FACTOR
    factors = {"depot": DEPOT_FACTOR, "hub": HUB_FACTOR, "district": district_factor}
    node_counts = {kind: max(int(series**0.5 * factor), MIN_NODES) for kind, factor in factors.items()}
    depots, hubs, districts = node_counts.values()

    edge_count = (depots + districts) * hubs
    path_count = series - sum(node_counts.values()) - edge_count
    route_count = depots * hubs * districts
    if path_count > route_count:
        raise ValueError(f"a network of this shape has no room for {series:,} series")
    routes = np.sort(rng.choice(route_count, path_count, replace=False))

    stops = {}
    for kind, of_path in zip(node_counts, np.unravel_index(routes, (depots, hubs, districts)), strict=True):
        stops[kind] = Stops(pa.array([f"{kind}{node}" for node in range(node_counts[kind])]), of_path)
    return stops


def _draw_demand(series: int, mean: float, rng: np.random.Generator) -> Demand:
    stops = _draw_paths(series, rng)
    path_means = rng.lognormal(0, PATH_SIZE_SIGMA, len(stops["depot"].of_path))
    path_means *= mean / path_means.mean()
    weekday_factors = WEEKLY_PATTERN * rng.lognormal(0, DISTRICT_WEEKDAY_SIGMA, (len(stops["district"].names), 7))
    depot_drift = rng.normal(0, DEPOT_DRIFT_SIGMA, (len(stops["depot"].names), len(DAYS))).cumsum(axis=1)
    common_effect = rng.normal(0, COMMON_DAY_SIGMA, len(DAYS))
    return Demand(stops, path_means, weekday_factors, np.exp(depot_drift + common_effect))


def write_parcels(folder: Path, series: int, mean: float = 4.0, **settings: Any) -> Path:
    """Writes a project, and returns the path of its config. `mean` is the average path's daily parcels.

    `drops/` gets a year of history, a file for each month. The next two days lie beside it, a file for each.
    """
    rng = np.random.default_rng(0)
    demand = _draw_demand(series, mean, rng)

    (folder / "drops").mkdir(parents=True)
    for month in range(1, 13):
        days = np.flatnonzero(DAYS[:HISTORY_DAYS].month == month)
        rows = pa.concat_tables(demand.draw_day(day, rng) for day in days)
        pq.write_table(rows, folder / f"drops/2025-{month:02}.parquet")
    for day in range(HISTORY_DAYS, len(DAYS)):
        pq.write_table(demand.draw_day(day, rng), folder / f"{DAYS[day].date()}.parquet")

    config = folder / "flowrec.yaml"
    config.write_text(yaml.safe_dump(CONFIG | settings))
    return config
