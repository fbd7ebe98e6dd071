"""NumPy arrays and structures as files of the store, a row for each series."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from flowrec.hierarchy import Hierarchy
from flowrec.network import Network, path_arrays
from flowrec.structure import Structure
from flowrec.tasks.store.files import Store, StoreError, digest, to_json


def write_arrays(store: Store, name: str, arrays: Mapping[str, Any], record: Any = None) -> None:
    """Columns of equal length; a table becomes a column of lists. `record` goes in the file's metadata."""
    columns = {}
    for key, array in arrays.items():
        if isinstance(array, np.ndarray) and array.ndim == 2:
            columns[key] = pa.FixedSizeListArray.from_arrays(pa.array(array.ravel()), array.shape[1])
        else:
            columns[key] = pa.array(array)
    store.write_table(name, pa.table(columns, metadata={"flowrec": to_json(record)}))


def read_arrays(store: Store, name: str, columns: Sequence[str] | None = None) -> tuple[dict[str, Any], Any]:
    table = store.read_table(name, columns)
    return {key: as_array(table[key]) for key in table.column_names}, read_record(table)


def is_cached(store: Store, name: str) -> bool:
    try:
        return store.exists(name) and bool(read_arrays(store, name))
    except StoreError as error:
        if error.passing:
            raise
        return False  # damaged, and only a cache


def read_record(table: pa.Table) -> Any:
    return json.loads(table.schema.metadata[b"flowrec"])


def as_array(chunks: pa.ChunkedArray) -> Any:
    column = chunks.combine_chunks()
    wide = pa.types.is_fixed_size_list(column.type)
    array = (column.flatten() if wide else column).to_numpy(zero_copy_only=False, writable=True)
    return array.reshape(len(column), column.type.list_size) if wide else array


def write_structure(store: Store, name: str, structure: Structure) -> None:
    if isinstance(structure, Network):
        names, stops, starts = path_arrays(structure)
        nodes = pa.LargeListArray.from_arrays(starts, pa.array(structure.nodes).take(stops))
        table = pa.table({"path_id": names, "nodes": nodes})
    else:
        S = structure.S
        lists = {"bottom": S.indices, "factor": S.data}
        columns = {key: pa.LargeListArray.from_arrays(S.indptr, values) for key, values in lists.items()}
        table = pa.table({"unique_id": structure.ids, "level": structure.levels, **columns})
    store.write_table(name, table)


def read_structure(store: Store, name: str) -> Structure:
    table = store.read_table(name)
    if "nodes" in table.column_names:
        routes = table["nodes"].combine_chunks()
        stops = routes.flatten().dictionary_encode()
        numbers = np.array(stops.indices, dtype=np.int32)
        return Network(table["path_id"].to_pylist(), stops.dictionary.to_pylist(), numbers, np.array(routes.offsets))
    bottom, factor = table["bottom"].combine_chunks(), table["factor"].combine_chunks()
    S = sparse.csr_matrix((np.array(factor.flatten()), np.array(bottom.flatten()), np.array(bottom.offsets)))
    return Hierarchy(table["unique_id"].to_pylist(), table["level"].to_pylist(), S[: S.shape[0] - S.shape[1]])


def structure_digest(structure: Structure) -> str:
    A = structure.A
    return digest("\n".join([*structure.ids, *structure.levels]), A.indptr.astype(int), A.indices.astype(int), A.data)
