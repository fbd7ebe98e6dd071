"""Top-down and middle-out: one level's forecasts, handed down a tree."""

import numpy as np

from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, nearest, some
from flowrec.network import Network
from flowrec.structure import Structure
from flowrec.tasks.config.reconcilers import TopDownOptions


def tree_of(options: TopDownOptions, structure: Structure) -> dict[str, Ints]:
    """The rows of a strict tree within the structure, level by level. A short branch's end stands in below itself."""
    S, p, m = structure.S, structure.n_bottom, structure.n_aggregates
    # An untagged matrix has one level of aggregates, which is peeled into layers from the largest down.
    layers: dict[str, Ints] = {}
    for level, rows in structure.tags.items():
        left = sorted(rows[rows < m].tolist(), key=lambda row: S.indptr[row] - S.indptr[row + 1])
        while left:
            covered, layer, rest = np.zeros(p, dtype=bool), [], []
            for row in left:
                members = S.indices[S.indptr[row] : S.indptr[row + 1]]
                if covered[members].any():
                    rest.append(row)
                else:
                    covered[members] = True
                    layer.append(row)
            if not covered.all() and isinstance(structure, Network):
                break
            layer += (m + np.flatnonzero(~covered)).tolist()
            layers[f"{level}{'+' * sum(name.rstrip('+') == level for name in layers)}"], left = np.array(layer), rest
    wanted = getattr(options, "level", None)
    if wanted and wanted not in layers:
        raise InputError(f"`level` must be one of {some(layers, 12)}, not {wanted!r}{nearest(wanted, layers)}")

    def nests(one: str, other: str) -> bool:
        coarse, fine = sorted((layers[one], layers[other]), key=len)
        return bool((S[fine] @ S[coarse].T).nnz == len(fine))

    chain: list[str] = []
    for name in sorted(layers, key=lambda name: (name != wanted, len(layers[name]))):
        if all(nests(name, other) for other in chain):
            chain.append(name)
    chain.sort(key=lambda name: len(layers[name]))
    if not chain or len(layers[chain[0]]) > 1 or (S.data != 1).any():
        raise InputError(f"{options.method} needs a tree with one total at its top, and this structure has none")
    return {name: layers[name] for name in chain}


def hand_down(options: TopDownOptions, structure: Structure, base: Floats, history: Floats) -> Floats:
    """Shares are of the parts' own sum, so that they add up to one where an aggregate is measured apart."""
    tree, m = tree_of(options, structure), structure.n_aggregates
    layers = list(tree.values())[list(tree).index(getattr(options, "level", None) or next(iter(tree))) :]
    owners = [np.asarray(structure.S[rows].argmax(axis=0)).ravel() for rows in layers]
    known, values = ~np.isnan(history[m:]), base[layers[0]]
    usual = np.nansum(history[m:], axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    past = np.where(known, history[m:], usual)  # a series that starts late has its share from then on
    if options.proportions != "forecast_proportions":
        sums = _sums(past, owners[0])
        if options.proportions == "average_proportions":  # a period with no flow has no proportions
            past = np.divide(past, sums, out=np.zeros_like(past), where=sums != 0)
        return structure.aggregate(values[owners[0]] * _shares(owners[0], past.sum(axis=1, keepdims=True), base[m:]))
    own = np.arange(structure.n_bottom)
    for above, rows, below in zip(owners, [*layers[1:], m + own], [*owners[1:], own], strict=True):
        parents = above[np.unique(below, return_index=True)[1]]
        values = values[parents] * _shares(parents, base[rows], structure.S[rows] @ past.sum(axis=1, keepdims=True))
    return structure.aggregate(values)


def _sums(values: Floats, parents: Ints) -> Floats:
    """Of each row's siblings and itself; zero where they cancel."""
    sums, sizes = np.zeros((2, parents.max() + 1, values.shape[1]))
    np.add.at(sums, parents, values)
    np.add.at(sizes, parents, np.abs(values))
    return np.where(np.abs(sums) > 1e-12 * sizes, sums, 0.0)[parents]


def _shares(parents: Ints, *choices: Floats) -> Floats:
    """By the first of these that does not sum to zero among siblings, and else equal."""
    shares = 1 / np.bincount(parents)[parents, None]
    for values in choices[::-1]:
        sums = _sums(values, parents)
        shares = np.where(sums != 0, values / np.where(sums != 0, sums, 1), shares)
    return shares
