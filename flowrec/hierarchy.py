"""Classic hierarchies, from a summing matrix or from grouping columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from flowrec.arrays import Ints
from flowrec.errors import InputError, did_you_mean, quote_some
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
        """Builds a hierarchy from a summing matrix. Rows keep their order, except that aggregates move to the front.

        Args:
            S: a dense or sparse matrix, `(series, bottom series)`. A data frame brings its own labels.
            ids: the id of each row.
            tags: the ids in each level.
            columns: the id of each column's bottom series. By default that is the last row with this column alone.
        """
        if not sparse.issparse(S):
            S = as_pandas(S)
        if isinstance(S, pd.DataFrame):
            S = S.set_index("unique_id") if "unique_id" in S else S
            ids = S.index if ids is None else ids
            columns = S.columns if columns is None else columns
        if ids is None:
            raise InputError("give the id of each row of the matrix")
        row_ids = _text_index(ids)
        matrix = _ensure_matrix(S, row_ids)
        bottom_rows = _last_bottom_rows(matrix) if columns is None else _named_bottom_rows(matrix, row_ids, columns)
        aggregate_rows = np.setdiff1d(np.arange(len(row_ids)), bottom_rows)

        ordered_ids = row_ids[np.concatenate([aggregate_rows, np.sort(bottom_rows)])]
        levels = _levels_from_tags(ordered_ids, len(aggregate_rows), tags or {})
        return cls(ordered_ids.tolist(), levels, matrix[aggregate_rows][:, np.argsort(bottom_rows)])

    @classmethod
    def from_groups(cls, frame: Any, levels: Sequence[Sequence[str]]) -> "Hierarchy":
        """Builds a hierarchy from a frame of grouping columns and the combinations to sum by. The total is implied.

        The finest level is the bottom. If none tells all rows apart, one of all the columns is added.
        A branch with fewer levels leaves its other columns empty, and its series then end in `column=`.

        >>> frame = pd.DataFrame({"State": ["NSW", "NSW"], "Purpose": ["Holiday", "Work"]})
        >>> Hierarchy.from_groups(frame, [["State"], ["State", "Purpose"]]).ids
        ['total', 'State=NSW', 'State=NSW/Purpose=Holiday', 'State=NSW/Purpose=Work']
        """
        frame = as_pandas(frame)
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"groups need a data frame, not {type(frame).__name__}")
        only_in_index = [name for name in frame.index.names if name and name not in frame]
        if only_in_index:
            frame = frame.reset_index(only_in_index)
        hierarchy, _ = group(frame, levels)
        return hierarchy


# From grouping columns


class _Level(NamedTuple):
    """One way to group a frame's rows."""

    columns: list[str]
    groups: Ints  # the number of each row's group, counted from 0 in the order of their sorted keys

    def first_rows(self) -> Ints:
        """Returns the first row of each group."""
        return np.unique(self.groups, return_index=True)[1]


def group(frame: pd.DataFrame, levels: Sequence[Sequence[str]]) -> tuple[Hierarchy, Ints]:
    """Returns the grouped hierarchy, and for each row of the frame the number of its bottom series."""
    combinations = [[level] if isinstance(level, str) else list(level) for level in levels if len(level)]
    columns = group_columns(combinations)
    _require_groupable(frame, combinations, columns)
    keys = _keys_as_text(frame, columns)
    ordered_levels = _levels_with_bottom_last(keys, combinations, columns)
    bottom_level = ordered_levels[-1]
    bottom_first_rows = bottom_level.first_rows()
    n_bottom = len(bottom_first_rows)

    ids = ["total"]
    level_names = ["total"]
    # For each level, the row of the series that holds each bottom series.
    containing_series: list[Ints] = [np.zeros(n_bottom, dtype=np.int64)]
    for level in ordered_levels:
        containing_series.append(len(ids) + level.groups[bottom_first_rows])
        level_ids = _group_ids(keys, level)
        ids += level_ids
        level_names += ["/".join(level.columns)] * len(level_ids)

    containing_aggregates = containing_series[:-1]
    rows = np.concatenate(containing_aggregates)
    bottom_numbers = np.tile(np.arange(n_bottom), len(containing_aggregates))
    A = sparse.csr_matrix((np.ones(len(rows)), (rows, bottom_numbers)), shape=(len(ids) - n_bottom, n_bottom))
    return Hierarchy(ids, level_names, A), bottom_level.groups


def _require_groupable(frame: pd.DataFrame, combinations: list[list[str]], columns: list[str]) -> None:
    if not columns or frame.empty:
        raise InputError("groups need at least one row, and one level that names a column")
    if len(set(map(frozenset, combinations))) < len(combinations):
        raise InputError(f"the levels {combinations} name one combination of columns twice")
    for column in columns:
        if column not in frame:
            raise InputError(f"there is no column {column!r} to group by{did_you_mean(column, map(str, frame))}")
    is_empty = frame[columns[0]].isna()
    if is_empty.any():
        raise InputError(f"column {columns[0]!r} is empty in row {is_empty.idxmax()}")


