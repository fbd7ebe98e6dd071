"""The store's files, on a disk or in an object store.

Each file appears whole or not at all. Writers agree through `Store.create`, and take no lock. A file's *name* is its
path within the store, such as `versions/00000001.json`.
"""

import errno
import hashlib
import json
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.secrets import describe_error, redact
from flowrec.tasks.store import systems
from flowrec.tasks.store.disk import write_atomically

FORMAT = 2
READABLE_FORMATS = (1, 2)  # Format 2 only adds to format 1, so upgrading a store rewrites its marker alone.
MARKER = "flowrec.json"  # This file states the store's format.
# Tables that last only for a command have this format, which is several times quicker than Parquet, and larger.
SCRATCH = ".arrow"
LOCAL_SYSTEM = fsspec.filesystem("file")
# Below this size, handing a file's columns to Arrow's threads takes longer than decoding them.
MIN_THREADED_BYTES = 2**16
DISK_FULL_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Trying again does not help against these.
PERMANENT_ERRORS = (
    FileNotFoundError,
    PermissionError,
    NotADirectoryError,
    IsADirectoryError,
    FileExistsError,
    ValueError,
)


class StoreError(FlowRecError):
    """An operation on the store failed. `passing` marks a transient fault, and `missing` a file that is not there."""

    def __init__(self, message: str, passing: bool = False, missing: bool = False) -> None:
        super().__init__(message)
        self.passing = passing
        self.missing = missing


class CacheLost(StoreError):
    """Pruning took cached results just as a run found them. Planning again makes them anew."""


class FileDetails(NamedTuple):
    size: int  # in bytes
    written_at: float  # in seconds since 1970


def digest(*parts: Any) -> str:
    """Hashes arrays by their bytes, and anything else by its JSON, into 32 hexadecimal digits."""
    hasher = hashlib.sha256()
    for part in parts:
        content: Any = part.ravel().view(np.uint8) if isinstance(part, np.ndarray) else to_json(part, ordered=True)
        hasher.update(len(content).to_bytes(8, "big"))  # so that it matters where one part ends
        hasher.update(content)
    return hasher.hexdigest()[:32]


def to_json(record: Any, ordered: bool = False) -> bytes:
    """Encodes a record, which may hold NumPy values, as strict JSON. `ordered` sorts the keys."""
    text = json.dumps(_json_value(record), sort_keys=ordered, ensure_ascii=False)
    return text.encode(errors="backslashreplace")


