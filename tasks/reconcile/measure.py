"""Time and peak memory of one call, with native solvers' memory counted."""

import ctypes
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import psutil

Returned = TypeVar("Returned")
CGROUP = Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float  # the most resident memory beyond what the process held before


def measure(work: Callable[[], Returned]) -> tuple[Returned, Cost]:
    """On Linux the kernel keeps the peak, at no cost to the call. Elsewhere a thread samples it."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # or freed pages would be reused unseen
    process, done = psutil.Process(), threading.Event()
    before = peak = process.memory_info().rss

    def sample() -> None:
        nonlocal peak
        while not done.wait(0.002):
            peak = max(peak, process.memory_info().rss)

    kernel_keeps_it = _reset_high_water()
    if not kernel_keeps_it:
        threading.Thread(target=sample, daemon=True).start()
    started = time.perf_counter()
    try:
        outcome = work()
        seconds = time.perf_counter() - started
    finally:
        done.set()
    peak = max(peak, _high_water() if kernel_keeps_it else process.memory_info().rss)
    return outcome, Cost(seconds, (peak - before) / 2**20)


def _reset_high_water() -> bool:
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return False
    return _high_water() > 0


def _high_water() -> int:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[1]) * 1024 if found else 0


def free_memory() -> int:
    """In bytes. psutil knows the machine's, and a container may have less."""
    free = int(psutil.virtual_memory().available)
    for folder, limit, used in _control_groups():
        with suppress(OSError, ValueError):  # no such group, or no limit
            counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            cached = int(counts.get("total_inactive_file", counts.get("inactive_file", 0)))
            free = min(free, int((folder / limit).read_text()) - int((folder / used).read_text()) + cached)
    return free


def _control_groups() -> Iterator[tuple[Path, str, str]]:
    """This process's and those above it, in both versions of the interface."""
    lines = Path("/proc/self/cgroup").read_text().splitlines() if Path("/proc/self/cgroup").exists() else []
    for own in {Path("/"), *(Path(line.split(":", 2)[2]) for line in lines)}:
        for group in (one.relative_to("/") for one in (own, *own.parents)):
            yield CGROUP / group, "memory.max", "memory.current"
            yield CGROUP / "memory" / group, "memory.limit_in_bytes", "memory.usage_in_bytes"
