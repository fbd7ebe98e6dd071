"""Whole runs from the command line: against a plain script, by workers, and at ten times the series."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.datasets import EXAMPLE, write_config
from benchmarks.harness import heading, machine, options, row

FLOWREC = [sys.executable, "-m", "flows", "run"]


def watch(*command: object) -> list[str]:
    """Wall time, and the peak of the resident memory of the command and all that it starts."""
    with tempfile.TemporaryFile("w+") as log:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(one.memory_info().rss for one in (process, *process.children(recursive=True))))
            time.sleep(0.25)
        if process.returncode:
            log.seek(0)
            raise subprocess.SubprocessError(log.read())
    return [f"{time.perf_counter() - started:.0f} s", f"{peak / 2**30:.1f} GB"]


def script(folder: Path) -> None:
    heading("The example with AutoETS and three windows", "Job", "Time", "Peak memory")
    plain = [sys.executable, "-m", "benchmarks.plain_script", EXAMPLE / "departures.csv.gz", folder / "plain.parquet"]
    row(["Plain script", *watch(*plain)])
    job = {"models": ["AutoETS"], "backtest": {"windows": 3}, "services": {"workers": 2}}
    for name, own in (
        ("cold", {"lower": 0}),
        ("again, with one reconciler changed", {"lower": 0, "weights": "variance"}),
    ):
        reconcilers = {"flowrec": own, "mint": {"nonnegative": True}, "bu": {}}
        row(
            [
                f"`flowrec run`, {name}",
                *watch(*FLOWREC, write_config("example", None, folder, reconcilers=reconcilers, **job)),
            ]
        )


def scaling(folder: Path) -> None:
    heading("A cold run of the default set with one window", "Series", "Workers", "Time", "Peak memory")
    rows, rng = pd.read_csv(EXAMPLE / "departures.csv.gz"), np.random.default_rng(0)
    # Ten copies of the network. Each has its own factor, so that no copy repeats the series of another.
    copies = [rows.assign(**{key: rows[key] + f".{k}" for key in ("origin", "carrier", "dest")}) for k in range(10)]
    larger = pd.concat([one.assign(y=one.y * rng.uniform(1, 2)) for one in copies])
    larger.to_parquet(folder / "larger.parquet")
    for times, workers in ((1, 1), (1, 2), (10, 2)):
        more = {"history": {"file": str(folder / "larger.parquet")}} if times > 1 else {}
        settings = {"services": {"workers": workers}, "backtest": {"windows": 1}, **more}
        config = write_config("example", None, folder / f"{times}-{workers}", **settings)
        row([f"{909 * times:,}", workers, *watch(*FLOWREC, config)])


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--tables", nargs="+", choices=["script", "scaling"], default=["script", "scaling"])
    chosen = parser.parse_args().tables
    print(machine())
    for table in (script, scaling):
        with tempfile.TemporaryDirectory() as name:
            if table.__name__ in chosen:
                table(Path(name))
