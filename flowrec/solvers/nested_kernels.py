"""The compiled loops of the factorisation in `nested.py`, whose docstring defines the terms.

The vertices of the forest are numbered with the bottom series first, and then the nested aggregates, children
before their parents. Several arguments recur:

    start, index, value     each vertex's sparse vector over the crossing rows. Its entries are at the places k from
                            `start[vertex]` up to `start[vertex + 1]`, in row `index[k]`, with the value `value[k]`.
    child_start, children   the children of nested aggregate j are `children[child_start[j] : child_start[j + 1]]`.

Indices are unsigned, which spares each access numba's test for a negative one.
"""

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.solvers.kernels import kernel

SHELL_SORT_GAPS = (1750, 301, 57, 23, 10, 4, 1)
ROWS_SCANNED_PER_ENTRY = 30  # a scan of all rows sorts a pattern faster than comparisons, up to this many per entry


@kernel
def find_forest(row_start: Ints, row_series: Ints, order: Ints, n_bottom: int) -> tuple[Ints, Ints]:
    """Goes through rows of A in `order`, and takes each one that wholly contains every taken row that it overlaps.

    `row_start` and `row_series` are A's pattern by rows. Returns the rows taken, and each vertex's parent as a
    position among those rows, or -1 if it has none.
    """
    taken = np.empty(len(order), np.int64)
    parent = np.full(n_bottom + len(order), -1, np.int32)
    root_of = np.full(n_bottom, -1, np.int32)  # the largest taken row that holds each bottom series
    size = np.zeros(len(order), np.int64)
    last_seen_by = np.zeros(len(order), np.int64)  # row + 1, so that zero is none
    n_taken = 0
    for row in order:
        members = row_series[row_start[row] : row_start[row + 1]]
        left_outside = 0  # counts the series that are in an overlapped tree, but not in this row
        for series in members:
            root = root_of[series]
            if root >= 0:
                if last_seen_by[root] != row + 1:
                    last_seen_by[root] = row + 1
                    left_outside += size[root]
                left_outside -= 1
        if left_outside == 0:
            for series in members:
                child = series if root_of[series] < 0 else n_bottom + root_of[series]
                parent[child] = n_taken
                root_of[series] = n_taken
            taken[n_taken] = row
            size[n_taken] = len(members)
            n_taken += 1
    return taken[:n_taken], parent[: n_bottom + n_taken]


# Slice assignment and `sort` would take numba several seconds more to compile than these two loops.
@kernel
def _grown(array: Ints, size: int) -> Ints:
    grown = np.empty(size, np.uint32)
    for k in range(len(array)):
        grown[k] = array[k]
    return grown


@kernel
def _shell_sort(array: Ints) -> None:
    for gap in SHELL_SORT_GAPS:
        for k in range(gap, len(array)):
            held = array[k]
            place = k
            while place >= gap and array[place - gap] > held:
                array[place] = array[place - gap]
                place -= gap
            array[place] = held


@kernel
def merge_patterns(
    bottom_start: Ints, bottom_index: Ints, child_start: Ints, children: Ints, n_crossing: int
) -> tuple[Ints, Ints]:
    """Returns `start` and `index` for all vertices, given those of the bottom series.

    A nested aggregate's pattern is the sorted union of its children's.
    """
    n_bottom = len(bottom_start) - 1
    n_nested = len(child_start) - 1
    start = np.empty(n_bottom + n_nested + 1, np.uint64)
    for k in range(n_bottom + 1):
        start[k] = bottom_start[k]
    index = _grown(bottom_index, 2 * len(bottom_index) + n_crossing)
    last_seen_by = np.full(n_crossing, -1, np.int64)
    end = len(bottom_index)
    for aggregate in range(n_nested):
        if end + n_crossing > len(index):
            index = _grown(index, 2 * len(index))
        first = end
        for child in children[child_start[aggregate] : child_start[aggregate + 1]]:
            for k in range(start[child], start[child + 1]):
                if last_seen_by[index[k]] != aggregate:
                    last_seen_by[index[k]] = aggregate
                    index[end] = index[k]
                    end += 1
        if n_crossing < ROWS_SCANNED_PER_ENTRY * (end - first):
            for row in range(n_crossing):
                if last_seen_by[row] == aggregate:
                    index[first] = row
                    first += 1
        else:
            _shell_sort(index[first:end])
        start[n_bottom + aggregate + 1] = end
    return start, index[:end]


@kernel
def transpose_pattern(start: Ints, index: Ints, n_crossing: int) -> tuple[Ints, Ints, Ints]:
    """Lists the entries by crossing row. Returns where each row's entries start, their vertices, and their places k."""
    row_start = np.zeros(n_crossing + 1, np.int64)
    for row in index:
        row_start[row + 1] += 1
    next_entry = np.zeros(n_crossing, np.int64)
    for k in range(n_crossing):
        next_entry[k] = row_start[k]
        row_start[k + 1] += row_start[k]
    vertices = np.empty(len(index), np.uint32)
    places = np.empty(len(index), np.uint32)
    for vertex in range(len(start) - 1):
        for k in range(start[vertex], start[vertex + 1]):
            entry = next_entry[index[k]]
            vertices[entry] = vertex
            places[entry] = k
            next_entry[index[k]] += 1
    return row_start, vertices, places


