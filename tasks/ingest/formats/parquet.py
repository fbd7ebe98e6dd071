"""Reads a Parquet file into a header and columns, and converts the special types of other tools to plain ones."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flowrec import limits
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.grid import Grid


def from_parquet(raw: bytes, name: str) -> Grid:
    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        _require_within_limits(file.metadata, name)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged or incomplete Parquet file: {error}") from None
    order = _index_columns_first(table)
    header = [table.column_names[column] for column in order]
    columns = [_with_plain_type(table.column(column), table.schema.field(column)) for column in order]
    return Grid(header, columns, first_row=1, description="Parquet", utc_columns=_utc_columns(file))


def _require_within_limits(metadata: pq.FileMetaData, name: str) -> None:
    limits.require_within(metadata.num_rows, limits.ROWS, f"rows in {name}")
    limits.require_within(metadata.num_rows * metadata.num_columns, limits.CELLS, f"cells in {name}")
    size = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    limits.require_within(size, limits.FILE_BYTES, f"unpacked bytes in {name}")


def _index_columns_first(table: pa.Table) -> list[int]:
    """Orders the columns as a CSV file of the same frame would have them, for pandas writes its index last."""
    index_entries = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index_names = [entry for entry in index_entries if isinstance(entry, str)]  # a range is described, not stored
    return sorted(range(table.num_columns), key=lambda column: table.column_names[column] not in index_names)


def _utc_columns(file: pq.ParquetFile) -> list[str]:
    """Names the INT96 columns that hold UTC. Spark and Hive put UTC there, but Impala and pandas the local time."""
    metadata = file.metadata
    if "impala" in (metadata.created_by or "") or b"pandas" in (metadata.metadata or {}):
        return []
    return [column.name for column in file.schema if column.physical_type == "INT96"]


def _with_plain_type(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    """Turns categories into their values, pandas' Periods into their starts, and bytes into text."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    freq = _period_freq(field)
    if freq:
        return _period_starts(column, freq)
    if _is_binary(column.type):
        return _bytes_as_text(column)
    if pa.types.is_string_view(column.type):
        return column.cast(pa.string())
    return column


def _period_freq(field: pa.Field) -> str | None:
    """Returns the frequency of a column of pandas' Periods, and None for any other column."""
    if getattr(field.type, "extension_name", "") == "pandas.period":
        return str(field.type.freq)
    # Until pandas has registered the type with Arrow, it shows only in the metadata.
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def _period_starts(column: pa.ChunkedArray, freq: str) -> pa.ChunkedArray:
    ordinals = pa.chunked_array([getattr(chunk, "storage", chunk) for chunk in column.chunks], pa.int64())
    periods = pd.PeriodIndex.from_ordinals(ordinals.fill_null(pd.NaT.value).to_numpy(), freq=freq)
    return pa.chunked_array([pa.array(periods.to_timestamp(how="start"))])


def _is_binary(kind: pa.DataType) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind))


def _bytes_as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Reads the bytes as UTF-8. If any value is not, as with UUIDs, all are written in hexadecimal digits."""
    try:
        return column.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        texts = [None if value is None else value.hex() for value in column.to_pylist()]
        return pa.chunked_array([texts], pa.string())
