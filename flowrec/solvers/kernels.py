"""Compiled loops: products with A, and the factorisation in `nested.py`.

There, an *item* is a bottom series or a nested aggregate, with a sparse vector over the crossing rows.
Items are stored together, bottom series first, as `start`, `index` and `value`.
Indices are unsigned, which spares each access numba's test for a negative one.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from flowrec.arrays import Floats, Ints


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # no folder to cache in
        return numba.njit(nogil=True, error_model="numpy")(function)


@kernel
def nest(start: Ints, index: Ints, order: Ints, columns: int) -> tuple[Ints, Ints]:
    """Takes, in `order`, each row that wholly contains every taken row that it touches.

    Returns the rows taken, and each item's parent among them (-1 for none).
    """
    taken = np.empty(len(order), np.int64)
    parent = np.full(columns + len(order), -1, np.int32)
    top = np.full(columns, -1, np.int32)
    size = np.zeros(len(order), np.int64)
    seen = np.zeros(len(order), np.int64)
    count = 0
    for row in order:
        members = index[start[row] : start[row + 1]]
        unseen = 0
        for column in members:
            group = top[column]
            if group >= 0:
                if seen[group] != row + 1:
                    seen[group] = row + 1
                    unseen += size[group]
                unseen -= 1
        if unseen == 0:
            for column in members:
                parent[column if top[column] < 0 else columns + top[column]] = count
                top[column] = count
            taken[count], size[count] = row, len(members)
            count += 1
    return taken[:count], parent[: columns + count]


# Slice assignment and `sort` would take numba several seconds more to compile than these loops.
@kernel
def _grown(array: Ints, size: int) -> Ints:
    grown = np.empty(size, np.uint32)
    for k in range(len(array)):
        grown[k] = array[k]
    return grown


@kernel
def _sort(array: Ints) -> None:
    for gap in (1750, 301, 57, 23, 10, 4, 1):  # Shell's method
        for k in range(gap, len(array)):
            held, place = array[k], k
            while place >= gap and array[place - gap] > held:
                array[place] = array[place - gap]
                place -= gap
            array[place] = held


@kernel
def merge_patterns(start: Ints, index: Ints, kin: Ints, child: Ints, rows: int) -> tuple[Ints, Ints]:
    """Appends to the bottom series' patterns each nested aggregate's: the union of its children's."""
    columns, nested = len(start) - 1, len(kin) - 1
    ends = np.empty(columns + nested + 1, np.uint64)
    for k in range(columns + 1):
        ends[k] = start[k]
    merged = _grown(index, 2 * len(index) + rows)
    seen = np.full(rows, -1, np.int64)
    end = len(index)
    for node in range(nested):
        if end + rows > len(merged):
            merged = _grown(merged, 2 * len(merged))
        first = end
        for item in child[kin[node] : kin[node + 1]]:
            for k in range(ends[item], ends[item + 1]):
                if seen[merged[k]] != node:
                    seen[merged[k]] = node
                    merged[end] = merged[k]
                    end += 1
        if rows < 30 * (end - first):  # a scan sorts a fairly full pattern faster than comparisons do
            for row in range(rows):
                if seen[row] == node:
                    merged[first] = row
                    first += 1
        else:
            _sort(merged[first:end])
        ends[columns + node + 1] = end
    return ends, merged[:end]


@kernel
def transpose(start: Ints, index: Ints, rows: int) -> tuple[Ints, Ints, Ints]:
    """For each row, the items that it is in, and where."""
    first = np.zeros(rows + 1, np.int64)
    for row in index:
        first[row + 1] += 1
    free = np.zeros(rows, np.int64)
    for k in range(rows):
        free[k] = first[k]
        first[k + 1] += first[k]
    items, places = np.empty(len(index), np.uint32), np.empty(len(index), np.uint32)
    for item in range(len(start) - 1):
        for k in range(start[item], start[item + 1]):
            slot = free[index[k]]
            items[slot], places[slot] = item, k
            free[index[k]] += 1
    return first, items, places


@kernel
def eliminate(
    start: Ints, index: Ints, value: Floats, kin: Ints, child: Ints, bottom: Floats, own: Floats, rows: int
) -> Floats:
    """Fills in the nested aggregates' vectors, children first; returns the variance below each."""
    columns = len(bottom)
    below = np.zeros(len(own))
    total = np.zeros(rows)
    for node in range(len(own)):
        for item in child[kin[node] : kin[node + 1]]:
            if item < columns:
                share = bottom[item]
                below[node] += share
            else:
                share = own[item - columns] / (own[item - columns] + below[item - columns])
                below[node] += share * below[item - columns]
            if share != 0:
                for k in range(start[item], start[item + 1]):
                    total[index[k]] += share * value[k]
        for k in range(start[columns + node], start[columns + node + 1]):
            value[k] = total[index[k]]
            total[index[k]] = 0.0
    return below