@kernel
def eliminate(
    start: Ints,
    index: Ints,
    value: Floats,
    child_start: Ints,
    children: Ints,
    bottom_variance: Floats,
    nested_variance: Floats,
    n_crossing: int,
) -> Floats:
    """Writes the nested aggregates' vectors into `value`, children first. Returns the variance below each."""
    n_bottom = len(bottom_variance)
    below = np.zeros(len(nested_variance))
    vector = np.zeros(n_crossing)  # the current aggregate's, in dense form
    for aggregate in range(len(nested_variance)):
        for child in children[child_start[aggregate] : child_start[aggregate + 1]]:
            if child < n_bottom:
                coefficient = bottom_variance[child]
                below[aggregate] += coefficient
            else:
                nested_child = child - n_bottom
                coefficient = nested_variance[nested_child] / (nested_variance[nested_child] + below[nested_child])
                below[aggregate] += coefficient * below[nested_child]
            if coefficient != 0:
                for k in range(start[child], start[child + 1]):
                    vector[index[k]] += coefficient * value[k]
        for k in range(start[n_bottom + aggregate], start[n_bottom + aggregate + 1]):
            value[k] = vector[index[k]]
            vector[index[k]] = 0.0
    return below


@kernel
def densify(start: Ints, index: Ints, value: Floats, vertices: Ints, n_crossing: int) -> Floats:
    """Returns the vectors of some vertices as a dense (vertices, crossing rows) matrix."""
    dense = np.zeros((len(vertices), n_crossing))
    for position, vertex in enumerate(vertices):
        for k in range(start[vertex], start[vertex + 1]):
            dense[position, index[k]] = value[k]
    return dense


@kernel
def add_outer_products(
    matrix: Floats,
    rows: Ints,
    row_start: Ints,
    vertices: Ints,
    places: Ints,
    start: Ints,
    index: Ints,
    value: Floats,
    weight: Floats,
) -> None:
    """Adds Σ weight · v vᵀ, over the vertices' vectors v, to these `rows` of the matrix's upper triangle.

    `row_start`, `vertices` and `places` come from `transpose_pattern`. One row at a time stays in cache.
    """
    for row in rows:
        matrix_row = matrix[row]
        for entry in range(row_start[row], row_start[row + 1]):
            vertex = vertices[entry]
            if weight[vertex] != 0:
                place = np.uint64(places[entry])
                scale = weight[vertex] * value[place]
                for k in range(place, start[vertex + 1]):
                    matrix_row[index[k]] += scale * value[k]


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
    """Substitutes forward through the nested rows, from the leaves to the roots, in place.

    `nested` and `crossing` are those rows of the right-hand sides, as (rows, columns). Here `parent` and `start`
    cover the nested aggregates only.
    """
    from_children = np.zeros(nested.shape)
    for aggregate in range(len(nested)):
        for column in range(nested.shape[1]):
            remainder = nested[aggregate, column] - from_children[aggregate, column]
            nested[aggregate, column] = remainder / pivot[aggregate]
        if parent[aggregate] >= 0:
            for column in range(nested.shape[1]):
                passed_up = from_children[aggregate, column] + below[aggregate] * nested[aggregate, column]
                from_children[parent[aggregate], column] += passed_up
        if nested.shape[1] == 1:
            multiplier = nested[aggregate, 0]
            for k in range(start[aggregate], start[aggregate + 1]):
                crossing[index[k], 0] -= value[k] * multiplier
            continue
        for k in range(start[aggregate], start[aggregate + 1]):
            row = index[k]
            entry = value[k]
            for column in range(nested.shape[1]):
                crossing[row, column] -= entry * nested[aggregate, column]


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
    """Substitutes back through the nested rows, from the roots to the leaves, in place.

    `nested` is as `sweep_up` left it, and `crossing` holds the solution for the crossing rows.
    """
    from_ancestors = np.zeros(nested.shape)
    correction = np.empty(nested.shape[1])
    for aggregate in range(len(nested) - 1, -1, -1):
        above = parent[aggregate]
        for column in range(nested.shape[1]):
            if above >= 0:
                from_ancestors[aggregate, column] = from_ancestors[above, column] + nested[above, column]
            correction[column] = below[aggregate] * from_ancestors[aggregate, column]
        if nested.shape[1] == 1:
            from_crossing = 0.0
            for k in range(start[aggregate], start[aggregate + 1]):
                from_crossing += value[k] * crossing[index[k], 0]
            correction[0] += from_crossing
        else:
            for k in range(start[aggregate], start[aggregate + 1]):
                row = index[k]
                entry = value[k]
                for column in range(nested.shape[1]):
                    correction[column] += entry * crossing[row, column]
        for column in range(nested.shape[1]):
            nested[aggregate, column] -= correction[column] / pivot[aggregate]
