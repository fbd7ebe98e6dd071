"""Builds a hierarchy from a file of base forecasts alone, for `flowrec reconcile --groups`.

The file names its series by group columns, in which an aggregate's row is empty or says `Total`, or else by ids as
`export` writes them, such as `State=NSW/Purpose=Holiday`. Either way, a series' *key* is its label in each group
column, with "" where it sums over that column.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from flowrec.arrays import Mask
from flowrec.errors import InputError, quote_some
from flowrec.hierarchy import Hierarchy, group
from flowrec.options import group_columns
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.ingest.formats.columns import ID_NAMES
from flowrec.tasks.ingest.formats.spellings import look_alikes
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.words import only_summary, says_total
from flowrec.tasks.ingest.history.entries import read_series

# What other tools write, in any case, where a row sums over a column.
AGGREGATE_MARKS = ("all", "alle", "<aggregated>", "__total", "null", "\\n", "*")
# "NA" may also be North America, so these count as marks only if some row has one in every column.
DOUBTFUL_MARKS = ("na", "n/a", "nan", "none")


def hierarchy_from_groups(table: Table, levels: Sequence[Sequence[str]]) -> tuple[Table, Hierarchy]:
    """Returns the table with a column of ids in place of whatever named its series, and their hierarchy."""
    names = group_columns(levels)
    id_column = table.find(*ID_NAMES)
    if id_column is not None and table.find(names[0]) is None:
        series, exported_ids = table.labels(id_column)
        keys = _keys_from_ids(table, exported_ids, names)
        ends_short_branch = np.array([text.endswith("=") for text in exported_ids])  # State=ACT/Purpose=
        replaced_columns = [id_column]
    else:
        columns = {name: table.require(name) for name in names}
        keys, series, _ = read_series(table, columns, required=False)
        keys = _without_aggregate_marks(table, keys)
        ends_short_branch = np.zeros(len(keys), dtype=bool)
        replaced_columns = [column for column in (id_column, *columns.values()) if column is not None]
    ids, hierarchy = _build_hierarchy(keys, ends_short_branch, levels)
    return table.with_labels(len(table.header), ID, series, ids).without(replaced_columns), hierarchy


def _keys_from_ids(table: Table, ids: list[str], names: list[str]) -> pd.DataFrame:
    """Splits each id into its labels. A label may hold `/` or `=` itself, so ids are split only at the known names."""
    any_name = "|".join(map(re.escape, names))
    label_start = re.compile(f"(?:^|/)({any_name})=")  # "State=" or "/Purpose="
    keys = []
    malformed = []
    for text in ids:
        names_and_labels = label_start.split(text)[1:]
        keys.append(dict(zip(names_and_labels[::2], names_and_labels[1::2], strict=True)))
        if not names_and_labels and text != "total":
            malformed.append(text)
    if malformed:
        raise InputError(
            f"{table.name} has no column {names[0]!r}, and {quote_some(malformed, 2)} is no id like {names[0]}=…"
        )
    return pd.DataFrame(keys, columns=names).astype(object).fillna("")


def _without_aggregate_marks(table: Table, keys: pd.DataFrame) -> pd.DataFrame:
    """Empties each label that says that its row sums over the column, and refuses labels that look alike."""
    is_mark = keys.map(_is_aggregate_mark)
    is_doubtful = keys.map(lambda label: label.lower() in DOUBTFUL_MARKS)
    if is_doubtful.all(axis=1).any():
        is_mark |= is_doubtful
    keys = keys.mask(is_mark, "")
    for name, labels in keys.items():
        keys[name] = labels.replace(_subtotal_labels(set(labels)))
        alike = look_alikes(keys[name])
        if alike:
            raise InputError(f"{table.name}: column {name!r} has both {quote_some(alike[0])}; use one spelling")
    return keys


def _is_aggregate_mark(label: str) -> bool:
    return label.lower() in AGGREGATE_MARKS or (only_summary(label) and says_total(label))


def _subtotal_labels(labels: set[str]) -> dict[str, str]:
    """Maps a pivot table's "North Total" or "Total North" to "North", if that is a label too."""
    plain_labels = {}
    for label in filter(says_total, labels):
        without_last_word = label.rpartition(" ")[0]
        without_first_word = label.partition(" ")[2]
        for rest in (without_last_word, without_first_word):
            if rest and rest in labels:
                plain_labels[label] = rest
    return plain_labels


def _build_hierarchy(
    keys: pd.DataFrame, ends_short_branch: Mask, levels: Sequence[Sequence[str]]
) -> tuple[list[str], Hierarchy]:
    """Returns the id of each key, and the hierarchy over those keys that are bottom series."""
    has_label = keys != ""
    is_surely_bottom = has_label.all(axis=1).to_numpy() | ends_short_branch
    is_bottom = _with_childless_keys(keys, has_label, is_surely_bottom)
    if not is_bottom.any():
        raise InputError("the base forecasts have no row with a label in the group columns")
    hierarchy, bottom_positions = group(keys[is_bottom], levels)

    ids = _aggregate_ids(keys, levels)
    for row, position in zip(np.flatnonzero(is_bottom), bottom_positions, strict=True):
        # A childless key keeps the id of an aggregate if the hierarchy has that aggregate.
        if is_surely_bottom[row] or hierarchy.find([ids[row]])[0] < 0:
            ids[row] = hierarchy.ids[hierarchy.n_aggregates + position]
    return ids, hierarchy


def _with_childless_keys(keys: pd.DataFrame, has_label: pd.DataFrame, is_surely_bottom: Mask) -> Mask:
    """Marks the bottom series. A key with fewer labels is one too, if no bottom series has all of those labels."""
    is_bottom = is_surely_bottom.copy()
    most_labels_first = np.argsort(-has_label.sum(axis=1).to_numpy(), kind="stable")
    for row in most_labels_first:
        if is_bottom[row]:
            continue
        labels = keys.iloc[row][has_label.iloc[row]]
        if len(labels):
            has_child = (keys.loc[is_bottom, labels.index] == labels).all(axis=1).any()
            is_bottom[row] = not has_child
    return is_bottom


def _aggregate_ids(keys: pd.DataFrame, levels: Sequence[Sequence[str]]) -> list[str]:
    """Spells each key as the id of an aggregate, with the names in the order of the level that has just those."""
    level_by_names = {frozenset(level): level for level in levels}
    ids = []
    for key in keys.to_dict("records"):
        labelled = [name for name, label in key.items() if label]
        ordered = level_by_names.get(frozenset(labelled), labelled)
        ids.append("/".join(f"{name}={key[name]}" for name in ordered) or "total")
    return ids
