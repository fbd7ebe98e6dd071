"""Where fsspec's file systems differ."""

import glob
import inspect
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from fsspec import AbstractFileSystem

TIMES = ("mtime", "LastModified", "last_modified", "updated")  # a disk or SFTP, S3, Azure, Google
BUCKETED = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")


def written_at(system: Any, info: dict[str, Any]) -> float:
    """A file of unknown age counts as new, so that nothing takes it for abandoned."""
    found = next((info[key] for key in TIMES if info.get(key)), None)
    with suppress(NotImplementedError, FileNotFoundError, ValueError):
        found = found or system.modified(info["name"])
        found = datetime.fromisoformat(found) if isinstance(found, str) else found
        return found.replace(tzinfo=found.tzinfo or UTC).timestamp() if isinstance(found, datetime) else float(found)
    return time.time()


def creates_atomically(system: Any) -> bool:
    """fsspec's own `pipe_file`, which SFTP, FTP, SMB and HDFS inherit, looks first and writes afterwards."""
    if getattr(system, "async_impl", False):
        return "mode" in inspect.signature(system._pipe_file).parameters  # noqa: SLF001
    return type(system).pipe_file is not AbstractFileSystem.pipe_file


def remove(system: Any, path: str) -> None:
    """`rm` and `mv` take a name with brackets for a pattern."""
    if not glob.has_magic(path):
        system.rm(path, recursive=True)
        return
    for name in system.find(path):
        system.rm_file(name)


def move(system: Any, path: str, target: str) -> None:
    system.cp_file(path, target)
    system.rm_file(path)
