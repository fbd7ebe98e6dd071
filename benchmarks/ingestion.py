"""Measures the time and peak memory of ingesting long CSV files of 5 and 50 million rows."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.harness import argument_parser, format_duration, print_heading, print_machine, print_row
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.ingest.ingest import ingest
from flowrec.tasks.reconcile.measure import Cost, measure

DAYS = 1_000
ORIGINS = 100
MEAN_FLOW = 30
CONFIG = """
network: {columns: [origin, dest]}
history: {file: history.csv}
freq: D
horizon: 7
models: [Naive]
stale: {after: 1000000}
"""


def write_project(folder: Path, row_count: int) -> None:
    """Writes a config, and a history with a row for each path on each of `DAYS` days."""
    (folder / "flowrec.yaml").write_text(CONFIG)
    rng = np.random.default_rng(0)
    path_count = row_count // DAYS
    origins = pa.array(f"W{path % ORIGINS}" for path in range(path_count))
    destinations = pa.array(f"S{path // ORIGINS}" for path in range(path_count))
    with (folder / "history.csv").open("wb") as file:
        for number, day in enumerate(pd.date_range("2020", periods=DAYS).strftime("%Y-%m-%d")):
            flows = rng.poisson(MEAN_FLOW, path_count)
            rows = pa.table({"ds": [day] * path_count, "origin": origins, "dest": destinations, "y": flows})
            csv.write_csv(rows, file, csv.WriteOptions(include_header=number == 0, quoting_style="none"))


def ingestion_cost(folder: Path) -> Cost:
    import statsforecast.models  # noqa: F401 - loaded beforehand, as it is no part of ingesting

    _, cost = measure(lambda: ingest(load_config(folder / "flowrec.yaml")))
    return cost


def megabytes(folder: Path, pattern: str) -> float:
    return sum(path.stat().st_size for path in folder.rglob(pattern)) / 2**20


def print_ingestion(folder: Path, millions: int) -> None:
    write_project(folder, millions * 10**6)
    # In a new process, so that no memory that an earlier size has freed is used again unseen.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        cost = pool.submit(ingestion_cost, folder).result()
    print_row(
        [
            f"{millions} million",
            f"{megabytes(folder, '*.csv'):,.0f} MB",
            format_duration(cost.seconds),
            f"{cost.peak_mb:,.0f} MB",
            f"{megabytes(folder, '*.parquet'):,.0f} MB",
        ]
    )


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[5, 50])
    arguments = parser.parse_args()
    print_machine()
    print_heading("Ingestion", "Rows", "CSV", "Time", "Peak memory", "Stored")
    for millions in arguments.millions:
        with tempfile.TemporaryDirectory() as folder:
            print_ingestion(Path(folder), millions)


if __name__ == "__main__":
    main()
