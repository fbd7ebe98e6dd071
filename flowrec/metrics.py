"""Accuracy, kept as sums by level and step so that any selection of windows can be pooled exactly."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints

METRICS = ("rmse", "mae", "mase")
# The last axis of a table of sums.
SQUARED, ABSOLUTE, COUNT, SCALED, SCALED_COUNT = range(5)


def naive_scale(history: Floats, season: int) -> Floats:
    """MASE's unit: each series' mean absolute seasonal difference. NaN where that is zero or unknown."""
    lag = season if history.shape[1] > season else 1
    differences = np.abs(history[:, lag:] - history[:, :-lag])
    total, count = np.nansum(differences, axis=1), (~np.isnan(differences)).sum(axis=1)
    return np.divide(total, count, out=np.full(len(history), np.nan), where=total > 0)


def error_sums(forecast: Floats, actual: Floats, scale: Floats, levels: Mapping[str, Ints]) -> Floats:
    """Level × step × sum. Unknown actuals are left out."""
    error = np.abs(forecast - actual)
    scaled = error / scale[:, None]
    known, counted = ~np.isnan(error), ~np.isnan(scaled)
    error, scaled = np.where(known, error, 0), np.where(counted, scaled, 0)
    rows = [np.asarray(one, int) for one in levels.values()]
    starts = np.cumsum([0, *map(len, rows)])
    members = sparse.csr_matrix((np.ones(starts[-1]), np.concatenate(rows), starts), (len(rows), len(error)))
    return np.stack([members @ term for term in (error**2, error, known, scaled, counted)], axis=-1)


def pooled(sums: Floats, metric: str) -> float:
    """The metric over all cells of these sums, whatever their leading axes; NaN if there are none."""
    total = sums.reshape(-1, 5).sum(axis=0)
    top, bottom = {"rmse": (SQUARED, COUNT), "mae": (ABSOLUTE, COUNT), "mase": (SCALED, SCALED_COUNT)}[metric]
    mean = total[top] / total[bottom] if total[bottom] else np.nan
    return float(np.sqrt(mean) if metric == "rmse" else mean)


def coverage(low: Floats, high: Floats, actual: Floats) -> float:
    """The share of known actuals within their interval, ends included."""
    known, slack = ~np.isnan(actual), 1e-9 * np.abs(high).max(initial=0)
    return float(((actual >= low - slack) & (actual <= high + slack))[known].mean()) if known.any() else np.nan


def crps(samples: Floats, actual: Floats) -> Floats:
    """E|X − y| − E|X − X'| / 2, over the last axis of `samples`."""
    ordered, count = np.sort(samples, axis=-1), samples.shape[-1]
    return np.abs(ordered - actual[..., None]).mean(axis=-1) - ordered @ (2 * np.arange(count) + 1 - count) / count**2


def scaled(scores: Floats, actual: Floats) -> float:
    """Σ score / Σ |actual|, where the actual is known."""
    known = ~np.isnan(actual)
    return float(scores[known].sum() / np.abs(actual[known]).sum()) if actual[known].any() else np.nan
