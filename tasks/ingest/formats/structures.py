"""Reads the files of paths, of a summing matrix and of edges.

Series come out sorted, so the order of a file's rows changes nothing. Each reader also returns the file's table, whose
notes say how it was understood.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import sparse

from flowrec.errors import InputError, quote_some
from flowrec.hierarchy import Hierarchy
from flowrec.network import Edge, Network
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.spellings import ids_by_other_spelling
from flowrec.tasks.ingest.formats.table import Table, named_columns, quoted, read_table
from flowrec.tasks.ingest.formats.text import ReadOptions


def read_paths(path: Path, options: ReadOptions) -> tuple[Network, Table]:
    """Reads a network from rows such as `p1,W1>D1>S1`. A path may be listed again with the same nodes."""
    table = read_table(path, options, ["path_id", "nodes"])
    id_column = table.require("path_id", "path", "unique_id", "id")
    names = [name.removeprefix("path:") for name in table.texts(id_column)]
    node_lists = table.texts(table.require("nodes"))

    routes: dict[str, list[str]] = {}
    for row, (name, text) in enumerate(zip(names, node_lists, strict=True)):
        if "->" in text:
            table.refuse(
                row, f"{quoted(text)} has '->', which would make edge ids ambiguous; join nodes with '>' alone"
            )
        route = [node.strip() for node in text.split(">")]
        if name in routes and routes[name] != route:
            table.refuse(
                row, f"path {name!r} has other nodes in row {table.row_numbers[names.index(name)]}; rename one"
            )
        routes[name] = route
    with _errors_with_rows(table, names):
        return Network.from_paths(dict(sorted(routes.items()))), table


def read_matrix(path: Path, options: ReadOptions) -> tuple[Hierarchy, Table]:
    """Reads a hierarchy from a row for each series and a column for each bottom series, and perhaps one of levels."""
    table = read_table(path, options, ["unique_id"])
    id_column = _matrix_id_column(table)
    ids = table.texts(id_column)
    has_series_named_level = "level" in ids or "Level" in ids
    level_column = None if has_series_named_level else table.find("level")
    bottom_columns = sorted(named_columns(table, [id_column, level_column]), key=lambda column: table.header[column])
    if not bottom_columns:
        raise InputError(f"{table.name} has no column for any bottom series; check {options.key('delimiter')}")
    matrix = _read_entries(table, bottom_columns)

    ids_by_level: dict[str, list[str]] = {}
    if level_column is not None:
        for level, series in zip(table.texts(level_column), ids, strict=True):
            ids_by_level.setdefault(level, []).append(series)

    bottom_names = [table.header[column] for column in bottom_columns]
    id_by_name = ids_by_other_spelling(bottom_names, ids)
    if id_by_name:
        table.note(f"the header has {quote_some(id_by_name.values(), 3)} in another spelling")
    bottom_ids = [id_by_name.get(name, name) for name in bottom_names]

    order = np.argsort(ids, kind="stable")
    matrix = matrix[order]
    with _errors_with_rows(table, ids):
        return Hierarchy.from_matrix(matrix, [ids[row] for row in order], ids_by_level, columns=bottom_ids), table


def _matrix_id_column(table: Table) -> int:
    """Finds the ids: under `unique_id`, or in the last column of an unnamed index, or else in the first column."""
    named_id_column = table.find("unique_id")
    if named_id_column is not None:
        return named_id_column
    first_named = table.first_named_column()
    if first_named == 0:
        return 0
    # An index that only numbers the rows is not the ids, unless the header uses these numbers too.
    index = table.texts(first_named - 1, required=False)
    only_numbers_rows = index == [str(row) for row in range(len(table))] and table.header[first_named] not in index
    return first_named if only_numbers_rows else first_named - 1


def _read_entries(table: Table, bottom_columns: list[int]) -> sparse.csr_matrix:
    """Returns the matrix, `(series, bottom series)`. Empty cells are zeros, unless the file also writes zeros out."""
    values = read_numbers(table, bottom_columns)
    if np.isnan(values).any():
        if (values == 0).any():
            table.refuse(np.isnan(values.sum(axis=0)), "an entry is empty, where other entries say 0")
        table.note("empty entries are 0")
    return sparse.csr_matrix(np.nan_to_num(values).T)


def read_edges(path: Path, options: ReadOptions) -> tuple[dict[Edge, float], Table]:
    """Reads the cost of each listed edge, which is 1 unless a column `cost` says otherwise."""
    table = read_table(path, options, ["source", "target", "cost"])
    sources = table.texts(table.require("source"))
    targets = table.texts(table.require("target"))
    cost_column = table.find("cost")
    if cost_column is None:
        costs = np.ones(len(table))
        table.note("no `cost` column, so every edge costs 1")
    else:
        costs = read_numbers(table, [cost_column])[0]
        table.note("with costs")
    is_valid = costs >= 0  # NaN is not
    if not is_valid.all():
        table.refuse(~is_valid, "a cost must be a number, zero or more")

    cost_by_edge: dict[Edge, float] = {}
    for row, (source, target, cost) in enumerate(zip(sources, targets, costs.tolist(), strict=True)):
        first_cost = cost_by_edge.setdefault((source, target), cost)
        if cost != first_cost:
            table.refuse(row, f"the edge {source}->{target} already has another cost")
    return dict(sorted(cost_by_edge.items())), table


@contextmanager
def _errors_with_rows(table: Table, ids: list[str]) -> Iterator[None]:
    """Adds the file's name to an error from building a structure, and the row of the first id that it quotes."""
    try:
        yield
    except InputError as error:
        message = str(error)
        mentions = [(message.find(repr(series)), row) for row, series in enumerate(ids) if repr(series) in message]
        if mentions:
            _, row = min(mentions)
            table.refuse(row, message)
        raise InputError(f"{table.name}: {message}") from None
