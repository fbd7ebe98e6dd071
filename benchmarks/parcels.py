"""A made-up parcel network of any size, in which no two series are alike: depot, hub, district."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

DAYS = pd.date_range("2025-01-01", periods=367)  # the last two are the next nights'


def write_parcels(folder: Path, series: int, mean: float = 4.0, **settings: Any) -> Path:
    """A year in `drops/`, a file a month; two more days beside that; and a config. `mean` is a path's daily parcels.

    Paths differ in size as a log-normal does. Each has its district's week and its depot's drift, and no row for a day
    with no parcel. About a twentieth of the series are nodes and edges.
    """
    rng, side = np.random.default_rng(0), series**0.5
    depots, hubs, districts = (max(int(side * share), 2) for share in (0.5, 0.025, 1.5 if series > 1000 else 0.7))
    count = series - (depots + districts) * (hubs + 1) - hubs
    if count > depots * hubs * districts:
        raise ValueError(f"a network of this shape has no room for {series:,} series")
    depot, hub, district = np.unravel_index(
        np.sort(rng.choice(depots * hubs * districts, count, False)), (depots, hubs, districts)
    )
    size = rng.lognormal(0, 1.3, count)
    size *= mean / size.mean()
    week = np.array([1.2, 1.15, 1.1, 1.1, 1.05, 0.8, 0.6]) * rng.lognormal(0, 0.15, (districts, 7))
    drift = np.exp(rng.normal(0, 0.015, (depots, len(DAYS))).cumsum(axis=1) + rng.normal(0, 0.05, len(DAYS)))
    labels = {"depot": (depot, depots), "hub": (hub, hubs), "district": (district, districts)}
    names = {key: pa.array([f"{key}{k}" for k in range(total)]) for key, (_, total) in labels.items()}

    def day(number: int) -> pa.Table:
        parcels = rng.poisson(size * week[district, DAYS[number].weekday()] * drift[depot, number])
        rows = np.flatnonzero(parcels)
        keys = {
            key: pa.DictionaryArray.from_arrays(own[rows].astype(np.int32), names[key])
            for key, (own, _) in labels.items()
        }
        return pa.table(keys | {"ds": np.full(len(rows), DAYS[number].to_datetime64()), "y": parcels[rows]})

    (folder / "drops").mkdir(parents=True)
    for month in range(1, 13):
        days = np.flatnonzero(DAYS[:-2].month == month)
        pq.write_table(pa.concat_tables(map(day, days)), folder / f"drops/2025-{month:02}.parquet")
    for number in (-2, -1):
        pq.write_table(day(number), folder / f"{DAYS[number].date()}.parquet")
    config = {"network": {"columns": list(labels)}, "history": {"file": "drops/*.parquet"}, "freq": "D", "season": 7}
    config |= {"horizon": 7, "levels": [80, 95], "stale": {"after": 10**6}}
    (folder / "flowrec.yaml").write_text(yaml.safe_dump(config | settings))
    return folder / "flowrec.yaml"
