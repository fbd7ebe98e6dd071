"""The reconcilers that FlowRec is compared with, all hierarchicalforecast's, in sparse form where it has one."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import psutil
from scipy import sparse

from flowrec.arrays import Floats, Ints
from flowrec.errors import InputError, nearest, some
from flowrec.network import Network
from flowrec.structure import Structure
from tasks.config.reconcilers import ErmOptions, MiddleOutOptions, MinTOptions, Reconciler, TopDownOptions

LEAST_DEVIATION = 3e-4  # of the typical one; hierarchicalforecast refuses variances below 1e-8


def needs_residuals(options: Reconciler) -> bool:
    return isinstance(options, ErmOptions) or getattr(options, "estimator", "") in ("wls_var", "shrink")


def _dense_bytes(options: Reconciler, structure: Structure) -> int:
    n, p = len(structure), structure.n_bottom
    if isinstance(options, ErmOptions):
        return 8 * (6 * n * n if options.estimator == "closed" else 3 * n * p * n * 64)
    if isinstance(options, MiddleOutOptions):
        return 16 * n * p
    return 48 * n * n if getattr(options, "estimator", "") == "shrink" else 0


def validate(options: Reconciler, structure: Structure) -> None:
    """Refuses a method that cannot work on this structure, before it tries."""
    if (needed := _dense_bytes(options, structure)) > (free := psutil.virtual_memory().available):
        raise InputError(
            f"this baseline is dense, and would need about {needed / 2**30:,.0f} GB of memory for {len(structure):,} "
            f"series where {free / 2**30:.0f} GB are free; FlowRec with `weights: shrink` needs no dense matrix"
        )
    if isinstance(options, TopDownOptions):
        _tree(options, structure)


def _tree(options: TopDownOptions, structure: Structure) -> tuple[Ints, dict[str, Ints]]:
    """The rows of a strict tree within the structure, level by level, and each level's place among them."""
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
            if not covered.all():
                break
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
    # Children follow the order of their parents, as hierarchicalforecast assumes.
    owners = [np.asarray(S[layers[name]].argmax(axis=0)).ravel() for name in chain]
    bottom = np.lexsort(owners[::-1])
    levels = [layers[name][list(dict.fromkeys(owner[bottom]))] for name, owner in zip(chain, owners, strict=True)]
    ends = np.cumsum([0, *map(len, levels), p])
    return np.concatenate([*levels, m + bottom]), {
        n: np.arange(a, b) for n, a, b in zip([*chain, ""], ends, ends[1:], strict=False)
    }


def prepare(
    options: Reconciler, structure: Structure, base: Floats, residuals: Floats, history: Floats
) -> Callable[[], Floats]:
    """The call to be measured. `history` and `residuals` both end at the cutoff."""
    from hierarchicalforecast import methods

    validate(options, structure)
    S, unit, given = structure.S, 1.0, dict[str, Any]()
    if isinstance(options, TopDownOptions):
        return partial(_through_tree, options, structure, base, np.nan_to_num(history))
    if isinstance(options, ErmOptions):
        width = min(history.shape[1], residuals.shape[1], 512 if options.estimator == "closed" else 64)
        actual = np.nan_to_num(history[:, -width:])
        given = {"y_insample": actual, "y_hat_insample": actual - np.nan_to_num(residuals[:, -width:])}
        method, S = methods.ERM(options.estimator, options.penalty), S.toarray()
    elif not isinstance(options, MinTOptions):
        method = methods.BottomUpSparse()
    else:
        if needs_residuals(options):
            errors, unit = _usable(residuals)
            given = {"y_insample": errors, "y_hat_insample": np.zeros_like(errors)}
        if options.estimator == "shrink":
            method, S = methods.MinTrace("mint_shrink", options.nonnegative), S.toarray()
        else:
            method = methods.MinTraceSparse(options.estimator, options.nonnegative)

    def run() -> Floats:
        values = method.fit_predict(S=S, y_hat=base / unit, **given)["mean"] * unit
        # Its quadratic programme leaves values like -1e-9.
        bottom = values[structure.n_aggregates :]
        return structure.aggregate(np.maximum(bottom, 0)) if getattr(options, "nonnegative", False) else values

    return run


def _usable(residuals: Floats) -> tuple[Floats, float]:
    """Residuals in units of the typical one, with a trace of noise for series that never err."""
    known = ~np.isnan(residuals)
    errors, known = residuals[:, known.any(axis=0)], known[:, known.any(axis=0)]
    deviation = np.ma.masked_invalid(errors).std(axis=1).filled(0)
    unit = float(np.median(deviation[deviation > 0])) if deviation.any() else 1.0
    noise = np.random.default_rng(0).choice([-1.0, 1.0], errors.shape)
    errors = np.where((deviation < LEAST_DEVIATION * unit)[:, None], LEAST_DEVIATION * noise, errors / unit)
    return np.where((known.sum(axis=1) < 2)[:, None], noise, errors), unit


def _through_tree(options: TopDownOptions, structure: Structure, base: Floats, history: Floats) -> Floats:
    from hierarchicalforecast import methods

    rows, tags = _tree(options, structure)
    order = rows[-structure.n_bottom :] - structure.n_aggregates
    S: Any = sparse.csr_matrix(structure.S[rows][:, order])
    if isinstance(options, MiddleOutOptions):
        method, S = methods.MiddleOutSparse(options.level, options.proportions), S.toarray()
    else:
        method = methods.TopDownSparse(options.proportions)
    values = method.fit_predict(S=S, y_hat=base[rows], tags=tags, y_insample=history[rows])["mean"]
    return structure.aggregate(values[-structure.n_bottom :][np.argsort(order)])


def needs_past(options: Reconciler) -> bool:
    return needs_residuals(options) or isinstance(options, TopDownOptions)


def method(options: Reconciler, residuals: Floats, history: Floats) -> Callable[[Structure, Ints, Floats], Floats]:
    """The baseline on a network that events have changed. Series in later slots have no past."""

    def run(structure: Structure, slots: Ints, base: Floats) -> Floats:
        known = np.minimum(slots, len(history) - 1)
        errors, past = (np.where((known == slots)[:, None], table[known], np.nan) for table in (residuals, history))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return prepare(options, structure, base, errors, past)()

    return run


def follows_routes(options: Reconciler, structure: Structure) -> bool:
    """Whether it can be run again after events. One that learns from past flows cannot, where they may be rerouted."""
    return not (isinstance(options, ErmOptions | TopDownOptions) and isinstance(structure, Network))
