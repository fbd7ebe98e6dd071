"""Times whole commands on made-up parcel networks: by size and workers, the next night, and against a plain script."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil
import yaml

from benchmarks.harness import (
    FLOWREC_COMMAND,
    argument_parser,
    format_duration,
    print_heading,
    print_machine,
    print_row,
    time_once,
)
from benchmarks.parcels import write_parcels
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.views import network, series
from flowrec.tasks.views.view import Viewer

SCRIPT_SAMPLE = 200  # series that the plain script fits
SMALL_RUN_REPEATS = 3
MEMORY_POLL_SECONDS = 0.25
PREVIEWED_EDGE = 5  # its position among the network's edges
SEARCH_LENGTH = 12  # characters of an id that are searched for
NEXT_NIGHTS = {"2026-01-01": "The next night, on which the windows move", "2026-01-02": "The night after"}


class Finished(NamedTuple):
    seconds: float
    memory: str  # the peak of the resident memory of the command and all that it starts, as a table shows it
    output: str


def resident_bytes(process: psutil.Process) -> int:
    return sum(member.memory_info().rss for member in (process, *process.children(recursive=True)))


def run_watched(*command: object) -> Finished:
    """Runs a command while sampling its memory. Raises with its output if it fails."""
    with tempfile.TemporaryFile("w+") as log:
        peak_bytes = 0
        started = time.perf_counter()
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):  # a process may end while it is sampled
                peak_bytes = max(peak_bytes, resident_bytes(process))
            with suppress(psutil.TimeoutExpired):
                process.wait(MEMORY_POLL_SECONDS)
        seconds = time.perf_counter() - started
        log.seek(0)
        output = log.read()
    if process.returncode:
        raise subprocess.SubprocessError(output)
    return Finished(seconds, f"{peak_bytes / 2**30:.1f} GB", output)


def time_flowrec(label: str, *arguments: object, cold_seconds: float | None = None) -> float:
    """Runs `flowrec` with the arguments, prints its row, and returns its seconds."""
    seconds, memory, _ = run_watched(*FLOWREC_COMMAND, *arguments)
    share_of_cold = f"{seconds / cold_seconds:.2f}" if cold_seconds else ""
    print_row([label, f"{seconds:,.1f} s", memory, share_of_cold])
    return seconds


def time_next_nights(config: Path, cold_seconds: float) -> None:
    for day, label in NEXT_NIGHTS.items():
        shutil.copy(config.parent / f"{day}.parquet", config.parent / "drops")
        time_flowrec(label, "run", config, cold_seconds=cold_seconds)


def write_closure(folder: Path) -> Path:
    """Writes an event that closes an edge which is in use, and returns its file."""
    source, target = pd.read_parquet(folder / "2026-01-01.parquet").loc[0, ["depot", "hub"]]
    event = {"id": "closure", "type": "remove_edge", "source": source, "target": target}
    path = folder / "closure.jsonl"
    path.write_text(json.dumps(event) + "\n")
    return path


def time_page(config: Path) -> None:
    """Times what the page's server does for each request, without a browser."""
    viewer = Viewer(load_config(config))
    seconds, view = time_once(viewer)
    print_row(["`flowrec ui`: reading the store", format_duration(seconds), "", ""])
    ids = view.published.ids
    source, target = view.live.structure.edges[PREVIEWED_EDGE]

    # Like the server, each request asks the viewer for the standing version.
    def search_and_look_up() -> None:
        series.search(viewer(), ids[-1][:SEARCH_LENGTH])
        series.describe(viewer(), ids[0])

    requests = {
        "a search and a lookup": search_and_look_up,
        "a neighbourhood": lambda: network.picture(viewer()),
        "the preview of a closure": lambda: network.preview(viewer(), source, target, 0),
    }
    for label, request in requests.items():
        print_row([f"`flowrec ui`: {label}", format_duration(time_once(request).seconds), "", ""])


def small_rows(folder: Path) -> None:
    """Times a run that is nearly all start-up."""
    config = write_parcels(folder, 40, models=["SeasonalNaive"])
    run_watched(*FLOWREC_COMMAND, "run", config)  # compiles the kernels, which happens once for an installation
    for _ in range(SMALL_RUN_REPEATS):
        shutil.rmtree(folder / "store")
        time_flowrec("40 series with `SeasonalNaive`, cold", "run", config)


def script_rows(folder: Path) -> None:
    """Sets a run against the plain script, whose time is extrapolated from a sample of the series."""
    cold_seconds = time_flowrec("10,000 series, cold", "run", write_parcels(folder, 10_000))
    script = run_watched(sys.executable, "-m", "benchmarks.plain_script", folder / "drops", SCRIPT_SAMPLE)
    estimate = json.loads(script.output.splitlines()[-1])
    seconds = script.seconds + estimate["seconds for the other series"]
    label = f"The plain script, from {SCRIPT_SAMPLE} series"
    print_row([label, f"{seconds:,.0f} s", script.memory, f"{seconds / cold_seconds:.2f}"])


def nights_rows(folder: Path) -> float:
    """Times three nights, an update, an export and the page. Returns the first night's seconds."""
    config = write_parcels(folder, 100_000)
    cold_seconds = time_flowrec("100,000 series, cold", "run", config)
    time_next_nights(config, cold_seconds)
    time_flowrec("`flowrec update`, closing an edge", "update", config, write_closure(folder))
    time_flowrec("`flowrec export` to Parquet", "export", config, "-o", folder / "plan.parquet")
    time_page(config)
    return cold_seconds


def workers_rows(folder: Path) -> None:
    """Prints the rows of `nights`, and then repeats the first night with one worker and a new store."""
    cold_seconds = nights_rows(folder)
    for day in NEXT_NIGHTS:
        (folder / "drops" / f"{day}.parquet").unlink()
    config = folder / "flowrec.yaml"
    config.write_text(config.read_text() + yaml.safe_dump({"store": "alone", "services": {"workers": 1}}))
    time_flowrec("100,000 series, cold, with one worker", "run", config, cold_seconds=cold_seconds)


def holidays_rows(folder: Path) -> None:
    time_flowrec("100,000 series with `holidays: US`, cold", "run", write_parcels(folder, 100_000, holidays="US"))


def million_rows(folder: Path) -> None:
    config = write_parcels(folder, 1_000_000)
    cold_seconds = time_flowrec("1,000,000 series, cold", "run", config)
    time_next_nights(config, cold_seconds)


TABLES = {
    "small": small_rows,
    "script": script_rows,
    "nights": nights_rows,
    "workers": workers_rows,
    "holidays": holidays_rows,
    "million": million_rows,
}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=["small", "script", "workers"])
    arguments = parser.parse_args()
    print_machine()
    print_heading("Whole commands", "Command", "Time", "Peak memory", "Time ÷ the cold run's")
    for table in arguments.tables:
        with tempfile.TemporaryDirectory() as folder:
            TABLES[table](Path(folder))


if __name__ == "__main__":
    main()