@kernel
def add_gram(
    gram: Floats,
    rows: Ints,
    first: Ints,
    items: Ints,
    places: Ints,
    start: Ints,
    index: Ints,
    value: Floats,
    weight: Floats,
) -> None:
    """Adds Σ weight · v vᵀ to some rows of the upper triangle; one row at a time stays in cache."""
    for row in rows:
        line = gram[row]
        for entry in range(first[row], first[row + 1]):
            item = items[entry]
            if weight[item] != 0:
                place = np.uint64(places[entry])
                scale = weight[item] * value[place]
                for k in range(place, start[item + 1]):
                    line[index[k]] += scale * value[k]


@kernel
def sweep_up(
    nested: Floats,
    crossing: Floats,
    parent: Ints,
    start: Ints,
    index: Ints,
    value: Floats,
    below: Floats,
    pivot: Floats,
) -> None:
    """Forward substitution through the nested rows, in place."""
    carried = np.zeros(nested.shape)
    for node in range(len(nested)):
        for h in range(nested.shape[1]):
            nested[node, h] = (nested[node, h] - carried[node, h]) / pivot[node]
        if parent[node] >= 0:
            for h in range(nested.shape[1]):
                carried[parent[node], h] += carried[node, h] + below[node] * nested[node, h]
        if nested.shape[1] == 1:
            own = nested[node, 0]
            for k in range(start[node], start[node + 1]):
                crossing[index[k], 0] -= value[k] * own
            continue
        for k in range(start[node], start[node + 1]):
            row, entry = index[k], value[k]
            for h in range(nested.shape[1]):
                crossing[row, h] -= entry * nested[node, h]


@kernel
def sweep_down(
    nested: Floats,
    crossing: Floats,
    parent: Ints,
    start: Ints,
    index: Ints,
    value: Floats,
    below: Floats,
    pivot: Floats,
) -> None:
    """Back substitution through the nested rows, in place."""
    above = np.zeros(nested.shape)
    total = np.empty(nested.shape[1])
    for node in range(len(nested) - 1, -1, -1):
        for h in range(nested.shape[1]):
            if parent[node] >= 0:
                above[node, h] = above[parent[node], h] + nested[parent[node], h]
            total[h] = below[node] * above[node, h]
        if nested.shape[1] == 1:
            own = 0.0
            for k in range(start[node], start[node + 1]):
                own += value[k] * crossing[index[k], 0]
            total[0] += own
        else:
            for k in range(start[node], start[node + 1]):
                row, entry = index[k], value[k]
                for h in range(nested.shape[1]):
                    total[h] += entry * crossing[row, h]
        for h in range(nested.shape[1]):
            nested[node, h] -= total[h] / pivot[node]


@kernel
def largest(array: Floats) -> Floats:
    """The largest magnitude in each column, or NaN; NumPy is slow at this when rows are short."""
    found = np.zeros(array.shape[1])
    for row in range(array.shape[0]):
        for column in range(array.shape[1]):
            size = abs(array[row, column])
            found[column] = size if size > found[column] or size != size else found[column]
    return found


@kernel
def densify(start: Ints, index: Ints, value: Floats, items: Ints, rows: int) -> Floats:
    dense = np.zeros((len(items), rows))
    for line, item in enumerate(items):
        for k in range(start[item], start[item + 1]):
            dense[line, index[k]] = value[k]
    return dense


@kernel
def product(start: Ints, index: Ints, value: Floats, bottom: Floats, rows: int) -> Floats:
    """A · bottom, for A by columns: the long side streams by while the short one stays in cache."""
    sums = np.zeros((rows, bottom.shape[1]))
    for column in range(len(bottom)):
        if bottom.shape[1] > 1:
            for k in range(start[column], start[column + 1]):
                row, entry = index[k], value[k]
                for h in range(bottom.shape[1]):
                    sums[row, h] += entry * bottom[column, h]
        elif bottom[column, 0] != 0:
            flow = bottom[column, 0]
            for k in range(start[column], start[column + 1]):
                sums[index[k], 0] += value[k] * flow
    return sums


@kernel
def negative_transposed(start: Ints, index: Ints, value: Floats, multipliers: Floats, out: Floats) -> None:
    """out = −Aᵀ · multipliers, for A by columns."""
    for column in range(len(out)):
        if out.shape[1] > 1:
            for h in range(out.shape[1]):
                out[column, h] = 0.0
            for k in range(start[column], start[column + 1]):
                row, entry = index[k], value[k]
                for h in range(out.shape[1]):
                    out[column, h] -= entry * multipliers[row, h]
        else:
            total = 0.0
            for k in range(start[column], start[column + 1]):
                total -= value[k] * multipliers[index[k], 0]
            out[column, 0] = total


@kernel
def gram_product(start: Ints, index: Ints, value: Floats, weight: Floats, multipliers: Floats) -> Floats:
    """A diag(weight) Aᵀ · multipliers, for A by columns."""
    sums = np.zeros(len(multipliers))
    for column in range(len(weight)):
        total = 0.0
        for k in range(start[column], start[column + 1]):
            total += value[k] * multipliers[index[k]]
        total *= weight[column]
        for k in range(start[column], start[column + 1]):
            sums[index[k]] += value[k] * total
    return sums
