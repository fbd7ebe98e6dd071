"""NumPy arrays and structures as Arrow tables, and as files of the store."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from flowrec.hierarchy import Hierarchy
from flowrec.network import Network, path_arrays
from flowrec.structure import Structure
from flowrec.tasks.store.files import Store, digest, to_json

RECORD_KEY = b"flowrec"  # A table's metadata holds its JSON record under this key.


def write_arrays(store: Store, name: str, arrays: Mapping[str, Any], record: Any = None) -> None:
    """Writes arrays of equal length as the columns of one file, with a JSON record in its metadata."""
    table = table_of_arrays(arrays).replace_schema_metadata({RECORD_KEY: to_json(record)})
    store.write_table(name, table)


def read_arrays(store: Store, name: str, columns: Sequence[str] | None = None) -> tuple[dict[str, Any], Any]:
    """Returns the arrays and the record that `write_arrays` wrote."""
    table = store.read_table(name, columns)
    return arrays_of_table(table), read_record(table)


def read_record(table: pa.Table) -> Any:
    return json.loads(table.schema.metadata[RECORD_KEY])


def table_of_arrays(arrays: Mapping[str, Any]) -> pa.Table:
    """Makes a column of each array. One of shape (rows, width) becomes a column of lists."""
    columns = {}
    for name, array in arrays.items():
        if isinstance(array, np.ndarray) and array.ndim == 2:
            columns[name] = pa.FixedSizeListArray.from_arrays(pa.array(array.ravel()), array.shape[1])
        else:
            columns[name] = pa.array(array)
    return pa.table(columns)


def arrays_of_table(table: pa.Table) -> dict[str, Any]:
    return {name: as_array(table[name]) for name in table.column_names}


def as_array(chunks: pa.ChunkedArray) -> Any:
    """Returns a column as a writable array, of shape (rows, width) if it holds lists of a fixed size."""
    column = chunks.combine_chunks()
    if not pa.types.is_fixed_size_list(column.type):
        return column.to_numpy(zero_copy_only=False, writable=True)
    values = column.flatten().to_numpy(zero_copy_only=False, writable=True)
    return values.reshape(len(column), column.type.list_size)


def write_structure(store: Store, name: str, structure: Structure) -> None:
    store.write_table(name, table_of_structure(structure))


def read_structure(store: Store, name: str) -> Structure:
    return structure_of_table(store.read_table(name))


def table_of_structure(structure: Structure) -> pa.Table:
    """Lists each path of a network with its nodes, or each series of a hierarchy with its row of the summing matrix."""
    if isinstance(structure, Network):
        path_names, node_numbers, path_starts = path_arrays(structure)
        nodes = pa.LargeListArray.from_arrays(path_starts, pa.array(structure.nodes).take(node_numbers))
        return pa.table({"path_id": path_names, "nodes": nodes})
    summing = structure.S
    return pa.table(
        {
            "unique_id": structure.ids,
            "level": structure.levels,
            "bottom": pa.LargeListArray.from_arrays(summing.indptr, summing.indices),
            "factor": pa.LargeListArray.from_arrays(summing.indptr, summing.data),
        }
    )


def structure_of_table(table: pa.Table) -> Structure:
    """Undoes `table_of_structure`."""
    if "nodes" in table.column_names:
        routes = table["nodes"].combine_chunks()
        stops = routes.flatten().dictionary_encode()
        node_numbers = np.array(stops.indices, dtype=np.int32)
        path_names = table["path_id"].to_pylist()
        return Network(path_names, stops.dictionary.to_pylist(), node_numbers, np.array(routes.offsets))
    bottom = table["bottom"].combine_chunks()
    factors = table["factor"].combine_chunks()
    summing = sparse.csr_matrix((np.array(factors.flatten()), np.array(bottom.flatten()), np.array(bottom.offsets)))
    # The summing matrix has the aggregates' rows above an identity matrix for the bottom series.
    aggregate_count = summing.shape[0] - summing.shape[1]
    return Hierarchy(table["unique_id"].to_pylist(), table["level"].to_pylist(), summing[:aggregate_count])


def structure_digest(structure: Structure) -> str:
    """Returns a digest of the series' ids and levels, and of which add up to which."""
    labels = "\n".join([*structure.ids, *structure.levels])
    aggregation = structure.A
    return digest(labels, aggregation.indptr.astype(int), aggregation.indices.astype(int), aggregation.data)
