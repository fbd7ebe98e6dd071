"""Gives each GPU of a machine one training at a time, whichever processes ask."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

from filelock import FileLock, Timeout

from flowrec.tasks.store.files import digest

RETRY_SECONDS = 0.05


@contextmanager
def free_gpu(count: int) -> Iterator[int]:
    """Waits for one of the `count` GPUs that this process sees, and gives its number among them.

    Each GPU has a lock file. The system frees a lock when its holder dies, so none can go stale.
    """
    locks = [FileLock(_lock_file(name)) for name in _gpu_names(count)]
    for number, lock in cycle(enumerate(locks)):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            time.sleep(RETRY_SECONDS)
            continue
        try:
            yield number
        finally:
            lock.release()
        return


def _gpu_names(count: int) -> list[str]:
    """Names the GPUs as the machine does, since processes that see different ones each number theirs from 0."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").replace(" ", "").split(",")
    if len(visible) >= count and all(visible):
        return visible[:count]
    return [str(number) for number in range(count)]


def _lock_file(gpu_name: str) -> Path:
    return Path(tempfile.gettempdir()) / f"flowrec-gpu-{digest(os.getuid(), gpu_name)[:16]}.lock"
