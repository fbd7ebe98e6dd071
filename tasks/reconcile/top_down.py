"""Top-down and middle-out: the forecasts of one level, handed down a tree.

A layer is a set of series that covers each bottom series exactly once. Where a branch is shorter than the others, its
bottom series stands in for it in the layers below its end.
"""

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, did_you_mean, quote_some
from flowrec.network import Network
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import TopDownOptions

CANCELLED = 1e-12  # Siblings whose sum is less than this share of their sizes count as summing to zero.


def tree_of(options: TopDownOptions, structure: Structure) -> dict[str, Ints]:
    """Finds a strict tree within the structure, and returns the rows of each of its layers, from the top down."""
    layers = _layers(structure)
    start_level = getattr(options, "level", None)
    if start_level and start_level not in layers:
        hint = did_you_mean(start_level, layers)
        raise InputError(f"`level` must be one of {quote_some(layers, 12)}, not {start_level!r}{hint}")

    # The level that middle-out starts from is taken first, and then every layer that fits, the coarsest first.
    tree: list[str] = []
    for name in sorted(layers, key=lambda name: (name != start_level, len(layers[name]))):
        if all(_nested(structure, layers[name], layers[taken]) for taken in tree):
            tree.append(name)
    tree.sort(key=lambda name: len(layers[name]))

    has_one_total = bool(tree) and len(layers[tree[0]]) == 1
    if not has_one_total or (structure.S.data != 1).any():
        raise InputError(f"{options.method} needs a tree with one total at its top, and this structure has none")
    return {name: layers[name] for name in tree}


def _layers(structure: Structure) -> dict[str, Ints]:
    """Divides each level's aggregates into layers.

    Most levels are one layer. A matrix without level names has all its aggregates in one level, which is peeled into
    layers from the largest series down. Those are named "level", "level+", "level++" and so on.
    """
    first_bottom = structure.n_aggregates
    part_counts = np.diff(structure.S.indptr)
    layers: dict[str, Ints] = {}
    for level, rows in structure.tags.items():
        remaining = sorted(rows[rows < first_bottom].tolist(), key=lambda row: -part_counts[row])
        name = level
        while remaining:
            layer, remaining, uncovered = _peel(structure, remaining)
            if len(uncovered) and isinstance(structure, Network):
                break  # Paths that pass none of these nodes or edges are no short branches.
            layers[name] = np.array([*layer, *(first_bottom + uncovered).tolist()])
            name += "+"
    return layers


def _peel(structure: Structure, rows: list[int]) -> tuple[list[int], list[int], Ints]:
    """Takes, in order, each aggregate that overlaps none that was taken before.

    Returns the rows that were taken, those that were not, and the bottom series that the taken ones do not cover.
    """
    summing = structure.S
    covered = np.zeros(structure.n_bottom, dtype=bool)
    taken = []
    left = []
    for row in rows:
        parts = summing.indices[summing.indptr[row] : summing.indptr[row + 1]]
        if covered[parts].any():
            left.append(row)
        else:
            covered[parts] = True
            taken.append(row)
    return taken, left, np.flatnonzero(~covered)


def _nested(structure: Structure, layer: Ints, other: Ints) -> bool:
    """Tells whether each series of the finer layer lies within a single series of the coarser one."""
    coarse, fine = sorted((layer, other), key=len)
    overlaps = structure.S[fine] @ structure.S[coarse].T
    return bool(overlaps.nnz == len(fine))


def hand_down(options: TopDownOptions, structure: Structure, base: Floats, history: Floats) -> Floats:
    """Divides the starting layer's base forecasts among the bottom series, and sums those up again.

    `base` is of shape (series, steps), and `history` of shape (series, periods). Shares are taken of the parts' own
    sum, so that they add up to one even where an aggregate is measured apart.
    """
    tree = tree_of(options, structure)
    start_level = getattr(options, "level", None)
    start = list(tree).index(start_level) if start_level else 0
    layers = list(tree.values())[start:]
    past = _past_without_gaps(history[structure.n_aggregates :])
    if options.proportions == "forecast_proportions":
        return structure.aggregate(_by_forecasts(structure, layers, base, past))

    ancestors = _ancestors(structure, layers[0])
    if options.proportions == "average_proportions":
        sums = _sibling_sums(past, ancestors)
        past = np.divide(past, sums, out=np.zeros_like(past), where=sums != 0)  # A period with no flow has no shares.
    shares = _shares(ancestors, past.sum(axis=1, keepdims=True), fallback=base[structure.n_aggregates :])
    return structure.aggregate(base[layers[0]][ancestors] * shares)


def _past_without_gaps(history: Floats) -> Floats:
    """Fills each series' gaps with its mean, so that one which starts late has the share that it has had since."""
    known = ~np.isnan(history)
    means = np.nansum(history, axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    return np.where(known, history, means)


def _ancestors(structure: Structure, layer: Ints) -> Ints:
    """Returns, for each bottom series, the position in this layer of the series that covers it."""
    return np.asarray(structure.S[layer].argmax(axis=0)).ravel()


def _by_forecasts(structure: Structure, layers: list[Ints], base: Floats, past: Floats) -> Floats:
    """Hands the values down one layer at a time, in the proportions of each layer's own base forecasts."""
    bottom_layer = structure.n_aggregates + np.arange(structure.n_bottom)
    past_totals = past.sum(axis=1, keepdims=True)
    values = base[layers[0]]
    ancestors_above = _ancestors(structure, layers[0])
    for layer in [*layers[1:], bottom_layer]:
        ancestors = _ancestors(structure, layer)
        _, one_bottom_of_each = np.unique(ancestors, return_index=True)
        parents = ancestors_above[one_bottom_of_each]
        values = values[parents] * _shares(parents, base[layer], fallback=structure.S[layer] @ past_totals)
        ancestors_above = ancestors
    return values


def _sibling_sums(values: Floats, parents: Ints) -> Floats:
    """Returns for each row the sum of all rows with its parent, or zero where those cancel."""
    sums = np.zeros((parents.max() + 1, values.shape[1]))
    sizes = np.zeros_like(sums)
    np.add.at(sums, parents, values)
    np.add.at(sizes, parents, np.abs(values))
    return np.where(np.abs(sums) > CANCELLED * sizes, sums, 0.0)[parents]


def _shares(parents: Ints, preferred: Floats, fallback: Floats) -> Floats:
    """Returns each row's share of its parent.

    The shares follow `preferred`. Where the siblings sum to zero in that, they follow `fallback`, and else are equal.
    """
    shares = 1 / np.bincount(parents)[parents, None]
    for values in (fallback, preferred):
        sums = _sibling_sums(values, parents)
        usable = sums != 0
        shares = np.where(usable, values / np.where(usable, sums, 1), shares)
    return shares
