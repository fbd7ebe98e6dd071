"""Writes frames to CSV or Parquet, in a form that spreadsheets and our own readers both take unchanged."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from flowrec.errors import InputError

PARQUET_SUFFIXES = (".parquet", ".pq")
MISLEADING_SUFFIXES = (".xlsx", ".xls", ".json")  # a CSV file under such a name would be taken for something else

# A spreadsheet would run text that begins like this as a formula. Text that has apostrophes in front matches too, so
# that our reader can always take one off again.
FORMULA = re.compile(r"'*[=+\-@]")


def write_frame(frame: pd.DataFrame, path: Path | None) -> None:
    """Writes Parquet if the name ends so, and else CSV. Without a path, it writes CSV to standard output."""
    if path is None:
        _with_formulas_escaped(frame).to_csv(sys.stdout.buffer, index=False, lineterminator="\n")
        return
    suffix = path.suffix.lower()
    if suffix in MISLEADING_SUFFIXES:
        raise InputError(f"cannot write {path}: this goes to CSV or Parquet, so end the name in .csv or .parquet")
    with replacing(path) as draft:
        if suffix in PARQUET_SUFFIXES:
            frame.to_parquet(draft, index=False)
        else:
            _with_formulas_escaped(frame).to_csv(draft, index=False, lineterminator="\n")


def _with_formulas_escaped(frame: pd.DataFrame) -> pd.DataFrame:
    """Returns a copy with an apostrophe before each heading and cell that looks like a formula."""
    escaped = frame.rename(columns=_escape_formula)
    for name in escaped.select_dtypes(["object", "category"]):
        # As a category, each distinct text is looked at only once.
        escaped[name] = escaped[name].astype("category").map(_escape_formula, na_action="ignore")
    return escaped


def _escape_formula(cell: object) -> object:
    if isinstance(cell, str) and FORMULA.match(cell):
        return f"'{cell}"
    return cell


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path to write to, and then renames it, so that the file appears whole or not at all."""
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder, or its folder does not exist")
    if path.exists() and not path.is_file():  # a pipe or a device must be written to, and not replaced
        yield path
        return
    draft = path.resolve().with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)


def require_other_than(target: Path, inputs: Iterable[Path]) -> None:
    """Refuses a target that is one of the input files, or lies in one of the input folders."""
    for path in inputs:
        if not path.exists():
            continue
        lies_in_input = path.resolve() in target.resolve().parents
        if lies_in_input or (target.exists() and target.samefile(path)):
            raise InputError(f"cannot write {target}: that is, or lies in, the input {path.name}; choose another name")
