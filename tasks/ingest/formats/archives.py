"""Reads a file's content, and unpacks it if it is compressed. The size limit also holds for the unpacked bytes."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from flowrec import limits
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.folders import is_data


class Compression(NamedTuple):
    """A format that compresses a single stream of bytes."""

    name: str
    signature: bytes  # a pattern for the first bytes of such a file
    open: Callable[[bytes], io.BufferedIOBase]


COMPRESSIONS = (
    Compression("gzip", rb"\x1f\x8b", lambda raw: gzip.GzipFile(fileobj=io.BytesIO(raw))),
    # Text could start with "BZh1" too, so the mark of the first block, or of the stream's end, must follow.
    Compression("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P)", lambda raw: bz2.BZ2File(io.BytesIO(raw))),
    Compression("xz", rb"\xfd7zXZ\x00", lambda raw: lzma.LZMAFile(io.BytesIO(raw))),  # noqa: SIM115
    Compression("zstd", rb"\x28\xb5\x2f\xfd", lambda raw: pa.CompressedInputStream(pa.BufferReader(raw), "zstd")),
)
ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")  # the second starts an empty archive
TAR_SIGNATURES = (b"ustar\0", b"ustar ")
TAR_SIGNATURE_POSITION = slice(257, 263)
WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}  # a zip file with any of these is a workbook
DOCUMENTATION = re.compile(r"(?i)readme|licen[cs]e|\.(md|pdf)$")  # README.txt, LICENSE, notes.pdf
DAMAGE_ERRORS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)

MAX_LAYERS = 3  # of archives within archives; a .tar.gz has two
BLOCK_BYTES = 2**24
MAX_ONE_PASS_BYTES = 2**28  # a longer stream is measured first, and unpacked again if it is within the limit


def require_small(path: Path, max_bytes: int | None = None) -> None:
    """Refuses a file that is larger than `max_bytes`, or by default than the limit for any file."""
    limits.require_within(path.stat().st_size, max_bytes or limits.FILE_BYTES, f"bytes in {path.name}")


def read_bytes(path: Path, max_bytes: int | None = None) -> bytes:
    """Returns the file's unpacked content."""
    try:
        require_small(path, max_bytes)
        return unpack(path.read_bytes(), path.name, max_bytes)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def unpack(raw: bytes, name: str, max_bytes: int | None = None) -> bytes:
    """Takes off the layers of compression and archiving. Other content, a workbook included, is returned as it is."""
    for _ in range(MAX_LAYERS):
        inner = _unpack_layer(raw, name, max_bytes or limits.FILE_BYTES)
        if inner is None:
            break
        raw = inner
    return raw


def _unpack_layer(raw: bytes, name: str, max_bytes: int) -> bytes | None:
    """Returns what the outermost layer holds, or None if the content is no archive or is a workbook."""
    compression = next((candidate for candidate in COMPRESSIONS if re.match(candidate.signature, raw)), None)
    try:
        if compression:
            return _decompress(raw, compression, name, max_bytes)
        if raw.startswith(ZIP_SIGNATURES):
            return _unzip(raw, name, max_bytes)
        if raw[TAR_SIGNATURE_POSITION] in TAR_SIGNATURES:
            return _untar(raw, name, max_bytes)
    except DAMAGE_ERRORS as error:
        kind = compression.name if compression else "zip, tar or xlsx"
        raise InputError(f"{name} is a damaged or incomplete {kind} file: {error}") from None
    return None


def _decompress(raw: bytes, compression: Compression, name: str, max_bytes: int) -> bytes:
    """Counts the bytes while it unpacks them, so that an oversized stream is refused before it fills the memory."""
    size = 0
    blocks = []
    with compression.open(raw) as stream:
        for block in iter(lambda: stream.read(BLOCK_BYTES), b""):
            size += len(block)
            limits.require_within(size, max_bytes, f"unpacked bytes in {name}")
            if size <= MAX_ONE_PASS_BYTES:
                blocks.append(block)
            else:
                blocks.clear()
    if size <= MAX_ONE_PASS_BYTES:
        return b"".join(blocks)
    with compression.open(raw) as stream:
        return bytes(stream.read())


def _unzip(raw: bytes, name: str, max_bytes: int) -> bytes | None:
    """Returns the archive's one data file, or None for a workbook, whose size is checked all the same."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
        limits.require_within(sum(member.file_size for member in members), max_bytes, f"unpacked bytes in {name}")
        if WORKBOOK_MEMBERS.intersection(archive.namelist()):
            return None
        file_names = [member.filename for member in members if not member.is_dir()]
        data_file = archive.getinfo(_single_data_file(file_names, name))
        with archive.open(data_file) as stream:
            return stream.read(data_file.file_size)


def _untar(raw: bytes, name: str, max_bytes: int) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(raw), mode="r:") as archive:
        file_names = [member.name for member in archive if member.isfile()]
        data_file = archive.getmember(_single_data_file(file_names, name))
        limits.require_within(data_file.size, max_bytes, f"unpacked bytes in {name}")
        stream = archive.extractfile(data_file)
        return stream.read() if stream else b""


def _single_data_file(file_names: list[str], archive_name: str) -> str:
    """Picks the one file to read from an archive. Documentation counts only where there is nothing else."""
    candidates = [name for name in file_names if is_data(name)]
    candidates = [name for name in candidates if not DOCUMENTATION.search(name)] or candidates
    if not candidates:
        raise InputError(f"{archive_name} holds no file")
    if len(candidates) > 1:
        raise InputError(
            f"{archive_name} holds {quote_some(candidates)}; unpack it, and name the file or folder to read"
        )
    return candidates[0]
