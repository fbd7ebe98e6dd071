"""A Parquet file to a header and columns, in the types that other tools mean by theirs."""

import json
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flowrec import limits
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.grid import Grid


def from_parquet(raw: bytes, name: str) -> Grid:
    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        about = file.metadata
        limits.require_within(about.num_rows, limits.ROWS, f"rows in {name}")
        limits.require_within(about.num_rows * about.num_columns, limits.CELLS, f"cells in {name}")
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        limits.require_within(size, limits.FILE_BYTES, f"unpacked bytes in {name}")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged or incomplete Parquet file: {error}") from None
    # pandas writes a frame's index last.
    index = [c for c in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(c, str)]
    order = sorted(range(table.num_columns), key=lambda k: table.column_names[k] not in index)
    # Spark and Hive put UTC into INT96; Impala and pandas put what the clock showed.
    local = "impala" in (about.created_by or "") or b"pandas" in (about.metadata or {})
    instants = [column.name for column in file.schema if column.physical_type == "INT96" and not local]
    columns = [_plain(table.column(k), table.schema.field(k)) for k in order]
    return Grid([table.column_names[k] for k in order], columns, 1, "Parquet", instants=instants)


def _plain(column: Any, field: Any) -> Any:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if freq := _period(field):
        ordinals = pa.chunked_array([getattr(one, "storage", one) for one in column.chunks], pa.int64())
        periods = pd.PeriodIndex.from_ordinals(ordinals.fill_null(pd.NaT.value).to_numpy(), freq=freq)
        return pa.chunked_array([pa.array(periods.to_timestamp(how="start"))])
    if (
        pa.types.is_binary(column.type)
        or pa.types.is_large_binary(column.type)
        or pa.types.is_fixed_size_binary(column.type)
    ):
        try:
            return column.cast(pa.large_binary()).cast(pa.large_string())
        except pa.ArrowInvalid:
            return pa.chunked_array([[one and one.hex() for one in column.to_pylist()]], pa.string())
    return column.cast(pa.string()) if pa.types.is_string_view(column.type) else column


def _period(field: Any) -> str | None:
    """The frequency of a column of pandas' Periods. Arrow knows the type only once pandas has registered it."""
    if getattr(field.type, "extension_name", "") == "pandas.period":
        return str(field.type.freq)
    about = field.metadata or {}
    known = about.get(b"ARROW:extension:name") == b"pandas.period"
    return json.loads(about[b"ARROW:extension:metadata"])["freq"] if known else None
