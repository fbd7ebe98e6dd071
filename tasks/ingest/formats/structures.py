"""Paths, matrix and edge files. Series come out sorted, so the order of a file's rows changes nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import sparse

from flowrec.errors import InputError, some
from flowrec.hierarchy import Hierarchy
from flowrec.network import Edge, Network
from flowrec.tasks.ingest.formats.numbers import read_numbers
from flowrec.tasks.ingest.formats.spellings import respelled
from flowrec.tasks.ingest.formats.table import Table, named_columns, read_table
from flowrec.tasks.ingest.formats.text import ReadOptions


@contextmanager
def _blaming(table: Table, labels: list[str]) -> Iterator[None]:
    """Adds the file to a structure's complaint, and the row of the first series that it names."""
    try:
        yield
    except InputError as error:
        named = [(str(error).find(repr(label)), row) for row, label in enumerate(labels) if repr(label) in str(error)]
        if named:
            table.refuse(min(named)[1], str(error))
        raise InputError(f"{table.name}: {error}") from None


def read_paths(path: Path, options: ReadOptions) -> tuple[Network, Table]:
    """The network, and its table, which says how it was understood."""
    table = read_table(path, options, ["path_id", "nodes"])
    names = [name.removeprefix("path:") for name in table.texts(table.require("path_id", "path", "unique_id", "id"))]
    routes: dict[str, list[str]] = {}
    for row, (name, text) in enumerate(zip(names, table.texts(table.require("nodes")), strict=True)):
        if "->" in text:
            table.refuse(row, f"{text[:60]!r} has '->', which would make edge ids ambiguous; join nodes with '>' alone")
        route = [node.strip() for node in text.split(">")]
        if routes.setdefault(name, route) != route:
            table.refuse(row, f"path {name!r} has other nodes in row {table.rows[names.index(name)]}; rename one")
    with _blaming(table, names):
        return Network.from_paths(dict(sorted(routes.items()))), table


def read_matrix(path: Path, options: ReadOptions) -> tuple[Hierarchy, Table]:
    """A row for each series and a column for each bottom series. A `level` column tags the rows."""
    table = read_table(path, options, ["unique_id"])
    unnamed = next((k for k, cell in enumerate(table.header) if cell), 0)
    first = table.find("unique_id")
    if first is None:
        # An unnamed column is the ids, unless it only numbers the rows.
        numbering = unnamed and table.texts(unnamed - 1, False) == [str(k) for k in range(len(table))]
        first = unnamed if numbering and table.header[unnamed] not in table.texts(unnamed - 1) else max(unnamed - 1, 0)
    ids = table.texts(first)
    level = None if {"level", "Level"} & set(ids) else table.find("level")
    columns = sorted(named_columns(table, [first, level]), key=table.header.__getitem__)
    if not columns:
        raise InputError(f"{table.name} has no column for any bottom series; check {options.key('delimiter')}")
    values, order = read_numbers(table, columns), np.argsort(ids, kind="stable")
    if np.isnan(values).any():
        if (values == 0).any():
            table.refuse(np.isnan(values.sum(axis=0)), "an entry is empty, where other entries say 0")
        table.note("empty entries are 0")
    tags: dict[str, list[str]] = {}
    for name, series in zip([] if level is None else table.texts(level), ids, strict=False):
        tags.setdefault(name, []).append(series)
    matrix = sparse.csr_matrix(np.nan_to_num(values).T)[order]
    if renamed := respelled([table.header[k] for k in columns], ids):
        table.note(f"the header has {some(renamed.values(), 3)} in another spelling")
    bottom = [renamed.get(table.header[k], table.header[k]) for k in columns]
    with _blaming(table, ids):
        tree = Hierarchy.from_matrix(matrix, [ids[k] for k in order], tags, columns=bottom)
    return tree, table


def read_edges(path: Path, options: ReadOptions) -> tuple[dict[Edge, float], Table]:
    """Each edge's cost: 1 unless a `cost` column says otherwise."""
    table = read_table(path, options, ["source", "target", "cost"])
    edges = zip(table.texts(table.require("source")), table.texts(table.require("target")), strict=True)
    column = table.find("cost")
    costs = np.ones(len(table)) if column is None else read_numbers(table, [column])[0]
    table.note("no `cost` column, so every edge costs 1" if column is None else "with costs")
    if not (costs >= 0).all():
        table.refuse(~(costs >= 0), "a cost must be a number, zero or more")
    found: dict[Edge, float] = {}
    for row, (edge, cost) in enumerate(zip(edges, costs.tolist(), strict=True)):
        if found.setdefault(edge, cost) != cost:
            table.refuse(row, f"the edge {edge[0]}->{edge[1]} already has another cost")
    return dict(sorted(found.items())), table
