"""Time and peak memory of one call, with native solvers' memory counted."""

import ctypes
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import psutil

Returned = TypeVar("Returned")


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
