"""Bytes on disk to UTF-8: compression, byte-order marks and code pages."""

import codecs
import gzip
import io
import zlib
from dataclasses import dataclass
from pathlib import Path

from flowrec import limits
from flowrec.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file cannot say about itself. `prefix` is how the user spells these options."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    prefix: str = "read."

    def key(self, name: str) -> str:
        return f"`{self.prefix}{name}`"


def read_bytes(path: Path, most: int = limits.FILE_BYTES) -> bytes:
    try:
        limits.require_within(path.stat().st_size, most, f"bytes in {path.name}")
        return unpack(path.read_bytes(), path.name, most)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def unpack(raw: bytes, name: str, most: int = limits.FILE_BYTES) -> bytes:
    """The content, whether or not it is compressed with gzip."""
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        # Measured first, so that an oversized file is refused before it takes memory.
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
            size = stream.seek(most + 1)
        limits.require_within(size, most, f"unpacked bytes in {name}")
        return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged or incomplete gzip file: {error}") from None


def to_utf8(raw: bytes, name: str, encoding: str | None, remedy: str) -> tuple[bytes, str]:
    """The text as UTF-8, and the encoding that it had. A mark, or valid UTF-8, overrules `encoding`."""
    found = next((codec for mark, codec in MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4096]
    if found is None and head.count(0) > len(head) // 8:
        found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for codec in [found] if found else ["utf-8", *([encoding] if encoding else [])]:
        try:
            text = raw if codec == "utf-8" and raw.isascii() else raw.decode(codec).lstrip("\ufeff").encode()
        except LookupError:
            raise InputError(f"{name}: {codec!r} is not an encoding; {remedy}") from None
        except UnicodeDecodeError as error:
            line = len((raw[: error.start].decode(codec, "replace") + ".").splitlines())
            failure = f"{name}, row {line}: the byte 0x{raw[error.start]:02x} is not {codec} text; {remedy}"
            continue
        text = text.rstrip(b"\x1a")
        if b"\0" in text:
            raise InputError(f"{name} is not a text file: it holds NUL bytes")
        return text, codec
    raise InputError(failure)


def decode(raw: bytes, name: str, options: ReadOptions) -> tuple[bytes, str]:
    remedy = f"set {options.key('encoding')} to the file's code page, such as cp1252"
    return to_utf8(raw, name, options.encoding, remedy)
