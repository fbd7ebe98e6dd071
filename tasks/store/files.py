"""Files in the store. Each appears whole or not at all, and writers agree through `create`, with no lock."""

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
from typing import Any, BinaryIO
from urllib.parse import unquote, urlsplit

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.secrets import describe, redact
from flowrec.tasks.store import systems

FORMAT = 2
READABLE = (1, 2)  # 2 only adds to 1, so upgrading a store rewrites its marker alone
MARKER = "flowrec.json"
SCRATCH = ".arrow"  # for tables that last as long as a command: several times quicker than Parquet, and larger
LASTING = (FileNotFoundError, PermissionError, NotADirectoryError, IsADirectoryError, FileExistsError, ValueError)


class StoreError(FlowRecError):
    def __init__(self, message: str, passing: bool = False, missing: bool = False) -> None:
        super().__init__(message)
        self.passing, self.missing = passing, missing


class CacheLost(StoreError):
    """Pruning took cached results just as a run found them. Planning again makes them anew."""


def digest(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        raw: Any = part.ravel().view(np.uint8) if isinstance(part, np.ndarray) else to_json(part, ordered=True)
        total.update(len(raw).to_bytes(8, "big"))
        total.update(raw)
    return total.hexdigest()[:32]


def to_json(record: Any, ordered: bool = False) -> bytes:
    return json.dumps(_plain(record), sort_keys=ordered, ensure_ascii=False).encode(errors="backslashreplace")


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity: they become null and text, which NumPy reads back as numbers."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(one) for one in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


@dataclass(frozen=True, repr=False)
class Store:
    url: str

    @classmethod
    def named(cls, config: Config) -> "Store":
        """Without looking at it."""
        url = config.store.removeprefix("file://")
        return cls(url.rstrip("/") if "://" in url else os.path.normpath(config.file(url)))

    @classmethod
    def of(cls, config: Config) -> "Store":
        """Opens the config's store, which need not exist yet. Writes nothing."""
        store = cls.named(config)
        if store.local and store.local.exists() and not store.local.is_dir():
            raise InputError(f"`store` is {store}, which is a file and not a folder")
        if not store.exists(MARKER):
            store.require_bucket()
        elif (found := store.read_json(MARKER).get("format")) not in READABLE:
            raise InputError(f"the store {store} has format {found}, and this FlowRec reads {FORMAT}; upgrade FlowRec")
        return store

    def __repr__(self) -> str:
        return redact(self.url)

    @property
    def local(self) -> Path | None:
        return None if "://" in self.url else Path(self.url)

    def _locate(self, name: str) -> tuple[Any, str]:
        if self.local:
            return fsspec.filesystem("file"), f"{self.local.as_posix()}/{name}"
        url, parts, options = self.url, urlsplit(self.url), {}
        if parts.scheme == "s3" and parts.password:
            options = {"key": unquote(parts.username or ""), "secret": unquote(parts.password)}
            url = f"s3://{parts.netloc.rpartition('@')[2]}{parts.path}"
        try:
            system, root = fsspec.url_to_fs(url, use_listings_cache=False, **options)
        except (ImportError, ValueError) as error:
            remedy = "run `pip install 'flowrec[s3]'`" if parts.scheme == "s3" else describe(error)
            raise InputError(f"`store` is {self}, which cannot be opened: {remedy}") from None
        return system, f"{root.rstrip('/')}/{name}"

    @contextmanager
    def _at(self, name: str, verb: str) -> Iterator[tuple[Any, str]]:
        place = self._locate(name)
        try:
            yield place
        except Exception as error:  # each file system has classes of its own
            if (code := getattr(error, "errno", None)) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                cause = f"the disk of the store {self} is full ({os.strerror(code)})"
                raise StoreError(
                    f"{cause}; free some space or run `flowrec prune`. What was published is whole"
                ) from None
            lasting = isinstance(error, LASTING) or code == errno.EROFS or (self.local and code is None)
            missing = isinstance(error, FileNotFoundError)
            raise StoreError(f"cannot {verb} {self}/{name}: {describe(error)}", not lasting, missing) from None

    def require_bucket(self) -> None:
        """A missing one looks like an empty store. Credentials for one folder may not be allowed to ask."""
        if urlsplit(self.url).scheme not in systems.BUCKETED:
            return
        system, path = self._locate("")
        try:
            system.info(bucket := path.partition("/")[0])
        except FileNotFoundError:
            raise InputError(f"`store` is {self}, but there is no bucket {bucket!r}") from None
        except OSError:
            return

    def require_atomic(self, try_it: bool = True) -> list[str]:
        """A new store is refused where two who create one file could both succeed, and an old one draws a warning."""
        if self.local:
            return []
        atomic, probe = systems.creates_atomically(self._locate("")[0]), f"work/probe-{uuid.uuid4().hex[:8]}"
        if atomic and try_it:  # some servers that speak S3 ignore the condition
            atomic = self.create(probe, b"1") and not self.create(probe, b"2")
            self.discard(probe)
        cause = f"the store {self} cannot create a file atomically, so two commands can overwrite each other's work"
        if not atomic and not self.exists(MARKER):
            raise InputError(f"{cause}; use a local or mounted folder, or an object store with conditional writes")
        return [f"{cause}; copy the store to a folder or to S3"] * (not atomic)

    def claim(self) -> None:
        """Before the first write: from then on, a release that knows only an earlier format refuses the store."""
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
                system.info(path)  # `exists` would take an unreachable store for an empty one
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
        # A repeated request may find the file that its first try made.
        return self._put(name, content, exclusive=True) or (not self.local and self.read(name) == content)

    def _put(self, name: str, content: bytes | memoryview, exclusive: bool, durable: bool = True) -> bool:
        with self._at(name, "write") as (system, path):
            if self.local:
                return _put_local(Path(path), content, exclusive, durable and not name.startswith("work/"))
            try:
                system.pipe_file(path, bytes(content), mode="create" if exclusive else "overwrite")
            except FileExistsError:
                return False
            return True

    def remove(self, name: str) -> None:
        """A file, or a folder with all in it."""
        with self._at(name, "remove") as (system, path), suppress(FileNotFoundError):
            system.rm(path, recursive=True) if self.local else systems.remove(system, path)

    def discard(self, name: str) -> None:
        """Removes what is of no more use if it can; `prune` gets the rest."""
        with suppress(StoreError):
            self.remove(name)

    def sweep(self, folders: Iterable[str]) -> None:
        """Removes those of these folders that are empty, and parents that this leaves empty."""
        for folder in sorted(folders, reverse=True) if self.local else ():
            with suppress(OSError):
                while "/" in folder:
                    Path(self.url, folder).rmdir()
                    folder = folder.rpartition("/")[0]

    def move(self, name: str, target: str) -> bool:
        """False if the file is gone."""
        with self._at(name, "move") as (system, path):
            try:
                if self.local:
                    (self.local / target).parent.mkdir(exist_ok=True)
                    Path(path).replace(self.local / target)
                else:
                    systems.move(system, path, self._locate(target)[1])
            except FileNotFoundError:
                return False
            return True

    def details(self, folder: str, deep: bool = False) -> dict[str, tuple[int, float]]:
        """Each file's size and time of writing, by its name in the store. Drafts are included."""
        with self._at(folder, "list") as (system, path):
            try:
                found = system.find(path, maxdepth=None if deep else 1, detail=True)
            except FileNotFoundError:
                return {}
            return {
                folder + name[len(path) :]: (info["size"], systems.written_at(system, info))
                for name, info in sorted(found.items())
            }

    def read_json(self, name: str) -> Any:
        raw = self.read(name)
        with self._at(name, "read"):
            return json.loads(raw)

    def write_json(self, name: str, record: Any) -> None:
        self.write(name, to_json(record))

    def read_table(self, name: str, columns: Sequence[str] | None = None) -> pa.Table:
        raw = self.read(name)
        try:
            if name.endswith(SCRATCH):
                return feather.read_table(pa.BufferReader(raw), columns)
            return pq.ParquetFile(pa.BufferReader(raw), page_checksum_verification=True).read(columns)
        except (pa.ArrowException, OSError) as error:
            raise StoreError(f"{self}/{name} is damaged: {describe(error)}") from None

    def read_groups(self, name: str, groups: Sequence[int]) -> pa.Table:
        """These row groups of a Parquet file, and nothing else of it."""
        with self._at(name, "read") as (system, path), system.open(path, "rb") as file:
            try:
                return pq.ParquetFile(file, page_checksum_verification=True).read_row_groups(groups, use_threads=False)
            except (pa.ArrowException, OSError) as error:
                raise ValueError(f"it is damaged: {describe(error)}") from None

    def write_table(self, name: str, table: pa.Table, group_rows: int | None = None) -> None:
        buffer = pa.BufferOutputStream()
        if name.endswith(SCRATCH):
            feather.write_feather(table, buffer, compression="lz4", chunksize=len(table) or None)
        else:  # forecasts seldom repeat, and finding that out is most of the time that writing them takes
            repeating = [one.name for one in table.schema if not pa.types.is_nested(one.type)]
            pq.write_table(
                table, buffer, group_rows, compression="zstd", use_dictionary=repeating, write_page_checksum=True
            )
        self.write(name, memoryview(buffer.getvalue()))

    def list(self, folder: str) -> list[str]:
        """The finished files directly in a folder, sorted."""
        if self.local:  # without asking for each file's details
            with self._at(folder, "list"), suppress(FileNotFoundError), os.scandir(self.local / folder) as entries:
                return sorted(f"{folder}/{one.name}" for one in entries if one.is_file() and one.name[0] != ".")
            return []
        return [name for name in self.details(folder) if not name.rpartition("/")[2].startswith(".")]


def _put_local(path: Path, content: bytes | memoryview, exclusive: bool, durable: bool) -> bool:
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with _open_new(draft) as file:
            file.write(content)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        if exclusive:
            _link(draft, path)
        else:
            draft.replace(path)
    except FileExistsError:
        if not exclusive:
            raise
        return False
    finally:
        draft.unlink(missing_ok=True)
    if durable and os.name == "posix":
        with suppress(FileNotFoundError):  # pruned already
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    return True


def _link(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)
    except OSError as error:
        if error.errno in (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS):
            raise ValueError("this file system has no hard links, so it cannot create a file atomically") from None
        raise


def natural(name: str) -> list[int | str]:
    """A sort key that compares numbers as numbers."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def _open_new(path: Path) -> BinaryIO:
    """`sweep` may take its folder away while that is still empty."""
    for _ in range(3):
        with suppress(FileNotFoundError):
            path.parent.mkdir(parents=True, exist_ok=True)
            return path.open("wb")
    return path.open("wb")
