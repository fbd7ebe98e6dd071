"""Bytes on disk to UTF-8: byte-order marks and code pages."""

import codecs
import re
from dataclasses import dataclass

from flowrec.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

# Text in another code page, or partly in UTF-8, gives itself away when it is read as Western European.
UNLIKELY = re.compile(
    r"[À-ÿŠšŽžŒœŸ]{4}|[ÂÃ][^\x00-\x7fÀ-ÿ]|â€|[a-z][À-ÖØ-ÞŠŽŸŒ](?![A-Z])|[¤¦¨¬¯¶¸ƒ†‡ˆ‰˜]"
    r"|[A-Za-z][¡-¬°-³µ¹¼-¿‚„“”‘‹›•…™][a-z]|[A-Za-z][£¥¹¼-¿]|[£¥³¹¼-¾][a-zÀ-ÿ]|[À-ÿ][‚„¡-¬¯-³µ-¹¼-¿]"
    r"|[A-Z][À-ÖØ-ÞŠŽŸŒ][a-z]|[‘-„‹›•…][ŒœŠšŽžŸ]|Ÿ"
)


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file cannot say about itself. `prefix` is how the user spells these options."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    prefix: str = "read."
    fiscal_offset: int | None = None

    def key(self, name: str) -> str:
        return f"`{self.prefix}{name.replace('_', '-') if self.prefix == '--' else name}`"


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
        text = text.rstrip(b"\x1a\r\n") + b"\n" if b"\x1a" in text[-4:] else text
        if b"\0" in text:
            raise InputError(f"{name} is not a text file: it holds NUL bytes")
        return text, codec
    raise InputError(failure)


def decode(raw: bytes, name: str, options: ReadOptions) -> tuple[bytes, str, list[str]]:
    """Also warns, if cp1252 had to be assumed."""
    key = options.key("encoding")
    remedy = f"set {key} to the file's code page, such as cp1252, cp1250 or cp1251"
    try:
        return *to_utf8(raw, name, options.encoding, remedy), []
    except InputError:
        if options.encoding or b"\0" in raw or raw.startswith(tuple(MARKS)) or not (word := _western(raw)):
            raise
    warning = f"it is not Unicode, and is read as cp1252, which gives {word!r}; set {key} to confirm or correct that"
    return *to_utf8(raw, name, "cp1252", remedy), [warning]


def _western(raw: bytes) -> str | None:
    """A word that is not ASCII, if they are all plausible in cp1252."""
    words = dict.fromkeys(re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*", raw))
    text = b" ".join(words).decode("cp1252", "replace")
    return None if "\ufffd" in text or UNLIKELY.search(text) else text.partition(" ")[0]
