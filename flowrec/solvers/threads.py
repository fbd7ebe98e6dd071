"""Runs independent pieces of work in threads, and keeps BLAS's own threads out of their way."""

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

THREAD_NAME_PREFIX = "flowrec-solver"
MIN_THREADED_BLAS_WORK = 1e9  # multiplications; fewer do not repay waking BLAS's threads


def available_cores() -> int:
    """Counts the threads that the caller may use. `OMP_NUM_THREADS` caps them, as it caps BLAS."""
    if threading.current_thread().name.startswith(THREAD_NAME_PREFIX):
        return 1  # the caller is in a pool already
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cap = os.environ.get("OMP_NUM_THREADS", "")
    if not cap.isdigit():
        return available
    return max(1, min(available, int(cap)))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas(wanted: bool = True) -> AbstractContextManager[object]:
    """Holds BLAS to one thread, if `wanted`. After a small call its idle threads spin, and slow whatever follows."""
    return _controller().limit(limits=1, user_api="blas") if wanted else nullcontext()


def is_small_product(matrix: Floats) -> bool:
    """Tells whether multiplying a matrix by its transpose is too little work for several BLAS threads."""
    return matrix.size * min(matrix.shape) < MIN_THREADED_BLAS_WORK


def map_in_threads(work: Callable[[Item], Outcome], items: Sequence[Item], threaded: bool = True) -> list[Outcome]:
    """Calls `work` on every item, and returns the outcomes in order. While calls overlap, BLAS has one thread."""
    thread_count = min(available_cores(), len(items)) if threaded else 1
    if thread_count <= 1:
        return [work(item) for item in items]
    with serial_blas(), ThreadPoolExecutor(thread_count, THREAD_NAME_PREFIX) as pool:
        return list(pool.map(work, items))
