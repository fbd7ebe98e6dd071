"""Measures the time and peak memory of one call, with the memory of native solvers counted."""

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

SAMPLING_SECONDS = 0.002
RESET_PEAK = "5"  # Writing this to /proc/self/clear_refs resets the kernel's record of the peak.


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float  # The most resident memory beyond what the process held before.


def measure(work: Callable[[], Returned]) -> tuple[Returned, Cost]:
    """Calls the function, and returns its result with what it cost.

    On Linux the kernel keeps the peak, at no cost to the call. Elsewhere a thread samples it.
    """
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # Otherwise the call would reuse freed pages unseen.
    process = psutil.Process()
    before = process.memory_info().rss
    sampled_peak = before
    ended = threading.Event()

    def sample() -> None:
        nonlocal sampled_peak
        while not ended.wait(SAMPLING_SECONDS):
            sampled_peak = max(sampled_peak, process.memory_info().rss)

    kernel_keeps_peak = _reset_kernel_peak()
    if not kernel_keeps_peak:
        threading.Thread(target=sample, daemon=True).start()
    started = time.perf_counter()
    try:
        result = work()
        seconds = time.perf_counter() - started
    finally:
        ended.set()
    last_reading = _kernel_peak() if kernel_keeps_peak else process.memory_info().rss
    peak = max(sampled_peak, last_reading)
    return result, Cost(seconds, (peak - before) / 2**20)


def _reset_kernel_peak() -> bool:
    """Resets the kernel's record of this process's peak, and tells whether there is one."""
    try:
        Path("/proc/self/clear_refs").write_text(RESET_PEAK)
    except OSError:
        return False
    return _kernel_peak() > 0


def _kernel_peak() -> int:
    match = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(match[1]) * 1024 if match else 0
