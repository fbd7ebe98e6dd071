"""`forecast`: the pipeline on a frame, in this process.

The pipeline reads files. So each frame that is passed in is written to a temporary folder, which also holds the store.
"""

import tempfile
from pathlib import Path
from typing import Any, TypeVar

import narwhals
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flowrec.errors import InputError, quote_some
from flowrec.frames import eager, is_frame
from flowrec.tasks import pipeline
from flowrec.tasks.config.loading import config_of
from flowrec.tasks.export.frame import export
from flowrec.tasks.run.executor import Executor

Frame = TypeVar("Frame")

PROJECT_ONLY_KEYS = ("store", "services", "schedule", "deliver", "notify", "keep")


def forecast(frame: Frame, *, as_of: Any = None, **config: Any) -> Frame:
    """Forecasts the history in a pandas, polars or Arrow frame, and returns a frame of the same kind.

    The result has a row for each series and step, with the columns of `flowrec export`: `unique_id`, `level`, `ds`,
    `model`, `reconciler`, `forecast`, and the ends of any intervals, such as `lo-80` and `hi-80`.
    It starts no server and leaves no file. Progress and warnings go to the logger `flowrec`.

    Args:
        frame: the history, laid out in any way that a history file may be.
        as_of: the last time that the forecast may see; by default the history's last.
        config: the config's keys. Where one names a file, it may be a frame, or a path from the working folder.
    """
    keys = _with_history(config, frame)
    with tempfile.TemporaryDirectory(prefix="flowrec-") as folder:
        frame_files = _FrameFiles(Path(folder))
        plain_keys = frame_files.to_plain(keys)
        plain_keys["store"] = str(Path(folder) / "store")
        run_config = config_of(plain_keys, Path.cwd()).with_substitutes(frame_files.paths)
        # This is one ordinary run, in this process.
        pipeline.nightly(run_config, Executor(), None if as_of is None else str(as_of), tracking=False)
        return _in_kind_of(frame, export(run_config))


def _with_history(keys: dict[str, Any], frame: Any) -> dict[str, Any]:
    """Checks the arguments of `forecast`, and returns the config's keys with the frame as `history.file`."""
    if not is_frame(frame):
        raise InputError(f"the history must be a pandas, polars or Arrow frame, not {type(frame).__name__}")
    refused = [key for key in PROJECT_ONLY_KEYS if key in keys]
    if refused:
        raise InputError(
            f"`forecast` keeps nothing, so it takes no {quote_some(refused)}; use a config file and `Project`"
        )
    history = keys.get("history") or {}
    if not isinstance(history, dict) or "file" in history or "query" in history:
        raise InputError("the frame is the history, so `history` takes only options, as in {'time': 'day'}")
    return {**keys, "history": {**history, "file": frame}}


class _FrameFiles:
    """Writes the frames among a config's values to a folder. `paths` has each file by the name that stands for it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.paths: dict[str, Path] = {}

    def to_plain(self, value: Any, key: str = "") -> Any:
        """Returns the value as YAML would give it, with a name in place of each frame.

        `key` is the value's place in the config, such as `.network.paths`.
        """
        if isinstance(value, dict | pd.Series):
            return {name: self.to_plain(member, f"{key}.{name}") for name, member in value.items()}
        if isinstance(value, list | tuple):
            return [self.to_plain(member, f"{key} {position}") for position, member in enumerate(value, start=1)]
        if is_frame(value):
            return self._write(value, key)
        if isinstance(value, Path):
            return str(value)
        if hasattr(value, "tolist"):  # NumPy's arrays and scalars
            return value.tolist()
        return value

    def _write(self, frame: Any, key: str) -> str:
        """Writes the frame, and returns its name. Messages quote that where they would quote a file's."""
        if key == ".history.file":
            name = "the frame"
        else:
            place = key.removeprefix(".").removesuffix(".file").replace("/", "_")
            name = f"the frame of {place}"
        self.paths[name] = self.folder / name
        pq.write_table(_to_arrow_table(frame), self.paths[name])
        return name


def _to_arrow_table(frame: Any) -> pa.Table:
    if not isinstance(frame, pd.DataFrame):
        return eager(frame).to_arrow()
    if frame.columns.nlevels > 1:
        raise InputError("the frame has several rows of column names; `stack` it, so that each row names its series")
    columns = [*_index_columns(frame), *(column for _, column in frame.items())]
    names = ["" if column.name is None else str(column.name) for column in columns]
    return pa.table([_to_arrow_array(column) for column in columns], names)


def _index_columns(frame: pd.DataFrame) -> list[pd.Index]:
    """Lists the levels of the index that hold data which the columns lack."""
    index = frame.index
    is_row_counter = index.names == [None] and index.dtype.kind in "iu"
    if is_row_counter:
        return []
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return [level for level in levels if level.name not in frame.columns]


def _to_arrow_array(values: pd.Series | pd.Index) -> pa.Array:
    """Converts a column. Periods become the times at which they start, and intervals become text."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    value_type = values.dtype
    if isinstance(value_type, pd.CategoricalDtype):
        value_type = value_type.categories.dtype
    if isinstance(value_type, pd.IntervalDtype):
        values = values.astype(str)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers among text, as a spreadsheet gives them
        return pa.array([None if pd.isna(cell) else str(cell) for cell in values], pa.string())


def _in_kind_of(history: Any, exported: pd.DataFrame) -> Any:
    """Converts the export to the library of the history's frame, and makes it lazy if that is."""
    if isinstance(history, pd.DataFrame):
        return exported
    table = pa.Table.from_pandas(exported, preserve_index=False)
    wrapped = narwhals.from_native(history)
    if isinstance(wrapped, narwhals.LazyFrame):
        backend = wrapped.head(0).collect().implementation
        return narwhals.from_arrow(table, backend=backend).lazy().to_native()
    return narwhals.from_arrow(table, backend=wrapped.implementation).to_native()
