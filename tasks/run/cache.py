"""The cache, in which every step of a run keeps what it computed.

An entry is one file in the store. It holds arrays with a row for each series, a small JSON record, or both. The same
rules hold for all entries:

- The key is a digest of the step's code and of all its inputs, so an entry is never stale and never has to be cleared.
- An entry ends with a checksum. One that is damaged is removed, and counts as missing.
- If an entry goes missing after a step has found it, reading it raises `CacheLost`, and the run starts over.
- Entries lie in folders by cutoff, and `prune` removes the folders that no kept version or running command claims.
"""

import io
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
from pyarrow import feather

from flowrec.tasks.run.code import code_digest
from flowrec.tasks.store.arrays import RECORD_KEY, arrays_of_table, read_record, table_of_arrays
from flowrec.tasks.store.files import CacheLost, Store, StoreError, digest

STEPS = "steps"  # This is the group of all entries but base forecasts, which have a group for each model.
CHECKSUM_BYTES = 4


def cache_folder(group: str, cutoff: int) -> str:
    return f"cache/{group}/{cutoff}"


@dataclass(frozen=True)
class Key:
    """The name of a step's result. Two results with the same key are equal."""

    name: str
    cutoff: int
    group: str = STEPS

    @property
    def file(self) -> str:
        return f"{cache_folder(self.group, self.cutoff)}/{self.name}"

    def part(self, part: str) -> "Key":
        """Returns the key of one of several entries that make up this result."""
        return replace(self, name=f"{self.name}-{part}")


def make_key(step: str, cutoff: int, module: str, *inputs: Any) -> Key:
    """Makes the key of what a step gives at a cutoff.

    Args:
        step: a word for the step, with which the file's name begins.
        module: the module that computes the result. The key follows its code, and all that it imports.
        inputs: whatever else the result depends on: the keys of earlier results, settings as JSON values, and arrays.
    """
    parts = [value.file if isinstance(value, Key) else value for value in inputs]
    return Key(f"{step}-{digest(code_digest(module), *parts)}", cutoff)


@dataclass(frozen=True)
class Cache:
    """The cache of one store."""

    store: Store

    def write(self, key: Key, arrays: Mapping[str, Any] | None = None, record: Mapping[str, Any] | None = None) -> None:
        """Writes an entry. The arrays must be of equal length, and may have one or two axes."""
        self.write_table(key, table_of_arrays(arrays or {}), record)

    def write_table(self, key: Key, table: pa.Table, record: Mapping[str, Any] | None = None) -> None:
        # Python's own JSON keeps NaN and infinity, so a record comes back exactly.
        text = json.dumps(record or {}, default=lambda array: array.tolist())
        content = io.BytesIO()
        table = table.replace_schema_metadata({RECORD_KEY: text})
        feather.write_feather(table, content, compression="lz4", chunksize=len(table) or None)
        content.write(_checksum(content.getbuffer()))
        self.store.write(key.file, content.getbuffer(), durable=False)

    def find(self, key: Key) -> dict[str, Any] | None:
        """Returns an entry's record, or None if the entry is missing or damaged."""
        try:
            return self.read_record(key)
        except CacheLost:
            return None

    def has(self, key: Key) -> bool:
        return self.find(key) is not None

    def keys_in(self, group: str, cutoff: int) -> list[Key]:
        files = self.store.list(cache_folder(group, cutoff))
        return [Key(file.rpartition("/")[2], cutoff, group) for file in files]

    def read(self, key: Key, columns: Sequence[str] | None = None) -> dict[str, Any]:
        """Returns an entry's arrays by name."""
        return arrays_of_table(self.read_table(key, columns))

    def read_table(self, key: Key, columns: Sequence[str] | None = None) -> pa.Table:
        return feather.read_table(self._open(key), columns)

    def read_record(self, key: Key) -> dict[str, Any]:
        return dict(read_record(pa.ipc.open_file(self._open(key))))

    def _open(self, key: Key) -> pa.BufferReader:
        try:
            content = memoryview(self.store.read(key.file))
        except StoreError as error:
            if error.missing:
                raise CacheLost(f"{self.store}/{key.file} was removed during the run; run it again") from None
            raise
        body = content[:-CHECKSUM_BYTES]
        if not body or content[-CHECKSUM_BYTES:] != _checksum(body):
            self.store.discard(key.file)
            raise CacheLost(f"{self.store}/{key.file} was damaged, and has been removed; run it again")
        return pa.BufferReader(body)


def _checksum(content: memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(CHECKSUM_BYTES, "big")
