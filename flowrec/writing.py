"""Frames to CSV or Parquet, in a form that spreadsheets and our own readers both take unchanged."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from flowrec.errors import InputError

FORMULA = re.compile(r"'*[=+\-@]")


def _guard(text: object) -> object:
    return f"'{text}" if isinstance(text, str) and FORMULA.match(text) else text


def write_frame(frame: pd.DataFrame, path: Path | None) -> None:
    """To standard output without a path. A file appears whole or not at all."""
    parquet = path is not None and path.suffix.lower() in (".parquet", ".pq")
    if path is not None and path.suffix.lower() in (".xlsx", ".xls", ".json"):
        raise InputError(f"cannot write {path}: FlowRec writes CSV or Parquet, so end the name in .csv or .parquet")
    if not parquet:
        frame = frame.rename(columns=_guard)
        for name in frame.select_dtypes(["object", "category"]):
            frame[name] = frame[name].astype("category").map(_guard, na_action="ignore")
    if path is None:
        frame.to_csv(sys.stdout.buffer, index=False, lineterminator="\n")
        return
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder, or its folder does not exist")
    regular = path.is_file() or not path.exists()
    draft = path.resolve().with_name(f".{os.getpid()}.{path.name}") if regular else path
    try:
        if parquet:
            frame.to_parquet(draft, index=False)
        else:
            frame.to_csv(draft, index=False, lineterminator="\n")
        if regular:
            draft.replace(path.resolve())
    finally:
        if regular:
            draft.unlink(missing_ok=True)


def require_other_than(target: Path, inputs: Iterable[Path]) -> None:
    for path in inputs:
        if path.exists() and (
            path.resolve() in target.resolve().parents or (target.exists() and target.samefile(path))
        ):
            raise InputError(f"cannot write {target}: that is, or lies in, the input {path.name}; choose another name")
