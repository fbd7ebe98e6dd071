"""The files that a config names."""

import glob
import re
from pathlib import Path

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.table import parts_of
from flowrec.tasks.store.files import natural


def matching(config: Config, pattern: str) -> list[str]:
    """In the order in which they overrule each other."""
    if config.file(pattern).is_dir():
        return sorted((f"{pattern.rstrip('/')}/{name}" for name in parts_of(config.file(pattern))), key=natural)
    if config.file(pattern).exists() or not glob.has_magic(pattern):
        return [pattern]
    names = glob.glob(str(Path(pattern).expanduser()), root_dir=config.file("."), recursive=True)  # noqa: PTH207
    names = [name for name in names if config.file(name).is_file() and _is_wanted(name, pattern)]
    if not names:
        raise InputError(f"no file matches {config.file(pattern)}")
    return sorted(names, key=natural)


def _is_wanted(name: str, pattern: str) -> bool:
    """Not a lock, nor what a job leaves beside its parts. Someone's own `_backlog.csv` is data."""
    unfinished = any(part in ("_temporary", "_delta_log") and part not in pattern for part in Path(name).parts)
    return not unfinished and not re.match(
        r"~\$|_(SUCCESS|metadata|common_metadata|(started|committed)_\d+)$", Path(name).name
    )
