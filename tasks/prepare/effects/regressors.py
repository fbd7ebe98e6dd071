"""The effect of known regressors on the logarithm of each series, and the times at which they switch it off.

A bottom series is regressed on its own regressors and on those of the aggregates above it, since a promotion also
takes from its neighbours. Coefficients are shrunk to those of its level. An aggregate starts from its parts' effects.
"""

from functools import partial

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.blocks import Table, by_blocks, rowwise
from flowrec.structure import Structure
from flowrec.tasks.prepare.effects.filters import irregular
from flowrec.tasks.prepare.regressors import carried_on, extremes
from flowrec.tasks.prepare.relatives import of_ancestors, of_parts, volumes
from flowrec.tasks.prepare.tables import below, joined, mapped, product, tabulated, total


def switched_off(
    structure: Structure, values: Table, filled: Table, regressors: dict[str, Table]
) -> tuple[Table, dict[str, Table]]:
    """Series × period, through the horizon: where a regressor has a value at which nothing has flowed.

    The regressors are returned as if it had not, since that is all the effect that it has there.
    """
    m, rest = structure.n_aggregates, dict(regressors)
    flows = mapped(lambda own, filled: np.where(filled, 0, own), below(values, m), below(filled, m))
    off = mapped(lambda own: np.zeros(own.shape, dtype=bool), below(next(iter(regressors.values())), m))
    for name, table in ((name, below(table, m)) for name, table in regressors.items()):
        for value in (0,) if total(lambda own: not np.isin(own, (0, 1)).all(), table) else (0, 1):
            flowed, usual, surprise, occurs = rowwise(partial(_silences, value), table, flows).T
            everywhere = surprise.sum() > 7 and flowed.sum() <= 0.02 * usual.sum()
            if (
                own := (occurs > 0) & ((flowed <= 0.1 * usual) if everywhere else (flowed == 0) & (surprise > 12))
            ).any():
                off, parts = tabulated(partial(_switching, value), table, own, off)
                rest[name] = joined(product(of_parts(structure, rowwise(volumes, flows))[:m], parts), parts)
    return joined(product(abs(structure.A), mapped(np.logical_not, off)) == 0, off), rest


def _silences(value: int, table: Floats, values: Floats) -> Floats:
    """Series × what flowed at this value, what would usually, the surprise if nothing did, and whether it occurs."""
    flows, known, at = np.abs(np.nan_to_num(values)), ~np.isnan(values), table[:, : values.shape[1]] == value
    inside, outside = at & known, ~at & known
    times, others = inside.sum(axis=1), np.maximum(outside.sum(axis=1), 1)
    flowed, usual = (flows * inside).sum(axis=1), times * (flows * outside).sum(axis=1) / others
    # Minus the logarithm of the chance of so many zeros.
    surprise = -times * np.log1p(-((flows > 0) & outside).sum(axis=1) / (others + 1))
    return np.column_stack([flowed, usual, surprise, (table == value).any(axis=1)])


def _switching(value: int, table: Floats, switched: Mask, off: Mask) -> tuple[Mask, Floats]:
    at = (table == value) & switched[:, None]
    return off | at, np.nan_to_num(carried_on(np.where(at, np.nan, table)), nan=1 - value)


