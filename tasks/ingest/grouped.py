"""A hierarchy from a file of base forecasts alone: by its group columns, or by ids as `export` writes them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from flowrec.errors import InputError, some
from flowrec.hierarchy import Hierarchy, group
from flowrec.options import group_columns
from flowrec.tasks.ingest.formats.cells import ID
from flowrec.tasks.ingest.formats.columns import ID_NAMES
from flowrec.tasks.ingest.formats.spellings import look_alikes
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.words import only_summary, says_total
from flowrec.tasks.ingest.history.layouts import read_series

SUMMED = ("all", "alle", "<aggregated>", "__total", "null", "\\n", "*")
DOUBTFUL = ("na", "n/a", "nan", "none")  # an aggregate's mark, or North America


def grouped(table: Table, levels: Sequence[Sequence[str]]) -> tuple[Table, Hierarchy]:
    """With ids in the place of the group columns, in which an aggregate's row is empty or says `Total`."""
    columns = group_columns(levels)
    if table.find(*ID_NAMES) is not None and table.find(columns[0]) is None:
        series, names = table.labels(used := table.require(*ID_NAMES))
        pair = re.compile(f"(?:^|/)({'|'.join(map(re.escape, columns))})=")
        parts = [pair.split(name)[1:] for name in names]
        if odd := [name for name, own in zip(names, parts, strict=True) if not own and name != "total"]:
            raise InputError(
                f"{table.name} has no column {columns[0]!r}, and {some(odd, 2)} is no id like {columns[0]}=…"
            )
        keys = pd.DataFrame([dict(zip(one[::2], one[1::2], strict=True)) for one in parts], columns=columns)
        keys, unused, ends = keys.astype(object).fillna(""), [used], np.array([name.endswith("=") for name in names])
    else:
        places = {name: table.require(name) for name in columns}
        keys, series, _ = read_series(table, places, required=False)
        keys, ends = _unmarked(table, keys), np.zeros(len(keys), dtype=bool)
        unused = [k for k in (table.find(*ID_NAMES), *places.values()) if k is not None]
    ids, tree = _ids(keys, ends, levels)
    return table.with_labels(len(table.header), ID, series, ids).without(unused), tree


def _unmarked(table: Table, keys: pd.DataFrame) -> pd.DataFrame:
    """With an empty label wherever a row sums over a column."""
    doubtful = keys.map(lambda label: label.lower() in DOUBTFUL)
    marks = keys.map(lambda label: label.lower() in SUMMED or (only_summary(label) and says_total(label)))
    keys = keys.mask(marks | (doubtful & doubtful.all(axis=1).any()), "")
    for name, labels in keys.items():
        known = set(labels)
        totals = {
            one: rest
            for one in known
            if says_total(one)
            for rest in (one.rpartition(" ")[0], one.partition(" ")[2])
            if rest and rest in known
        }
        keys[name] = labels.replace(totals)
        if groups := look_alikes(keys[name]):
            raise InputError(f"{table.name}: column {name!r} has both {some(groups[0])}; use one spelling")
    return keys


def _ids(keys: pd.DataFrame, ends: np.ndarray, levels: Sequence[Sequence[str]]) -> tuple[list[str], Hierarchy]:
    """A row that has nothing below it is a bottom series, even with fewer labels."""
    filled = keys != ""
    bottom = filled.all(axis=1).to_numpy() | ends
    for row in np.argsort(-filled.sum(axis=1).to_numpy(), kind="stable"):
        if not bottom[row] and len(own := keys.iloc[row][filled.iloc[row]]):
            bottom[row] = not (keys.loc[bottom, own.index] == own).all(axis=1).any()
    if not bottom.any():
        raise InputError("the base forecasts have no row with a label in the group columns")
    tree, places = group(keys[bottom], levels)
    orders, ids = {frozenset(level): level for level in levels}, []
    for key in keys.to_dict("records"):
        own = [name for name in key if key[name]]
        ids.append("/".join(f"{name}={key[name]}" for name in orders.get(frozenset(own), own)) or "total")
    for row, place in zip(np.flatnonzero(bottom), places, strict=True):
        if ends[row] or filled.iloc[row].all() or tree.find([ids[row]])[0] < 0:
            ids[row] = tree.ids[tree.n_aggregates + place]
    return ids, tree
