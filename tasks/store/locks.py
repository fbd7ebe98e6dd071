"""Locks among the processes of one machine. They guard work outside the store, which itself needs none."""

import tempfile
from pathlib import Path

from filelock import BaseFileLock, FileLock

from flowrec.tasks.store.files import digest


def machine_lock(*subject: object, timeout: float) -> BaseFileLock:
    """Returns the lock on a subject, which is waited for `timeout` seconds. The system frees it if its holder dies."""
    return FileLock(Path(tempfile.gettempdir()) / f"flowrec-{digest(*subject)[:16]}.lock", timeout)