def regressor_effects(
    structure: Structure,
    logs: Table,
    known: Table,
    off: Table,
    volume: Floats,
    regressors: dict[str, Table],
    cycle: int,
) -> Table:
    """Series × period, through the horizon."""
    m, count = structure.n_aggregates, logs.shape[1]
    scaled = [_standardised(table, count) for table in regressors.values()]
    plain, levels = [table[:m] for table in scaled], [rows[rows < m] for rows in structure.tags.values() if rows[0] < m]
    above = [(of_ancestors(structure, rows), table[rows]) for rows in levels[-3:] for table in plain]

    def terms(paths: Ints) -> list[Floats]:
        """Each regressor, its value a period before, and its square; and those of the aggregates above."""
        own = (table[m + paths] for table in scaled)
        found = [term for one in own for term in (one, np.hstack([one[:, :1], one[:, :-1]]), (one**2 - 1) / 3)]
        return found + [means[paths] @ table for means, table in above]

    def effect(_: Floats, paths: Ints, fit: Floats) -> tuple[Floats]:
        own = _applied(terms(paths), fit)
        return (own - np.log(np.exp(own[:, :count]).mean(axis=1, keepdims=True)),)

    paths, targets = np.arange(structure.n_bottom), (below(logs, m), below(known, m))
    sums = by_blocks(lambda own, logs, known: _sums(terms(own), irregular(logs, cycle), known, cycle), paths, *targets)
    (bottom,) = tabulated(effect, targets[0], paths, _shrunk_fit(*map(np.concatenate, zip(*sums, strict=True))))
    factors = mapped(lambda own, off: np.exp(own) * ~off, bottom, below(off, m))
    effects = np.log(product(of_parts(structure, volume[m:])[:m], factors).clip(1e-3)) * ~off[:m]
    for rows in levels:
        left = irregular(logs[rows], cycle) - irregular(effects[rows, :count], cycle)
        own = [effects[rows], *(table[rows] for table in plain)]
        effects[rows] += _applied(own, _shrunk_fit(*_sums(own, left, known[rows], cycle)))
    return joined(effects, bottom)


def _standardised(table: Table, count: int) -> Table:
    """Less each series' mean. It goes not far beyond what the history has."""
    low, high = extremes(table, count)

    def centred(own: Floats) -> Floats:
        own = own.clip(low - (high - low) / 4 if low <= 0 else 0.75 * low, high + (high - low) / 4)
        own = np.log(own) if low > 0 and high > 1.5 * low else own
        return np.asarray(own - own[:, :count].mean(axis=1, keepdims=True))

    spread = np.sqrt(rowwise(lambda own: centred(own)[:, :count].var(axis=1), table).mean())
    spread = spread if spread > 1e-12 * max(abs(low), abs(high)) else np.inf
    return mapped(lambda own: centred(own) / spread, table)


def _sums(terms: list[Floats], target: Floats, known: Mask, cycle: int) -> tuple[Floats, Floats, Floats, Ints]:
    """All that a regression needs of each series."""
    design = irregular(np.stack([term[:, : target.shape[1]] for term in terms], axis=1), cycle) * known[:, None]
    grams, moments = design @ design.transpose(0, 2, 1), (design @ target[..., None])[..., 0]
    return grams, moments, (target**2 * known).sum(axis=1), np.maximum(known.sum(axis=1), 1)


def _applied(terms: list[Floats], fit: Floats) -> Floats:
    return np.asarray(np.clip(sum(term * fit[:, k, None] for k, term in enumerate(terms)), -6, 6))


def _shrunk_fit(grams: Floats, moments: Floats, squares: Floats, counts: Ints) -> Floats:
    """Random coefficients, whose mean and spread come from all these series by expectation maximisation."""
    size = moments.shape[1]
    noise, mean, spread = squares / counts + 1e-9, np.zeros(size), np.full(size, 0.01)
    varies = squares > 1e-12
    for _ in range(8 if varies.any() else 1):
        covariance = np.linalg.inv(grams / noise[:, None, None] + np.diag(1 / spread))
        pulls, evidence = (
            (covariance @ moments[..., None])[..., 0] / noise[:, None],
            covariance @ grams / noise[:, None, None],
        )
        mean = np.linalg.solve(
            evidence[varies].sum(axis=0) / spread[:, None] + np.eye(size) / 0.3**2, pulls[varies].sum(axis=0) / spread
        )
        fit = pulls + (covariance @ (mean / spread))
        left = squares - 2 * (fit * moments).sum(axis=1) + np.einsum("ij,ijk,ik->i", fit, grams, fit)
        noise = 1.5 * np.maximum(left, 0) / np.maximum(counts - np.trace(evidence, axis1=1, axis2=2), 1) + 1e-9
        spread = (((fit - mean) ** 2 + np.einsum("ijj->ij", covariance))[varies].sum(axis=0) + 1e-4) / (
            varies.sum() + 1
        )
    return np.asarray(fit * varies[:, None])
