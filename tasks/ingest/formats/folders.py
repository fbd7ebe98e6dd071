"""Folders that hold one table in several files, as Spark and Hive write them."""

import re
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from flowrec.errors import InputError

PARTITION = re.compile(r"(?P<column>\w+)=(?P<value>.*)")  # a folder such as `region=North`
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
HIDDEN_PREFIXES = ("_", ".", "~$")  # _SUCCESS, .part-0.crc, and Excel's lock ~$sales.xlsx
SYSTEM_FILES = ("Thumbs.db", "desktop.ini")


def is_data(relative_path: str) -> bool:
    """Tells a data file from what tools leave beside it: markers of success, checksums, hidden files and locks."""
    parts = PurePosixPath(relative_path).parts
    is_hidden = any(part.startswith(HIDDEN_PREFIXES) for part in parts)
    return not is_hidden and parts[-1] not in SYSTEM_FILES


def parts_of(folder: Path) -> list[str]:
    """Lists the data files in and below a folder, sorted, by their paths relative to it."""
    if _is_versioned_table(folder):
        raise InputError(f"{folder.name} is a Delta, Iceberg or Hudi table, whose files include old rows; export it")
    names = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    data_names = [name for name in names if is_data(name)]
    if not data_names:
        raise InputError(f"{folder} is a folder with no file to read")
    return data_names


def _is_versioned_table(folder: Path) -> bool:
    """Looks for the log of a Delta, Hudi or Iceberg table."""
    return (
        (folder / "_delta_log").exists()
        or (folder / ".hoodie").exists()
        or any(folder.glob("metadata/*.metadata.json"))
    )


def partitions(path: Path) -> dict[str, str]:
    """Returns the column values that the folders just above a file give to all its rows, the innermost first.

    `sales/year=2024/region=North/part-0.parquet` gives `{"region": "North", "year": "2024"}`.
    """
    values = {}
    for folder in path.parents:
        partition = PARTITION.fullmatch(folder.name)
        if not partition:
            break
        values[partition["column"]] = unquote(partition["value"]).replace(HIVE_NULL, "")
    return values
