"""`forecast`: the pipeline on a frame, in this process."""

import tempfile
from pathlib import Path
from typing import Any, TypeVar

import narwhals
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flowrec.errors import InputError, some
from flowrec.frames import eager, is_frame
from flowrec.tasks import pipeline
from flowrec.tasks.config.loading import config_of
from flowrec.tasks.export.frame import export
from flowrec.tasks.run.executor import Executor

Frame = TypeVar("Frame")
LASTING = ("store", "services", "schedule", "deliver", "notify", "keep")  # keys that only a project has use for


def forecast(frame: Frame, *, as_of: Any = None, **config: Any) -> Frame:
    """Forecasts the history in a pandas, polars or Arrow frame, and returns the export in the same kind.

    It starts no server and leaves no file. Progress and warnings go to the logger `flowrec`.

    Args:
        frame: the history, laid out in any way that a history file may be.
        as_of: the last time that the forecast may see; by default the history's last.
        config: the config's keys. Where one names a file, it may be a frame, or a path from the working folder.
    """
    if not is_frame(frame):
        raise InputError(f"the history must be a pandas, polars or Arrow frame, not {type(frame).__name__}")
    if refused := [key for key in LASTING if key in config]:
        raise InputError(f"`forecast` keeps nothing, so it takes no {some(refused)}; use a config file and `Project`")
    history = config.get("history") or {}
    if not isinstance(history, dict) or {"file", "query"} & set(history):
        raise InputError("the frame is the history, so `history` takes only options, as in {'time': 'day'}")
    with tempfile.TemporaryDirectory(prefix="flowrec-") as name:
        folder, held = Path(name), dict[str, Path]()
        keys = _plain(config | {"history": history | {"file": frame}}, "", folder, held)
        settings = config_of(keys | {"store": str(folder / "store")}, Path.cwd()).holding(held)
        pipeline.nightly(settings, Executor(), None if as_of is None else str(as_of), tracking=False)
        return _like(frame, export(settings))


def _plain(value: Any, key: str, folder: Path, held: dict[str, Path]) -> Any:
    """As YAML would give it. A frame goes to the folder, and its name takes its place."""
    if isinstance(value, dict | pd.Series):
        return {name: _plain(one, f"{key}.{name}", folder, held) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(one, f"{key} {k + 1}", folder, held) for k, one in enumerate(value)]
    if is_frame(value):
        name = (
            "the frame" if key == ".history.file" else f"the frame of {key[1:].removesuffix('.file').replace('/', '_')}"
        )
        pq.write_table(_as_table(value), held.setdefault(name, folder / name))
        return name
    return str(value) if isinstance(value, Path) else value.tolist() if hasattr(value, "tolist") else value


def _as_table(frame: Any) -> pa.Table:
    if not isinstance(frame, pd.DataFrame):
        return eager(frame).to_arrow()
    if frame.columns.nlevels > 1:
        raise InputError("the frame has several rows of column names; `stack` it, so that each row names its series")
    numbering = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    parts = [] if numbering else [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    parts = [one for one in parts if one.name not in frame.columns] + [one for _, one in frame.items()]
    return pa.table([_column(one) for one in parts], ["" if one.name is None else str(one.name) for one in parts])


def _column(values: Any) -> pa.Array:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    if isinstance(getattr(values.dtype, "categories", values).dtype, pd.IntervalDtype):
        values = values.astype(str)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers among text, as a spreadsheet gives them
        return pa.array([None if pd.isna(one) else str(one) for one in values], pa.string())


def _like(given: Any, found: pd.DataFrame) -> Any:
    if isinstance(given, pd.DataFrame):
        return found
    source = narwhals.from_native(given)
    lazy = isinstance(source, narwhals.LazyFrame)
    backend = source.head(0).collect().implementation if lazy else source.implementation
    result = narwhals.from_arrow(pa.Table.from_pandas(found, preserve_index=False), backend=backend)
    return (result.lazy() if lazy else result).to_native()
