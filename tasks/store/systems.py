"""The operations in which fsspec's file systems differ from each other."""

import glob
import inspect
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from fsspec import AbstractFileSystem

# A listing gives a file's time under one of these keys: on a disk or SFTP, on S3, on Azure, and on Google's store.
MODIFIED_KEYS = ("mtime", "LastModified", "last_modified", "updated")
# These URL schemes are those of object stores, whose paths begin with a bucket.
OBJECT_STORE_SCHEMES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")


def written_at(system: AbstractFileSystem, info: Mapping[str, Any]) -> float:
    """Returns when the file of this entry in a listing was written, in seconds since 1970.

    A file of unknown age counts as new, so that nothing takes it for abandoned.
    """
    listed_time = next((info[key] for key in MODIFIED_KEYS if info.get(key)), None)
    try:
        return _seconds_since_1970(listed_time or system.modified(info["name"]))
    except (NotImplementedError, FileNotFoundError, ValueError):
        return time.time()


def _seconds_since_1970(moment: str | datetime | float) -> float:
    """Converts a time in any form that a file system gives. A time without a zone is in UTC."""
    if isinstance(moment, str):
        moment = datetime.fromisoformat(moment)
    if isinstance(moment, datetime):
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return float(moment)


def creates_atomically(system: AbstractFileSystem) -> bool:
    """Tells whether the system has its own way to write a file only if it does not exist yet.

    fsspec's default `pipe_file`, which SFTP, FTP, SMB and HDFS inherit, looks first and writes afterwards.
    """
    if getattr(system, "async_impl", False):
        return "mode" in inspect.signature(system._pipe_file).parameters  # noqa: SLF001
    return type(system).pipe_file is not AbstractFileSystem.pipe_file


def remove(system: AbstractFileSystem, path: str) -> None:
    """Removes a file or a folder, even if its name has brackets, which `rm` would take for a pattern."""
    if glob.has_magic(path):
        for file in system.find(path):
            system.rm_file(file)
    else:
        system.rm(path, recursive=True)


def move(system: AbstractFileSystem, path: str, target: str) -> None:
    """Moves a file, even if its name has brackets, which `mv` would take for a pattern."""
    system.cp_file(path, target)
    system.rm_file(path)
