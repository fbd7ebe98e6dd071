"""Guesses which columns of labels name a history's series, and whether they spell a route or nest as groups.

A *key* is a column that helps to name a series. A column is handled as its *codes*: an integer for each row, which is
the same wherever the label is.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowrec.arrays import Ints
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.labels import Labels
from flowrec.tasks.ingest.formats.table import Table
from flowrec.tasks.ingest.formats.words import folded

MAX_KEYS = 6
MIN_ROWS_PER_SERIES = 3  # a column that splits the rows more finely, such as an order number, names no series
MAX_EMPTY_SHARE = 0.5  # of a key's rows

# Parts of folded names.
ROUTE_START = re.compile(r"origin|source|^from|^von|^start")
ROUTE_MIDDLE = re.compile(r"via|hub|carrier")
ROUTE_END = re.compile(r"dest|target|^to($|[_ ])|^nach|^end")  # "to" and "to_city", but not "town"


@dataclass(frozen=True)
class GuessedStructure:
    """Names of columns. Either `route` or `groups` is filled."""

    route: list[str]
    groups: list[list[str]]
    regressor_candidates: list[str]  # labels that change over a series' time
    unused: list[str]


def guess_structure(
    table: Table, columns: list[int], times: Ints | None = None, regular_times: bool = False
) -> GuessedStructure:
    """Guesses the structure from these columns of labels.

    `times` are the codes of the time column, or None if each row is a whole series. `regular_times` says that the rows
    are periods, and not transactions at any time of day.
    """
    labels = {table.header[column]: table.labels(column, required=False) for column in columns}
    keys, unused = _choose_keys(labels, len(table), is_long=times is not None)
    regressor_candidates = []
    if times is not None and regular_times:
        for name in list(keys):
            if _changes_over_time(name, keys, times):
                regressor_candidates.append(name)
                del keys[name]
    if not keys:
        raise InputError(f"{table.name} has no column that names its series, such as a shop or a product; add one")
    route = _as_route([name for name in table.header if name in keys])
    groups = [] if route else _as_groups(keys)
    return GuessedStructure(route, groups, regressor_candidates, unused)


def determines(codes: Ints, dependent: Ints) -> bool:
    """Tells whether each label of the first column has just one of the second beside it, as a town has one country."""
    pairs = codes.astype(np.int64) * (dependent.max() + 1) + dependent
    return len(pd.unique(pairs)) == len(pd.unique(codes))


def _combined(columns: Iterable[Ints], row_count: int) -> Ints:
    """Numbers the distinct combinations of the columns' labels from 0, and returns each row's number."""
    combinations = np.zeros(row_count, np.int64)
    for codes in columns:
        combinations, _ = pd.factorize(combinations * (codes.max() + 1) + codes)
    return combinations


def _choose_keys(labels: dict[str, Labels], row_count: int, is_long: bool) -> tuple[dict[str, Ints], list[str]]:
    """Returns the codes of the columns that name series, from the fewest labels to the most, and the others' names."""
    keys: dict[str, Ints] = {}
    unused = []
    series: Ints = np.zeros(row_count, np.int64)
    for name in sorted(labels, key=lambda name: len(labels[name].texts)):
        codes, texts = labels[name]
        finer_series = _combined([series, codes], row_count)
        duplicates_a_key = any(determines(key, codes) and determines(codes, key) for key in keys.values())
        splits_too_finely = MIN_ROWS_PER_SERIES * (finer_series.max() + 1) > row_count
        is_incidental = is_long and (splits_too_finely or _is_mostly_empty(labels[name]))
        is_needless_constant = len(texts) == 1 and len(labels) > 1
        if duplicates_a_key or is_incidental or is_needless_constant or len(keys) == MAX_KEYS:
            unused.append(name)
        else:
            keys[name] = codes
            series = finer_series
    return keys, unused


def _is_mostly_empty(labels: Labels) -> bool:
    return "" in labels.texts and (labels.codes == labels.texts.index("")).mean() > MAX_EMPTY_SHARE


def _changes_over_time(name: str, keys: dict[str, Ints], times: Ints) -> bool:
    """Tells whether a key is rather a state of its series, such as a status.

    It is one if it varies within the series that the other keys name, although those have just one row for each time.
    """
    if len(keys) == 1:
        return False
    row_count = len(times)
    series = _combined([codes for other_name, codes in keys.items() if other_name != name], row_count)
    if determines(series, keys[name]):
        return False
    return _combined([series, times], row_count).max() + 1 == row_count


def _as_route(names: list[str]) -> list[str]:
    """Orders the names from a route's start to its end. The list is empty unless each name is just one kind of stop."""
    starts = [name for name in names if ROUTE_START.search(folded(name))]
    middles = [name for name in names if ROUTE_MIDDLE.search(folded(name))]
    ends = [name for name in names if ROUTE_END.search(folded(name))]
    stops = starts + middles + ends
    return stops if starts and ends and sorted(stops) == sorted(names) else []


def _as_groups(keys: dict[str, Ints]) -> list[list[str]]:
    """Makes a level of each key with its parents, which are the keys that it determines, and a last level of all."""
    levels = []
    for codes in keys.values():
        with_parents = [name for name, parent_codes in keys.items() if determines(codes, parent_codes)]
        if len(with_parents) < len(keys):
            levels.append(with_parents)
    return [*levels, list(keys)]
