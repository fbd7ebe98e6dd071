"""Writes a file on a local or mounted disk, so that it appears whole or not at all."""

import errno
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

DRAFT = ".draft"  # ends the name of a file that is still being written
OPEN_ATTEMPTS = 3
NO_HARD_LINK_CODES = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)


def write_atomically(path: Path, content: bytes | memoryview, exclusive: bool, durable: bool) -> bool:
    """Writes a hidden draft beside `path`, and then gives it that name.

    An `exclusive` write leaves an existing file alone, and then returns False. A `durable` write waits until the file
    and its name are on the disk.
    """
    draft = path.with_name(f".{uuid.uuid4().hex}{DRAFT}")
    try:
        with _open_with_folder(draft) as file:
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
        _sync_folder(path.parent)
    return True


def _open_with_folder(path: Path) -> BinaryIO:
    """Makes the file's folder and opens the file. It tries again, as `prune` may remove a folder while it is empty."""
    for _ in range(OPEN_ATTEMPTS):
        with suppress(FileNotFoundError):
            path.parent.mkdir(parents=True, exist_ok=True)
            return path.open("wb")
    return path.open("wb")


def _link(draft: Path, path: Path) -> None:
    """Gives the draft its name by a hard link, which unlike a rename fails if the name is taken."""
    try:
        os.link(draft, path)
    except OSError as error:
        if error.errno in NO_HARD_LINK_CODES:
            raise ValueError("this file system has no hard links, so it cannot create a file atomically") from None
        raise


def _sync_folder(folder: Path) -> None:
    with suppress(FileNotFoundError):  # it has been pruned already
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
