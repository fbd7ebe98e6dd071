"""Classic hierarchies, from a summing matrix or from grouping columns."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec.arrays import Ints
from flowrec.errors import InputError, nearest, some
from flowrec.frames import as_pandas
from flowrec.options import group_columns
from flowrec.structure import Structure


class Hierarchy(Structure):
    """Any structure in which aggregates are sums of bottom series; it need not be a tree."""

    @classmethod
    def from_matrix(
        cls,
        S: Any,
        ids: Iterable[object] | None = None,
        tags: Mapping[str, Iterable[object]] | None = None,
        *,
        columns: Iterable[object] | None = None,
    ) -> "Hierarchy":
        """From a dense or sparse matrix of series × bottom series, and the ids of its rows.

        `columns` names the bottom series of each column; without it, that is the last row which holds
        the column alone. A data frame brings its own labels. `tags` maps a level to the ids in it.
        Rows keep their order, except that aggregates move to the front.
        """
        if not sparse.issparse(S) and isinstance(S := as_pandas(S), pd.DataFrame):
            S = S.set_index("unique_id") if "unique_id" in S else S
            ids, columns = S.index if ids is None else ids, S.columns if columns is None else columns
        if ids is None:
            raise InputError("give the id of each row of the matrix")
        labels = pd.Index([str(label) for label in ids], dtype=object)
        matrix = _ensure_matrix(S, labels)
        owners = _bottom_rows(matrix, labels, columns)
        aggregates = np.setdiff1d(np.arange(len(labels)), owners)
        labels = labels[np.concatenate([aggregates, np.sort(owners)])]
        levels = np.array(["aggregate"] * len(aggregates) + ["bottom"] * len(owners), dtype=object)
        for level, members in (tags or {}).items():
            names = pd.Index([str(member) for member in members], dtype=object)
            if len(unknown := names.difference(labels)):
                raise InputError(f"level {level!r} names {some(unknown)}, which the matrix lacks")
            levels[labels.get_indexer(names)] = str(level)
        return cls(labels.tolist(), levels.tolist(), matrix[aggregates][:, np.argsort(owners)])

    @classmethod
    def from_groups(cls, frame: Any, levels: Sequence[Sequence[str]]) -> "Hierarchy":
        """From a frame of grouping columns and the combinations to sum by; the total is implied.

        The finest level is the bottom. If none tells all rows apart, one of all the columns is added.
        A branch with fewer levels leaves its other columns empty, and its series then end in `column=`.

        >>> frame = pd.DataFrame({"State": ["NSW", "NSW"], "Purpose": ["Holiday", "Work"]})
        >>> Hierarchy.from_groups(frame, [["State"], ["State", "Purpose"]]).ids
        ['total', 'State=NSW', 'State=NSW/Purpose=Holiday', 'State=NSW/Purpose=Work']
        """
        if not isinstance(frame := as_pandas(frame), pd.DataFrame):
            raise InputError(f"groups need a data frame, not {type(frame).__name__}")
        indexed = [name for name in frame.index.names if name and name not in frame]
        return group(frame.reset_index(indexed) if indexed else frame, levels)[0]


def group(frame: pd.DataFrame, levels: Sequence[Sequence[str]]) -> tuple[Hierarchy, Ints]:
    """The grouped hierarchy, and the bottom series to which each row of the frame belongs."""
    wanted = [[level] if isinstance(level, str) else list(level) for level in levels if len(level)]
    columns = group_columns(wanted)
    if not columns or frame.empty:
        raise InputError("groups need at least one row, and one level that names a column")
    if len({frozenset(level) for level in wanted}) < len(wanted):
        raise InputError(f"the levels {wanted} name one combination of columns twice")
    for column in columns:
        if column not in frame:
            raise InputError(f"there is no column {column!r} to group by{nearest(column, map(str, frame))}")
    if (empty := frame[columns[0]].isna()).any():
        raise InputError(f"column {columns[0]!r} is empty in row {empty.idxmax()}")
    keys = frame[columns].astype(str)
    for column in (name for name in columns if frame[name].isna().any()):  # gaps have made its whole numbers floats
        keys[column] = frame[column].convert_dtypes().astype(str).mask(frame[column].isna(), "")

    groupings = [(level, keys.groupby(level).ngroup().to_numpy()) for level in [*wanted, columns]]
    finest = [i for i, (_, codes) in enumerate(groupings[:-1]) if codes.max() == groupings[-1][1].max()]
    if finest:
        groupings.pop()
        groupings.append(groupings.pop(max(finest, key=lambda i: (len(wanted[i]) == len(columns), i))))
    membership = groupings[-1][1]
    bottom = np.unique(membership, return_index=True)[1]

    ids, names, rows = ["total"], ["total"], [np.zeros(len(bottom), dtype=np.int64)]
    for level, codes in groupings:
        members = keys[level].to_numpy()[np.unique(codes, return_index=True)[1]]
        rows.append(len(ids) + codes[bottom])
        ids += reduce(
            lambda one, other: one + "/" + other, (f"{c}=" + own for c, own in zip(level, members.T, strict=True))
        ).tolist()
        names += ["/".join(level)] * len(members)
    entries = np.concatenate(rows[:-1]), np.tile(np.arange(len(bottom)), len(groupings))
    A = sparse.csr_matrix((np.ones(len(entries[0])), entries), shape=(len(ids) - len(bottom), len(bottom)))
    return Hierarchy(ids, names, A), membership


def _ensure_matrix(S: Any, labels: pd.Index) -> sparse.csr_matrix:
    try:
        matrix = sparse.csr_matrix(S if sparse.issparse(S) else np.asarray(S, dtype=float), dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"the matrix must be a table of numbers: {error}") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if matrix.shape[0] != len(labels) or not matrix.shape[1]:
        raise InputError(f"the matrix has shape {matrix.shape}, but there are {len(labels)} ids for its rows")
    if not labels.is_unique:
        raise InputError(f"the matrix has more than one row for {some(labels[labels.duplicated()])}")
    if not np.isfinite(matrix.data).all():
        rows = np.unique(matrix.tocoo().row[~np.isfinite(matrix.data)])
        raise InputError(f"the matrix has an empty or infinite entry in the row of {some(labels[rows])}")
    if len(empty := labels[np.diff(matrix.indptr) == 0]):
        raise InputError(f"{some(empty)} would be the sum of no bottom series; remove the row")
    return matrix


def _bottom_rows(matrix: sparse.csr_matrix, labels: pd.Index, columns: Iterable[object] | None) -> Ints:
    """For each column, the row of its own bottom series."""
    first = matrix.indptr[:-1]
    alone = np.where((np.diff(matrix.indptr) == 1) & (matrix.data[first] == 1), matrix.indices[first], -1)
    if columns is None:
        owners = np.full(matrix.shape[1], -1)
        np.maximum.at(owners, alone[alone >= 0], np.flatnonzero(alone >= 0))
        if (owners < 0).any():
            raise InputError(f"no row of the matrix holds column {some(np.flatnonzero(owners < 0))} alone")
        return owners
    names = pd.Index([str(column) for column in columns], dtype=object)
    if len(names) != matrix.shape[1]:
        raise InputError(f"the matrix has {matrix.shape[1]} columns, but {len(names)} names for them")
    owners = labels.get_indexer(names)
    if (owners < 0).any():
        raise InputError(f"the matrix has a column but no row for the bottom series {some(names[owners < 0])}")
    if len(wrong := np.flatnonzero(alone[owners] != np.arange(len(names)))):
        held = names[matrix[owners[wrong[0]]].indices]
        raise InputError(
            f"the header contradicts the bottom rows in {len(wrong)} columns: the row of {names[wrong[0]]!r} "
            f"must be a single 1 in the column of that name, but has entries under {some(held)}; "
            "put the header in the order of the columns"
        )
    return owners
