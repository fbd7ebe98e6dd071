"""Runs independent pieces of a solve side by side."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from flowrec.arrays import Floats

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_PREFIX = "flowrec-solver"


def cores() -> int:
    """Threads that this caller may use. `OMP_NUM_THREADS` caps them, as it caps BLAS."""
    if threading.current_thread().name.startswith(_PREFIX):
        return 1
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(available, int(cap))) if cap.isdigit() else available


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas(wanted: bool = True) -> AbstractContextManager[object]:
    """Holds BLAS to one thread: after a small call its idle threads spin, and slow whatever follows."""
    return _libraries().limit(limits=1, user_api="blas") if wanted else nullcontext()


def small(matrix: Floats) -> bool:
    """Whether its product with itself is too little work to repay waking BLAS's threads."""
    return matrix.size * min(matrix.shape) < 1e9


def each(work: Callable[[Item], Outcome], items: Sequence[Item], threaded: bool = True) -> list[Outcome]:
    """`work` on every item, in order, with BLAS held to one thread each while they overlap."""
    count = min(cores(), len(items)) if threaded else 1
    if count <= 1:
        return [work(item) for item in items]
    with serial_blas(), ThreadPoolExecutor(count, _PREFIX) as pool:
        return list(pool.map(work, items))