def _json_value(value: Any) -> Any:
    """Converts to plain Python. NaN becomes null and infinity becomes text, which NumPy reads back as numbers."""
    if isinstance(value, np.ndarray | np.generic):
        return _json_value(value.tolist())
    if isinstance(value, dict):
        return {str(key): _json_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def natural_sort_key(name: str) -> list[int | str]:
    """Returns a sort key that compares numbers as numbers, so that `day9` comes before `day10`."""
    parts = re.split(r"(\d+)", name)
    return [int(part) if part.isdecimal() else part for part in parts]


@dataclass(frozen=True, repr=False)
class Store:
    """A store's address, with the operations on its files. They report a file system's faults as `StoreError`."""

    url: str  # a folder's path, or a URL that fsspec knows

    @classmethod
    def named(cls, config: Config) -> "Store":
        """Returns the store that the config names, without looking at it."""
        url = config.store.removeprefix("file://")
        if "://" in url:
            return cls(url.rstrip("/"))
        return cls(os.path.normpath(config.file(url)))

    @classmethod
    def of(cls, config: Config) -> "Store":
        """Opens the config's store, which need not exist yet, and checks its format. It writes nothing."""
        store = cls.named(config)
        if store.local and store.local.exists() and not store.local.is_dir():
            raise InputError(f"`store` is {store}, which is a file and not a folder")
        if not store.exists(MARKER):
            store.require_bucket()
            return store
        stored_format = store.read_json(MARKER).get("format")
        if stored_format not in READABLE_FORMATS:
            raise InputError(
                f"the store {store} has format {stored_format}, and this FlowRec reads {FORMAT}; upgrade FlowRec"
            )
        return store

    def __repr__(self) -> str:
        return redact(self.url)

    @property
    def local(self) -> Path | None:
        """The store's folder, or None if it is remote."""
        return None if "://" in self.url else Path(self.url)

    def _locate(self, name: str) -> tuple[fsspec.AbstractFileSystem, str]:
        """Returns the store's file system, and the file's path in it."""
        folder = self.local
        if folder:
            return LOCAL_SYSTEM, f"{folder.as_posix()}/{name}"
        url = self.url
        parts = urlsplit(url)
        credentials = {}
        if parts.scheme == "s3" and parts.password:
            credentials = {"key": unquote(parts.username or ""), "secret": unquote(parts.password)}
            bucket = parts.netloc.rpartition("@")[2]
            url = f"s3://{bucket}{parts.path}"
        try:
            system, root = fsspec.url_to_fs(url, use_listings_cache=False, **credentials)
        except (ImportError, ValueError) as error:
            remedy = "run `pip install 'flowrec[s3]'`" if parts.scheme == "s3" else describe_error(error)
            raise InputError(f"`store` is {self}, which cannot be opened: {remedy}") from None
        return system, f"{root.rstrip('/')}/{name}"

    @contextmanager
    def _at(self, name: str, verb: str) -> Iterator[tuple[fsspec.AbstractFileSystem, str]]:
        """Locates a file, and turns any error inside into a `StoreError` that says "cannot <verb> <name>"."""
        location = self._locate(name)
        try:
            yield location
        except Exception as error:  # each file system has classes of its own
            code = getattr(error, "errno", None)
            if code in DISK_FULL_CODES:
                cause = f"the disk of the store {self} is full ({os.strerror(code)})"
                remedy = "free some space or run `flowrec prune`. What was published is whole"
                raise StoreError(f"{cause}; {remedy}") from None
            permanent = isinstance(error, PERMANENT_ERRORS) or code == errno.EROFS or (self.local and code is None)
            missing = isinstance(error, FileNotFoundError)
            raise StoreError(f"cannot {verb} {self}/{name}: {describe_error(error)}", not permanent, missing) from None

    def require_bucket(self) -> None:
        """Refuses a bucket that does not exist, which would otherwise look like an empty store."""
        if urlsplit(self.url).scheme not in systems.OBJECT_STORE_SCHEMES:
            return
        system, path = self._locate("")
        bucket = path.partition("/")[0]
        try:
            system.info(bucket)
        except FileNotFoundError:
            raise InputError(f"`store` is {self}, but there is no bucket {bucket!r}") from None
        except OSError:  # credentials for one folder may not be allowed to ask about the bucket
            return

    def require_atomic(self, try_it: bool = True) -> list[str]:
        """Checks that two writers cannot both create the same file, which `try_it` tests by writing one.

        If they can, a new store is refused. For an existing store, the result is a list of one warning.
        """
        if self.local:
            return []
        system, _ = self._locate("")
        atomic = systems.creates_atomically(system)
        if atomic and try_it:  # some servers that speak S3 ignore the condition
            probe = f"work/probe-{uuid.uuid4().hex[:8]}"
            atomic = self.create(probe, b"1") and not self.create(probe, b"2")
            self.discard(probe)
        if atomic:
            return []
        cause = f"the store {self} cannot create a file atomically, so two commands can overwrite each other's work"
        if not self.exists(MARKER):
            raise InputError(f"{cause}; use a local or mounted folder, or an object store with conditional writes")
        return [f"{cause}; copy the store to a folder or to S3"]

    def mark_format(self) -> None:
        """Marks the store as being of this format, and makes its inbox. A command calls it before it first writes.

        From then on, a release that knows only an earlier format refuses the store.
        """
        if not self.exists(MARKER):
            self.create(MARKER, to_json({"format": FORMAT}))
        elif self.read_json(MARKER)["format"] != FORMAT:
            self.write_json(MARKER, {"format": FORMAT})
        if self.local:
            with self._at("inbox", "create"):
                (self.local / "inbox").mkdir(exist_ok=True)

    def exists(self, name: str) -> bool:
        with self._at(name, "look for") as (system, path):
            try:
                system.info(path)  # fsspec's `exists` would take an unreachable store for an empty one
            except FileNotFoundError:
                return False
            return True

    def read(self, name: str) -> bytes:
        with self._at(name, "read") as (system, path):
            return bytes(system.cat_file(path))

    def write(self, name: str, content: bytes | memoryview, durable: bool = True) -> None:
        """Writes a file whole. One that need not be `durable` is not waited for, and lost power may damage it."""
        self._put(name, content, exclusive=False, durable=durable)

    def create(self, name: str, content: bytes) -> bool:
        """Writes the file unless it exists. Of several who try at once, one gets True."""
        if self._put(name, content, exclusive=True):
            return True
        # A remote request that was repeated may have found the file that its first try made.
        return not self.local and self.read(name) == content

    def _put(self, name: str, content: bytes | memoryview, exclusive: bool, durable: bool = True) -> bool:
        """Writes a file. It returns False if the write is `exclusive` and the file exists."""
        with self._at(name, "write") as (system, path):
            if self.local:
                outlives_command = not name.startswith("work/")
                return write_atomically(Path(path), content, exclusive, durable and outlives_command)
            try:
                system.pipe_file(path, bytes(content), mode="create" if exclusive else "overwrite")
            except FileExistsError:
                return False
            return True

    def remove(self, name: str) -> None:
        """Removes a file, or a folder with all in it. It need not exist."""
        with self._at(name, "remove") as (system, path), suppress(FileNotFoundError):
            if self.local:
                system.rm(path, recursive=True)
            else:
                systems.remove(system, path)

    def discard(self, name: str) -> None:
        """Removes what is of no more use, and leaves it to `prune` if that fails."""
        with suppress(StoreError):
            self.remove(name)

    def remove_empty_folders(self, folders: Iterable[str]) -> None:
        """Removes those of these folders that are empty, and parents that this leaves empty. Top-level folders stay."""
        if not self.local:
            return
        for folder in sorted(folders, reverse=True):
            with suppress(OSError):  # it is not empty, or is gone
                while "/" in folder:
                    Path(self.url, folder).rmdir()
                    folder = folder.rpartition("/")[0]

    def move(self, name: str, target: str) -> bool:
        """Moves a file within the store, and returns False if it is gone."""
        with self._at(name, "move") as (system, path):
            try:
                if self.local:
                    (self.local / target).parent.mkdir(exist_ok=True)
                    Path(path).replace(self.local / target)
                else:
                    _, target_path = self._locate(target)
                    systems.move(system, path, target_path)
            except FileNotFoundError:
                return False
            return True

    def details(self, folder: str, deep: bool = False) -> dict[str, FileDetails]:
        """Describes each file in a folder, by name, drafts included. `deep` includes the folders within it."""
        with self._at(folder, "list") as (system, folder_path):
            try:
                listing = system.find(folder_path, maxdepth=None if deep else 1, detail=True)
            except FileNotFoundError:
                return {}
            return {
                folder + path[len(folder_path) :]: FileDetails(info["size"], systems.written_at(system, info))
                for path, info in sorted(listing.items())
            }

    def read_json(self, name: str) -> Any:
        content = self.read(name)
        with self._at(name, "read"):  # so that bad JSON is a `StoreError` too
            return json.loads(content)

    def write_json(self, name: str, record: Any) -> None:
        self.write(name, to_json(record))

    def read_table(self, name: str, columns: Sequence[str] | None = None) -> pa.Table:
        """Reads a Parquet file, or an Arrow file if the name ends in `SCRATCH`."""
        content = pa.BufferReader(self.read(name))
        use_threads = content.size() >= MIN_THREADED_BYTES
        try:
            if name.endswith(SCRATCH):
                return feather.read_table(content, columns, use_threads=use_threads)
            return pq.ParquetFile(content, page_checksum_verification=True).read(columns, use_threads=use_threads)
        except (pa.ArrowException, OSError) as error:
            raise StoreError(f"{self}/{name} is damaged: {describe_error(error)}") from None

    def read_groups(self, name: str, groups: Sequence[int]) -> pa.Table:
        """Reads these row groups of a Parquet file, and nothing else of it."""
        with self._at(name, "read") as (system, path), system.open(path, "rb") as file:
            try:
                return pq.ParquetFile(file, page_checksum_verification=True).read_row_groups(groups, use_threads=False)
            except (pa.ArrowException, OSError) as error:
                raise ValueError(f"it is damaged: {describe_error(error)}") from None

    def write_table(self, name: str, table: pa.Table, group_rows: int | None = None) -> None:
        """Writes a Parquet file with row groups of `group_rows`, or an Arrow file if the name ends in `SCRATCH`."""
        buffer = pa.BufferOutputStream()
        if name.endswith(SCRATCH):
            feather.write_feather(table, buffer, compression="lz4", chunksize=len(table) or None)
        else:
            # Nested columns hold forecasts, which seldom repeat. A dictionary for them takes most of the time.
            flat_columns = [column.name for column in table.schema if not pa.types.is_nested(column.type)]
            pq.write_table(
                table, buffer, group_rows, compression="zstd", use_dictionary=flat_columns, write_page_checksum=True
            )
        self.write(name, memoryview(buffer.getvalue()))

    def list(self, folder: str) -> list[str]:
        """Lists the files directly in a folder, sorted. Hidden files, such as drafts, are left out."""
        if not self.local:
            return [name for name in self.details(folder) if not name.rpartition("/")[2].startswith(".")]
        # This is quicker than `details`, which asks for each file's size and time.
        with self._at(folder, "list"), suppress(FileNotFoundError), os.scandir(self.local / folder) as entries:
            return sorted(f"{folder}/{entry.name}" for entry in entries if entry.is_file() and entry.name[0] != ".")
        return []
