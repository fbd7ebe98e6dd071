"""A file's content, whether or not it is compressed. The size limit holds for what is unpacked, too."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from flowrec import limits
from flowrec.errors import InputError, some

STREAMS: dict[str, tuple[bytes, Callable[[bytes], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda raw: gzip.GzipFile(fileobj=io.BytesIO(raw))),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", lambda raw: bz2.BZ2File(io.BytesIO(raw))),
    "xz": (rb"\xfd7zXZ\x00", lambda raw: lzma.LZMAFile(io.BytesIO(raw))),  # noqa: SIM115
    "zstd": (rb"\x28\xb5\x2f\xfd", lambda raw: pa.CompressedInputStream(pa.BufferReader(raw), "zstd")),
}
FAULTS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
DEPTH = 3  # archives within archives


def require_small(path: Path, most: int | None = None) -> None:
    limits.require_within(path.stat().st_size, most or limits.FILE_BYTES, f"bytes in {path.name}")


def read_bytes(path: Path, most: int | None = None) -> bytes:
    try:
        require_small(path, most)
        return unpack(path.read_bytes(), path.name, most)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def unpack(raw: bytes, name: str, most: int | None = None) -> bytes:
    for _ in range(DEPTH):
        if (inner := _unpack(raw, name, most or limits.FILE_BYTES)) is None:
            break
        raw = inner
    return raw


def is_data(name: str) -> bool:
    """False for what tools leave beside the data: `_SUCCESS`, checksums, hidden files and locks."""
    parts = PurePosixPath(name).parts
    return not any(part.startswith(("_", ".", "~$")) for part in parts) and parts[-1] not in (
        "Thumbs.db",
        "desktop.ini",
    )


def _unpack(raw: bytes, name: str, most: int) -> bytes | None:
    """None if it is no archive, or is a workbook."""
    kind = next((kind for kind, (mark, _) in STREAMS.items() if re.match(mark, raw)), None)
    try:
        if kind:
            return _stream(lambda: STREAMS[kind][1](raw), name, most)
        if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _zip(raw, name, most)
        return _tar(raw, name, most) if raw[257:263] in (b"ustar\0", b"ustar ") else None
    except FAULTS as error:
        raise InputError(f"{name} is a damaged or incomplete {kind or 'zip, tar or xlsx'} file: {error}") from None


def _stream(opened: Callable[[], Any], name: str, most: int) -> bytes:
    """Measured first, so that an oversized file is refused before it takes memory."""
    size, kept = 0, list[bytes]()
    with opened() as stream:
        while block := stream.read(2**24):
            limits.require_within(size := size + len(block), most, f"unpacked bytes in {name}")
            kept = [*kept, block] if size <= 2**28 else []
    if size <= 2**28:
        return b"".join(kept)
    with opened() as stream:
        return bytes(stream.read())


def _zip(raw: bytes, name: str, most: int) -> bytes | None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        limits.require_within(sum(one.file_size for one in archive.infolist()), most, f"unpacked bytes in {name}")
        if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(archive.namelist()):
            return None
        member = archive.getinfo(_only([one.filename for one in archive.infolist() if not one.is_dir()], name))
        with archive.open(member) as stream:
            return stream.read(member.file_size)


def _tar(raw: bytes, name: str, most: int) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(raw), mode="r:") as archive:
        member = archive.getmember(_only([one.name for one in archive if one.isfile()], name))
        limits.require_within(member.size, most, f"unpacked bytes in {name}")
        stream = archive.extractfile(member)
        return stream.read() if stream else b""


def _only(members: list[str], name: str) -> str:
    members = [one for one in members if is_data(one)]
    members = [one for one in members if not re.search(r"(?i)readme|licen[cs]e|\.(md|pdf)$", one)] or members
    if len(members) != 1:
        held = f"{some(members)}; unpack it, and name the file or folder to read" if members else "no file"
        raise InputError(f"{name} holds {held}")
    return members[0]
