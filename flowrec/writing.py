"""Frames to CSV or Parquet, in a form that spreadsheets and our own readers both take unchanged."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from flowrec.errors import InputError

FORMULA = re.compile(r"'*[=+\-@]")


def _guard(text: object) -> object:
    return f"'{text}" if isinstance(text, str) and FORMULA.match(text) else text


def write_frame(frame: pd.DataFrame, path: Path | None) -> None:
    """To standard output without a path."""
    parquet = path is not None and path.suffix.lower() in (".parquet", ".pq")
    if path is not None and path.suffix.lower() in (".xlsx", ".xls", ".json"):
        raise InputError(f"cannot write {path}: this goes to CSV or Parquet, so end the name in .csv or .parquet")
    if not parquet:
        frame = frame.rename(columns=_guard)
        for name in frame.select_dtypes(["object", "category"]):
            frame[name] = frame[name].astype("category").map(_guard, na_action="ignore")
    if path is None:
        frame.to_csv(sys.stdout.buffer, index=False, lineterminator="\n")
        return
    with replacing(path) as draft:
        frame.to_parquet(draft, index=False) if parquet else frame.to_csv(draft, index=False, lineterminator="\n")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Where to write, so that the file appears whole or not at all."""
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder, or its folder does not exist")
    if path.exists() and not path.is_file():
        yield path
        return
    draft = path.resolve().with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)


def require_other_than(target: Path, inputs: Iterable[Path]) -> None:
    for path in inputs:
        if path.exists() and (
            path.resolve() in target.resolve().parents or (target.exists() and target.samefile(path))
        ):
            raise InputError(f"cannot write {target}: that is, or lies in, the input {path.name}; choose another name")