def _keys_as_text(frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Returns the grouping columns as text, with "" in the empty cells."""
    keys = frame[columns].astype(str)
    for column in columns:
        is_empty = frame[column].isna()
        if is_empty.any():
            # The gaps have made a column of integers into floats, which would be written as "1.0".
            keys[column] = frame[column].convert_dtypes().astype(str).mask(is_empty, "")
    return keys


def _levels_with_bottom_last(keys: pd.DataFrame, combinations: list[list[str]], columns: list[str]) -> list[_Level]:
    """Groups the rows by each combination of columns, and puts a level that tells all keys apart at the end.

    If several do, that is the one which names every column, or else the last. If none does, one is added.
    """
    levels = [_Level(combination, keys.groupby(combination).ngroup().to_numpy()) for combination in combinations]
    by_all_columns = _Level(columns, keys.groupby(columns).ngroup().to_numpy())
    finest = [position for position, level in enumerate(levels) if level.groups.max() == by_all_columns.groups.max()]
    if not finest:
        return [*levels, by_all_columns]
    with_every_column = [position for position in finest if len(levels[position].columns) == len(columns)]
    bottom_level = levels.pop((with_every_column or finest)[-1])
    return [*levels, bottom_level]


def _group_ids(keys: pd.DataFrame, level: _Level) -> list[str]:
    """Returns the id of each of a level's groups, such as `State=NSW/Purpose=Work`."""
    group_keys = keys[level.columns].to_numpy()[level.first_rows()]
    ids = f"{level.columns[0]}=" + group_keys[:, 0]
    for position, column in enumerate(level.columns[1:], 1):
        ids = ids + f"/{column}=" + group_keys[:, position]
    return ids.tolist()


# From a summing matrix


def _text_index(labels: Iterable[object]) -> pd.Index:
    return pd.Index([str(label) for label in labels], dtype=object)


def _ensure_matrix(S: Any, ids: pd.Index) -> sparse.csr_matrix:
    """Returns a checked copy of the summing matrix, which stores no zeros."""
    try:
        numbers = S if sparse.issparse(S) else np.asarray(S, dtype=float)
        matrix = sparse.csr_matrix(numbers, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"the matrix must be a table of numbers: {error}") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if matrix.shape[0] != len(ids) or not matrix.shape[1]:
        raise InputError(f"the matrix has shape {matrix.shape}, but there are {len(ids)} ids for its rows")
    if not ids.is_unique:
        raise InputError(f"the matrix has more than one row for {quote_some(ids[ids.duplicated()])}")
    if not np.isfinite(matrix.data).all():
        rows = np.unique(matrix.tocoo().row[~np.isfinite(matrix.data)])
        raise InputError(f"the matrix has an empty or infinite entry in the row of {quote_some(ids[rows])}")
    is_empty = np.diff(matrix.indptr) == 0
    if is_empty.any():
        raise InputError(f"{quote_some(ids[is_empty])} would be the sum of no bottom series; remove the row")
    return matrix


def _lone_columns(matrix: sparse.csr_matrix) -> Ints:
    """Returns, for each row that is a single 1, the column of that 1; and -1 for any other row."""
    first_entries = matrix.indptr[:-1]
    is_single_one = (np.diff(matrix.indptr) == 1) & (matrix.data[first_entries] == 1)
    return np.where(is_single_one, matrix.indices[first_entries], -1)


def _last_bottom_rows(matrix: sparse.csr_matrix) -> Ints:
    """Returns, for each column, the last row that holds it alone."""
    lone_columns = _lone_columns(matrix)
    candidate_rows = np.flatnonzero(lone_columns >= 0)
    bottom_rows = np.full(matrix.shape[1], -1)
    np.maximum.at(bottom_rows, lone_columns[candidate_rows], candidate_rows)
    if (bottom_rows < 0).any():
        raise InputError(f"no row of the matrix holds column {quote_some(np.flatnonzero(bottom_rows < 0))} alone")
    return bottom_rows


def _named_bottom_rows(matrix: sparse.csr_matrix, ids: pd.Index, columns: Iterable[object]) -> Ints:
    """Returns, for each column, the row of the same name, which must hold that column alone."""
    names = _text_index(columns)
    if len(names) != matrix.shape[1]:
        raise InputError(f"the matrix has {matrix.shape[1]} columns, but {len(names)} names for them")
    bottom_rows = ids.get_indexer(names)
    if (bottom_rows < 0).any():
        raise InputError(
            f"the matrix has a column but no row for the bottom series {quote_some(names[bottom_rows < 0])}"
        )
    contradicted = np.flatnonzero(_lone_columns(matrix)[bottom_rows] != np.arange(len(names)))
    if len(contradicted):
        first = contradicted[0]
        entries_under = names[matrix[bottom_rows[first]].indices]
        raise InputError(
            f"the header contradicts the bottom rows in {len(contradicted)} columns: the row of {names[first]!r} "
            f"must be a single 1 in the column of that name, but has entries under {quote_some(entries_under)}; "
            "put the header in the order of the columns"
        )
    return bottom_rows


def _levels_from_tags(ids: pd.Index, n_aggregates: int, tags: Mapping[str, Iterable[object]]) -> list[str]:
    """Returns each series' level. One that no tag names is "aggregate" or "bottom"."""
    levels = np.array(["aggregate"] * n_aggregates + ["bottom"] * (len(ids) - n_aggregates), dtype=object)
    for level, members in tags.items():
        member_ids = _text_index(members)
        unknown = member_ids.difference(ids)
        if len(unknown):
            raise InputError(f"level {level!r} names {quote_some(unknown)}, which the matrix lacks")
        levels[ids.get_indexer(member_ids)] = str(level)
    return levels.tolist()
