"""Measures of accuracy.

The errors of point forecasts are kept as sums by level and step, so that any set of windows can be pooled exactly.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Ints

METRICS = ("rmse", "mae", "mase")

# The positions on the last axis of a table of sums. Scaled errors have their own count, as some series have no scale.
SUM_COUNT = 5
SQUARED, ABSOLUTE, COUNT, SCALED, SCALED_COUNT = range(SUM_COUNT)
# The sums that are each metric's numerator and denominator.
RATIOS = {"rmse": (SQUARED, COUNT), "mae": (ABSOLUTE, COUNT), "mase": (SCALED, SCALED_COUNT)}

# An actual that misses its interval by less than this share of the largest upper end does so by rounding error.
COVERAGE_TOLERANCE = 1e-9


def naive_scale(history: Floats, season: int) -> Floats:
    """Returns MASE's unit, `(series,)`: the mean absolute seasonal difference, or NaN where that is zero or unknown.

    A history, `(series, periods)`, that is no longer than a season is differenced by one period instead.
    """
    lag = season if history.shape[1] > season else 1
    differences = np.abs(history[:, lag:] - history[:, :-lag])
    total = np.nansum(differences, axis=1)
    count = (~np.isnan(differences)).sum(axis=1)
    return np.divide(total, count, out=np.full(len(history), np.nan), where=total > 0)


def error_sums(forecast: Floats, actual: Floats, scale: Floats, levels: Mapping[str, Ints]) -> Floats:
    """Sums the errors over each level's series, to an array of shape `(levels, steps, SUM_COUNT)`.

    Args:
        forecast, actual: `(series, steps)`. Unknown actuals are left out.
        scale: `(series,)`, from `naive_scale`.
        levels: the rows of each level.
    """
    errors = np.abs(forecast - actual)
    scaled_errors = errors / scale[:, None]
    has_error = ~np.isnan(errors)
    has_scaled_error = ~np.isnan(scaled_errors)
    errors = np.where(has_error, errors, 0)
    scaled_errors = np.where(has_scaled_error, scaled_errors, 0)
    membership = _membership_matrix(levels, len(errors))
    terms = (errors**2, errors, has_error, scaled_errors, has_scaled_error)
    return np.stack([membership @ term for term in terms], axis=-1)


def _membership_matrix(levels: Mapping[str, Ints], series_count: int) -> sparse.csr_matrix:
    """Returns the matrix, `(levels, series)`, that has a 1 where a series belongs to a level."""
    members = [np.asarray(rows, int) for rows in levels.values()]
    starts = np.cumsum([0, *map(len, members)])
    return sparse.csr_matrix((np.ones(starts[-1]), np.concatenate(members), starts), (len(members), series_count))


def pooled(sums: Floats, metric: str) -> float:
    """Returns the metric over all errors in these sums, whatever their leading axes, or NaN if there are none."""
    totals = sums.reshape(-1, SUM_COUNT).sum(axis=0)
    numerator, denominator = RATIOS[metric]
    if not totals[denominator]:
        return np.nan
    mean = totals[numerator] / totals[denominator]
    return float(np.sqrt(mean) if metric == "rmse" else mean)


def coverage(low: Floats, high: Floats, actual: Floats) -> float:
    """Returns the share of the known actuals that lie within their interval, ends included, or NaN if none is known."""
    known = ~np.isnan(actual)
    if not known.any():
        return np.nan
    slack = COVERAGE_TOLERANCE * np.abs(high).max(initial=0)
    covered = (actual >= low - slack) & (actual <= high + slack)
    return float(covered[known].mean())


def crps(samples: Floats, actual: Floats) -> Floats:
    """Returns the continuous ranked probability score, E|X − y| − E|X − X'| / 2, over the last axis of `samples`."""
    ordered = np.sort(samples, axis=-1)
    count = samples.shape[-1]
    mean_error = np.abs(ordered - actual[..., None]).mean(axis=-1)
    # For sorted samples, E|X − X'| / 2 = Σ (2i + 1 − n) xᵢ / n², with i counted from 0.
    half_mean_difference = ordered @ (2 * np.arange(count) + 1 - count) / count**2
    return mean_error - half_mean_difference


def scaled_by_actuals(scores: Floats, actual: Floats) -> float:
    """Returns Σ score / Σ |actual| over the known actuals, or NaN if they are all zero."""
    known = ~np.isnan(actual)
    if not actual[known].any():
        return np.nan
    return float(scores[known].sum() / np.abs(actual[known]).sum())
