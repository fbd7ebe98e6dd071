"""Finds the files that a name, a folder or a glob pattern in the config stands for."""

import glob
import re
from pathlib import Path

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.folders import parts_of
from flowrec.tasks.store.files import natural_sort_key

# Spark and Delta keep unfinished parts and their logs in these folders.
JOB_FOLDERS = ("_temporary", "_delta_log")
# Excel's lock (`~$sales.xlsx`), and the markers that a job leaves beside its parts. A user's `_backlog.csv` is data.
LOCK_OR_MARKER = re.compile(r"~\$|_(SUCCESS|metadata|common_metadata|(started|committed)_\d+)$")


def matching_files(config: Config, pattern: str) -> list[str]:
    """Lists the files' names in the order in which they overrule each other: `day-10.csv` comes after `day-9.csv`.

    A plain name is returned whether or not the file exists, so that its reader reports the fault.
    """
    path = config.file(pattern)
    if path.is_dir():
        folder = pattern.rstrip("/")
        return sorted((f"{folder}/{name}" for name in parts_of(path)), key=natural_sort_key)
    if path.exists() or not glob.has_magic(pattern):
        return [pattern]
    matches = glob.glob(str(Path(pattern).expanduser()), root_dir=config.file("."), recursive=True)  # noqa: PTH207
    names = [name for name in matches if config.file(name).is_file() and _holds_data(name, pattern)]
    if not names:
        raise InputError(f"no file matches {path}")
    return sorted(names, key=natural_sort_key)


def _holds_data(name: str, pattern: str) -> bool:
    """Rules out locks, markers, and whatever lies in a job's own folder, unless the pattern names that folder."""
    path = Path(name)
    in_job_folder = any(folder in path.parts and folder not in pattern for folder in JOB_FOLDERS)
    return not in_job_folder and not LOCK_OR_MARKER.match(path.name)
