"""Timing, options and tables that every benchmark shares."""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder of real data sets; see docs/benchmarks.md")
    return parser


def timed(
    work: Callable[..., Any], setup: Callable[[], tuple[Any, ...]] = tuple, budget: float = 3.0
) -> tuple[float, Any]:
    """The median seconds of up to 9 calls, fewer if they use up the budget, and the last outcome."""
    times: list[float] = []
    while len(times) < 9 and sum(times) < budget:
        arguments, outcome = setup(), None
        started = time.perf_counter()
        outcome = work(*arguments)
        times.append(time.perf_counter() - started)
    return statistics.median(times), outcome


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(columns)
    row("---" for _ in columns)


def row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def machine() -> str:
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def flowrec(*arguments: object) -> None:
    """Runs the command line, and shows its output only if it fails."""
    done = subprocess.run([sys.executable, "-m", "flows", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
