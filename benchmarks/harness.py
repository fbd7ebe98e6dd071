"""The arguments, timing and Markdown tables that every benchmark shares."""

import argparse
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

Returned = TypeVar("Returned")

FLOWREC_COMMAND = [sys.executable, "-m", "flows"]
MAX_TIMED_CALLS = 9


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the folder of real data sets; see docs/benchmarks.md")
    return parser


class Timing(NamedTuple, Generic[Returned]):
    seconds: float
    returned: Returned


def time_once(work: Callable[[], Returned]) -> Timing[Returned]:
    started = time.perf_counter()
    returned = work()
    return Timing(time.perf_counter() - started, returned)


def time_median(
    work: Callable[..., Returned], make_arguments: Callable[[], tuple] = tuple, budget_seconds: float = 3.0
) -> Timing[Returned]:
    """Returns the median time of repeated calls, and what the last one returned.

    The calls stop at `MAX_TIMED_CALLS`, or once they have used up the budget. `make_arguments` runs before each call,
    and is not timed.
    """
    times: list[float] = []
    while len(times) < MAX_TIMED_CALLS and sum(times) < budget_seconds:
        arguments = make_arguments()
        returned = None  # frees the previous call's result before the clock starts
        started = time.perf_counter()
        returned = work(*arguments)
        times.append(time.perf_counter() - started)
    return Timing(statistics.median(times), returned)


def format_duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.3g} s"
    if seconds >= 1e-3:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds * 1e6:.3g} µs"


def print_heading(title: str, *columns: str) -> None:
    """Starts a Markdown table under a title."""
    print(f"\n### {title}\n")
    print_row(columns)
    print_row("---" for _ in columns)


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_machine() -> None:
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
