"""Time and peak memory of ingesting long CSV files of 5 and 50 million rows."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.harness import duration, heading, machine, options, row
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.ingest.ingest import ingest
from flowrec.tasks.reconcile.measure import Cost, measure

DAYS = 1_000
CONFIG = """
network: {columns: [origin, dest]}
history: {file: history.csv}
freq: D
horizon: 7
models: [Naive]
stale: {after: 1000000}
"""


def write(folder: Path, rows: int) -> None:
    rng, series = np.random.default_rng(0), range(rows // DAYS)
    names = {"origin": pa.array(f"W{k % 100}" for k in series), "dest": pa.array(f"S{k // 100}" for k in series)}
    (folder / "flowrec.yaml").write_text(CONFIG)
    with (folder / "history.csv").open("wb") as file:
        for k, day in enumerate(pd.date_range("2020", periods=DAYS).strftime("%Y-%m-%d")):
            table = pa.table({"ds": [day] * len(series), **names, "y": rng.poisson(30, len(series))})
            csv.write_csv(table, file, csv.WriteOptions(include_header=not k, quoting_style="none"))


def cost(folder: Path) -> Cost:
    import statsforecast.models  # noqa: F401 - loaded beforehand, as it is no part of ingesting

    return measure(lambda: ingest(load_config(folder / "flowrec.yaml")))[1]


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[5, 50])
    sizes = parser.parse_args().millions
    print(machine())
    heading("Ingestion", "Rows", "CSV", "Time", "Peak memory", "Stored")
    for millions in sizes:
        with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, get_context("spawn")) as pool:
            write(folder := Path(name), millions * 10**6)
            found = pool.submit(cost, folder).result()
            given, stored = (
                sum(p.stat().st_size for p in folder.rglob(kind)) / 2**20 for kind in ("*.csv", "*.parquet")
            )
            row(
                [
                    f"{millions} million",
                    f"{given:,.0f} MB",
                    duration(found.seconds),
                    f"{found.peak_mb:,.0f} MB",
                    f"{stored:,.0f} MB",
                ]
            )
