"""Keeps the passwords and keys in URLs out of everything that is shown or stored.

A secret inside a URL is recognised by its place there. A library may also quote one without the rest of its URL, so
the secrets that this process has seen are remembered, and hidden wherever they appear.
"""

import json
import re
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote

HIDDEN = "***"
# This matches `user:password` in `scheme://user:password@host`.
LOGIN = re.compile(r"(?<=://)[^\s\"']*(?=@)")
# This matches a parameter such as `?token=abc`. The first group is `?token=`, and the second is the value.
SECRET_PARAMETER = re.compile(
    r"(?i)([?&;][\w.-]*(?:pass|pwd|secret|token|key|sig|credential|auth)[\w.-]*=)([^&\s\"']+)"
)

# A shorter secret is not remembered, because hiding it everywhere would hide parts of ordinary words.
MIN_SECRET_LENGTH = 8
MIN_WEBHOOK_LENGTH = 12
MAX_DESCRIPTION_LENGTH = 400

_remembered: set[str] = set()


def remember(*texts: str) -> None:
    """Remembers the secrets of the URLs in these texts, both as written and with their %-escapes decoded."""
    for text in texts:
        passwords = [login.partition(":")[2] for login in LOGIN.findall(text)]
        parameter_values = [value for _, value in SECRET_PARAMETER.findall(text)]
        for secret in passwords + parameter_values:
            _remember_long([secret, unquote(secret)], MIN_SECRET_LENGTH)


def remember_password(password: str) -> None:
    """Remembers a password that was given apart from its URL.

    A short one is left out, which is safe because no database driver quotes a password by itself.
    """
    _remember_long([password], MIN_SECRET_LENGTH)


def remember_webhooks(*urls: str) -> None:
    """Remembers each webhook's URL, and its path alone, because the path is its password."""
    for url in urls:
        after_host = url.split("/")[3:]
        _remember_long([url, "/".join(after_host)], MIN_WEBHOOK_LENGTH)


def _remember_long(secrets: Iterable[str], min_length: int) -> None:
    _remembered.update(secret for secret in secrets if len(secret) >= min_length)


def redact(text: str) -> str:
    """Hides the remembered secrets, and the logins and secret parameters of any URL."""
    longest_first = sorted(_remembered, key=len, reverse=True)  # one secret may contain another
    for secret in longest_first:
        text = text.replace(secret, HIDDEN)
    return _redact_urls(text)


def redact_record(record: Any) -> Any:
    """Returns a copy of a JSON value in which the secrets of URLs are hidden.

    Remembered secrets play no part, so the copy is the same in every process.
    """
    return json.loads(_redact_urls(json.dumps(record)))


def _redact_urls(text: str) -> str:
    without_logins = LOGIN.sub(HIDDEN, text)
    return SECRET_PARAMETER.sub(rf"\1{HIDDEN}", without_logins)


def describe_error(error: BaseException) -> str:
    """Describes an unforeseen error in one line, with its secrets hidden."""
    message = " ".join(str(error).split())
    return redact(f"{type(error).__name__}: {message}")[:MAX_DESCRIPTION_LENGTH]
