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


@contextmanager
def free_gpu(count: int) -> Iterator[int]:
    """Its number among the `count` that this process sees. The system frees a lock when its holder dies."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").replace(" ", "").split(",")
    names = visible[:count] if len(visible) >= count and all(visible) else list(map(str, range(count)))
    locks = [
        FileLock(Path(tempfile.gettempdir()) / f"flowrec-gpu-{digest(os.getuid(), name)[:16]}.lock") for name in names
    ]
    for number, lock in cycle(enumerate(locks)):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            time.sleep(0.05)
            continue
        try:
            yield number
        finally:
            lock.release()
        return
