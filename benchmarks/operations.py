"""Whole commands on made-up parcel networks: by size and workers, the next night, and against a plain script."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import yaml

from benchmarks.harness import duration, heading, machine, options, row, timed
from benchmarks.parcels import write_parcels
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.views import network, series
from flowrec.tasks.views.view import Viewer

FLOWREC = [sys.executable, "-m", "flows"]
SAMPLE = 200  # series that the plain script fits


def watch(*command: object) -> tuple[float, str, str]:
    """Wall time, the peak of the resident memory of the command and all that it starts, and what it printed."""
    with tempfile.TemporaryFile("w+") as log:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(one.memory_info().rss for one in (process, *process.children(recursive=True))))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        log.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(log.read())
        return time.perf_counter() - started, f"{peak / 2**30:.1f} GB", log.read()


def command(label: str, *arguments: object, against: float | None = None) -> float:
    seconds, memory, _ = watch(*FLOWREC, *arguments)
    row([label, f"{seconds:,.1f} s", memory, f"{seconds / against:.2f}" if against else ""])
    return seconds


def small(folder: Path) -> None:
    config = write_parcels(folder, 40, models=["SeasonalNaive"])
    watch(*FLOWREC, "run", config)  # compiles the kernels, which happens once for an installation
    for _ in range(3):
        shutil.rmtree(folder / "store")
        command("40 series with `SeasonalNaive`, cold", "run", config)


def script(folder: Path) -> None:
    ours = command("10,000 series, cold", "run", write_parcels(folder, 10_000))
    seconds, memory, printed = watch(sys.executable, "-m", "benchmarks.plain_script", folder / "drops", SAMPLE)
    seconds += json.loads(printed.splitlines()[-1])["seconds for the other series"]
    row([f"The plain script, from {SAMPLE} series", f"{seconds:,.0f} s", memory, f"{seconds / ours:.2f}"])


def next_nights(config: Path, cold: float) -> None:
    for day, label in (("2026-01-01", "The next night, on which the windows move"), ("2026-01-02", "The night after")):
        shutil.copy(config.parent / f"{day}.parquet", config.parent / "drops")
        command(label, "run", config, against=cold)


def nights(folder: Path) -> float:
    config = write_parcels(folder, 100_000)
    cold = command("100,000 series, cold", "run", config)
    next_nights(config, cold)
    source, target = pd.read_parquet(folder / "2026-01-01.parquet").loc[0, ["depot", "hub"]]
    (folder / "closure.jsonl").write_text(
        json.dumps({"id": "closure", "type": "remove_edge", "source": source, "target": target}) + "\n"
    )
    command("`flowrec update`, closing an edge", "update", config, folder / "closure.jsonl")
    command("`flowrec export` to Parquet", "export", config, "-o", folder / "plan.parquet")
    page(config)
    return cold


def page(config: Path) -> None:
    """What the server does for each question, without the browser."""
    viewer = Viewer(load_config(config))
    row(["`flowrec ui`: reading the store", duration(timed(viewer, budget=1e-9)[0]), "", ""])
    names, (source, target) = viewer().now.ids, viewer().live.structure.edges[5]
    for label, question in {
        "a search and a lookup": lambda: (series.search(viewer(), names[-1][:12]), series.describe(viewer(), names[0])),
        "a neighbourhood": lambda: network.picture(viewer()),
        "the preview of a closure": lambda: network.preview(viewer(), source, target, 0),
    }.items():
        row([f"`flowrec ui`: {label}", duration(timed(question, budget=1e-9)[0]), "", ""])


def workers(folder: Path) -> None:
    two, config = nights(folder), folder / "flowrec.yaml"
    for path in folder.glob("drops/2026-*"):
        path.unlink()
    config.write_text(config.read_text() + yaml.safe_dump({"store": "alone", "services": {"workers": 1}}))
    command("100,000 series, cold, with one worker", "run", config, against=two)


def holidays(folder: Path) -> None:
    command("100,000 series with `holidays: US`, cold", "run", write_parcels(folder, 100_000, holidays="US"))


def million(folder: Path) -> None:
    cold = command("1,000,000 series, cold", "run", config := write_parcels(folder, 1_000_000))
    next_nights(config, cold)


TABLES = {one.__name__: one for one in (small, script, nights, workers, holidays, million)}

if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=["small", "script", "workers"])
    chosen = parser.parse_args().tables
    print(machine())
    heading("Whole commands", "Command", "Time", "Peak memory", "Time ÷ the cold run's")
    for table in chosen:
        with tempfile.TemporaryDirectory() as name:
            TABLES[table](Path(name))
