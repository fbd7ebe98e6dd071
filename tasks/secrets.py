"""Keeps passwords and keys in URLs out of everything that is shown or stored."""

import json
import re
from typing import Any
from urllib.parse import unquote

HIDDEN = "***"
CREDENTIALS = re.compile(r"(?<=://)[^\s\"']*(?=@)")
PARAMETER = re.compile(r"(?i)([?&;][\w.-]*(?:pass|pwd|secret|token|key|sig|credential|auth)[\w.-]*=)([^&\s\"']+)")

_known: set[str] = set()


def remember(*texts: str) -> None:
    """Notes the secrets in these texts' URLs, because a library may quote one without the rest of its URL."""
    for text in texts:
        found = [login.partition(":")[2] for login in CREDENTIALS.findall(text)]
        found += [value for _, value in PARAMETER.findall(text)]
        _known.update(form for secret in found for form in (secret, unquote(secret)) if len(form) >= 8)


def remember_value(secret: str) -> None:
    """One of a few letters would hide parts of ordinary words, and no driver quotes a password by itself."""
    _known.update([secret] * (len(secret) >= 8))


def remember_whole(*urls: str) -> None:
    """A webhook's path is its password."""
    _known.update(form for url in urls for form in (url, "/".join(url.split("/")[3:])) if len(form) >= 12)


def redact(text: str, known: bool = True) -> str:
    for secret in sorted(_known, key=len, reverse=True) if known else ():
        text = text.replace(secret, HIDDEN)
    return PARAMETER.sub(rf"\1{HIDDEN}", CREDENTIALS.sub(HIDDEN, text))


def redact_record(record: Any) -> Any:
    return json.loads(redact(json.dumps(record), known=False))


def describe(error: BaseException) -> str:
    """An unforeseen error in one line."""
    return redact(f"{type(error).__name__}: {' '.join(str(error).split())}")[:400]
