"""The effect of known regressors on the logarithm of each series, and the times at which they switch it off.

A bottom series is regressed on its own regressors and on those of the aggregates above it, since a promotion also
takes from its neighbours. Coefficients are shrunk to those of its level. An aggregate starts from its parts' effects.
"""

import numpy as np
import pandas as pd

from flowrec.arrays import Floats, Mask
from flowrec.structure import Structure
from tasks.history.relatives import of_ancestors, of_parts, volumes
from tasks.models.effects.filters import irregular

BLOCK = 2_000  # series whose regressors are in memory at once


def switched_off(structure: Structure, values: Floats, regressors: dict[str, Floats]) -> tuple[Mask, dict[str, Floats]]:
    """Series × period, through the horizon: where a regressor has a value at which nothing has flowed.

    The regressors are returned as if it had not, since that is all the effect that it has there.
    """
    m, count, rest = structure.n_aggregates, values.shape[1], dict(regressors)
    flows, known = np.abs(np.nan_to_num(values[m:])), ~np.isnan(values[m:])
    off = np.zeros((structure.n_bottom, next(iter(regressors.values())).shape[1]), dtype=bool)
    for name, table in regressors.items():
        for value in (0, 1) if np.isin(table[m:], (0, 1)).all() else (0,):
            at = table[m:] == value
            inside, outside = at[:, :count] & known, ~at[:, :count] & known
            times, others = inside.sum(axis=1), np.maximum(outside.sum(axis=1), 1)
            flowed, usual = (flows * inside).sum(axis=1), times * (flows * outside).sum(axis=1) / others
            # Minus the logarithm of the chance of so many zeros.
            surprise = -times * np.log1p(-((flows > 0) & outside).sum(axis=1) / (others + 1))
            everywhere = surprise.sum() > 7 and flowed.sum() <= 0.02 * usual.sum()
            at &= ((flowed <= 0.1 * usual) if everywhere else (flowed == 0) & (surprise > 12))[:, None]
            if at.any():
                parts = pd.DataFrame(np.where(at, np.nan, table[m:])).ffill(axis=1).bfill(axis=1).fillna(1 - value)
                off, rest[name] = off | at, of_parts(structure, volumes(values[m:])) @ parts.to_numpy()
    return np.vstack([abs(structure.A) @ (~off).astype(float) == 0, off]), rest


def regressor_effects(
    structure: Structure,
    logs: Floats,
    known: Mask,
    off: Mask,
    volume: Floats,
    regressors: dict[str, Floats],
    cycle: int,
) -> Floats:
    """Series × period, through the horizon."""
    m, count, rest = structure.n_aggregates, logs.shape[1], irregular(logs, cycle)
    own = [term for table in regressors.values() for term in _terms(table, count)]
    plain = [next(iter(_terms(table, count))) for table in regressors.values()]
    levels = [rows[rows < m] for rows in structure.tags.values() if (rows < m).any()]
    above = [of_ancestors(structure, rows) @ table[rows] for rows in levels[-3:] for table in plain]
    effects = np.zeros(own[0].shape)
    effects[m:] = _shrunk_fit([*(term[m:] for term in own), *above], rest[m:], known[m:], volume[m:], cycle)
    effects[m:] -= np.log(np.exp(effects[m:, :count]).mean(axis=1, keepdims=True))
    parts = np.log((of_parts(structure, volume[m:]) @ (np.exp(effects[m:]) * ~off[m:])).clip(1e-3)) * ~off
    for rows in levels:
        left = rest[rows] - irregular(parts[rows, :count], cycle)
        terms = [parts[rows], *(table[rows] for table in plain)]
        effects[rows] = parts[rows] + _shrunk_fit(terms, left, known[rows], volume[rows], cycle)
    return effects


def _terms(table: Floats, count: int) -> list[Floats]:
    """The regressor, its value a period before, and its square. None goes far beyond what the history has."""
    low, high = table[:, :count].min(), table[:, :count].max()
    table = table.clip(low - (high - low) / 4 if low <= 0 else 0.75 * low, high + (high - low) / 4)
    table = np.log(table) if low > 0 and high > 1.5 * low else table
    table = table - table[:, :count].mean(axis=1, keepdims=True)
    table = table / (spread if (spread := table[:, :count].std()) > 1e-12 * max(abs(low), abs(high)) else np.inf)
    return [table, np.hstack([table[:, :1], table[:, :-1]]), (table**2 - 1) / 3]


def _shrunk_fit(terms: list[Floats], target: Floats, known: Mask, volume: Floats, cycle: int) -> Floats:
    """Random coefficients, whose mean and spread come from all these series by expectation maximisation."""
    count, size = target.shape[1], len(terms)
    grams, moments = np.zeros((len(target), size, size)), np.zeros((len(target), size))
    for start in range(0, len(target), BLOCK):
        rows = slice(start, start + BLOCK)
        design = irregular(np.stack([term[rows, :count] for term in terms], axis=1), cycle) * known[rows, None]
        grams[rows], moments[rows] = design @ design.transpose(0, 2, 1), (design @ target[rows, :, None])[..., 0]
    squares, counts = (target**2 * known).sum(axis=1), np.maximum(known.sum(axis=1), 1)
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
    return np.clip(sum(term * fit[:, k, None] for k, term in enumerate(terms)), -6, 6) * varies[:, None]
