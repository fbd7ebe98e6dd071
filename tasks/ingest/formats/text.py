"""Decodes a file's bytes to UTF-8, and holds the options by which a user settles how a file is read."""

import codecs
import re
from dataclasses import dataclass
from typing import NamedTuple

from flowrec.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
SAMPLE_BYTES = 4096  # in which UTF-16 without a mark is looked for
DOS_END_OF_FILE = b"\x1a"

# A byte beyond ASCII with the letters around it, such as b"Z\xfcrich".
NON_ASCII_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*")
# Text in another code page, or partly in UTF-8, gives itself away when it is read as Western European (cp1252).
GARBLED = re.compile(
    r"""
      [À-ÿŠšŽžŒœŸ]{4}                                # four accented letters in a row: "Ìîñêâà" for Москва
    | [ÂÃ][^\x00-\x7fÀ-ÿ] | â€                       # the bytes of one character in UTF-8: "ZÃ¼rich"
    | [a-z][À-ÖØ-ÞŠŽŸŒ](?![A-Z])                     # an accented capital after a small letter: "MontrŽal"
    | [¤¦¨¬¯¶¸ƒ†‡ˆ‰˜]                                # signs that tables hardly ever hold
    | [A-Za-z][¡-¬°-³µ¹¼-¿‚„“”‘‹›•…™][a-z]           # a sign inside a word: "K”ln" for Köln
    | [A-Za-z][£¥¹¼-¿] | [£¥³¹¼-¾][a-zÀ-ÿ]           # a sign where cp1250 has a letter: "£ódŸ" for Łódź
    | [À-ÿ][‚„¡-¬¯-³µ-¹¼-¿]                          # a sign after an accented letter
    | [A-Z][À-ÖØ-ÞŠŽŸŒ][a-z]                         # an accented capital as a word's second letter: "ZŸrich"
    | [‘-„‹›•…][ŒœŠšŽžŸ]                             # punctuation before a rare letter
    | Ÿ                                              # a letter that hardly any Western word has
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file cannot say about itself. The fields are the keys of the config's section `read`."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    prefix: str = "read."  # how the user spells these options: "read." in a config, "--" on the command line
    fiscal_offset: int | None = None

    def key(self, name: str) -> str:
        """Spells an option for a message, in backticks: `read.fiscal_offset` or `--fiscal-offset`."""
        if self.prefix == "--":
            name = name.replace("_", "-")
        return f"`{self.prefix}{name}`"


class Decoded(NamedTuple):
    text: bytes  # in UTF-8, without a byte-order mark
    encoding: str  # that the file had
    warnings: list[str]


def decode(raw: bytes, name: str, options: ReadOptions) -> Decoded:
    """Converts a file to UTF-8. Where nothing tells its encoding and cp1252 reads plausibly, takes that and warns."""
    key = options.key("encoding")
    remedy = f"set {key} to the file's code page, such as cp1252, cp1250 or cp1251"
    try:
        return to_utf8(raw, name, options.encoding, remedy)
    except InputError:
        if options.encoding or b"\0" in raw or raw.startswith(tuple(BYTE_ORDER_MARKS)):
            raise
        example = _plausible_cp1252_word(raw)
        if not example:
            raise
    warning = f"it is not Unicode, and is read as cp1252, which gives {example!r}; set {key} to confirm or correct that"
    return to_utf8(raw, name, "cp1252", remedy)._replace(warnings=[warning])


def to_utf8(raw: bytes, name: str, encoding: str | None, remedy: str) -> Decoded:
    """Converts a file to UTF-8 without assuming a code page. `remedy` ends the message if that fails.

    `encoding` is the last resort: a byte-order mark, evident UTF-16 and valid UTF-8 all overrule it.
    """
    for codec in _encodings_to_try(raw, encoding):
        try:
            text = _transcode(raw, codec)
        except LookupError:
            raise InputError(f"{name}: {codec!r} is not an encoding; {remedy}") from None
        except UnicodeDecodeError as error:
            row = _row_of_byte(raw, error.start, codec)
            failure = f"{name}, row {row}: the byte 0x{raw[error.start]:02x} is not {codec} text; {remedy}"
            continue
        if DOS_END_OF_FILE in text[-4:]:  # a line end may follow it
            text = text.rstrip(DOS_END_OF_FILE + b"\r\n") + b"\n"
        if b"\0" in text:
            raise InputError(f"{name} is not a text file: it holds NUL bytes")
        return Decoded(text, codec, [])
    raise InputError(failure)


def _encodings_to_try(raw: bytes, stated_encoding: str | None) -> list[str]:
    for mark, codec in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return [codec]
    # In UTF-16, one of the two bytes of each ASCII character is zero. Its place tells the byte order.
    sample = raw[:SAMPLE_BYTES]
    if sample.count(0) > len(sample) // 8:
        zeros_come_second = sample[1::2].count(0) > sample[::2].count(0)
        return ["utf-16-le" if zeros_come_second else "utf-16-be"]
    return ["utf-8", stated_encoding] if stated_encoding else ["utf-8"]


def _transcode(raw: bytes, codec: str) -> bytes:
    if codec == "utf-8" and raw.isascii():
        return raw  # spares a large file two copies
    return raw.decode(codec).lstrip("\ufeff").encode()


def _row_of_byte(raw: bytes, position: int, codec: str) -> int:
    # The dot stands in for the byte itself, so that its line counts even if it starts one.
    return len((raw[:position].decode(codec, "replace") + ".").splitlines())


def _plausible_cp1252_word(raw: bytes) -> str | None:
    """Returns the first word beyond ASCII as cp1252 reads it, or None if any such word comes out garbled."""
    distinct_words = dict.fromkeys(NON_ASCII_WORD.findall(raw))
    text = b" ".join(distinct_words).decode("cp1252", "replace")
    has_undefined_bytes = "\ufffd" in text
    if has_undefined_bytes or GARBLED.search(text):
        return None
    return text.partition(" ")[0]
