"""Works out how much each series' loss counts, from the structure or from past errors.

- `structural`: 1 ÷ the number of bottom series in the series.
- `variance`: 1 ÷ the variance of its residuals.
- `shrink`: MinT-shrink, the residuals' covariance with its correlations shrunk towards zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flowrec.arrays import TINY, Floats, Mask
from flowrec.errors import InputError
from flowrec.solvers.threads import is_small_product, serial_blas

NAMED = ("structural", "variance", "shrink")
FROM_RESIDUALS = ("variance", "shrink")

# A series has at least this share of its parts' variance, and of the least variance that any series has. So one that
# never errs is as good as fixed, yet able to give way when two such series disagree.
VARIANCE_FLOOR = 1e-8
# Residuals whose largest lies outside this range are rescaled, since their squares could overflow or vanish.
SAFE_RANGE = (1e-100, 1e100)
# A variance is only rounding error if it is below the first share of the series' largest squared residual, as with a
# constant bias, or below the second share of the largest variance of any series.
BIAS_ROUNDING = 1e-26
LARGEST_SERIES_ROUNDING = 1e-30
# For a series with too few residuals, variance is taken to grow with this power of the forecast's size, and the series
# gets at most this many times the variance that follows from that.
VARIANCE_EXPONENT = 1.5
MAX_VARIANCE_RATIO = 100

LEAST_SHRINKAGE = 1e-4  # keeps the diagonal part of the covariance above zero
NEGLIGIBLE_CORRELATION = 1e-12  # a smaller sum of squared correlations counts as none
ROWS_PER_BLOCK = 2000  # fourth powers are summed a block at a time, so that the temporary stays small


@dataclass(frozen=True)
class Weighting:
    """A weighting of the loss by the inverse of the covariance diag(1 / weights) + factors · factorsᵀ."""

    weights: Floats  # (series,)
    factors: Floats | None = None  # (series, periods), for `shrink` only


@dataclass(frozen=True)
class _Moments:
    """What each series' residuals show. Apart from `centred`, the arrays are `(series,)`."""

    centred: Floats  # (series, periods): the residuals less their mean, with zero in the gaps
    count: Floats  # how many residuals the series has
    variance: Floats  # the sample variance
    varies: Mask  # whether that variance is more than rounding error


def named_weights(name: str, A: sparse.csr_matrix, residuals: Floats | None, base: Floats | None = None) -> Weighting:
    """Computes the weights with one of the names in `NAMED`.

    Args:
        A: the structure's matrix, `(aggregates, bottom series)`.
        residuals: `(series, periods)`, with NaN in the gaps.
        base: the base forecasts, `(series, steps)`, by which a series with too few residuals is judged.
    """
    aggregate_sizes = np.maximum(np.asarray(abs(A).sum(axis=1)).ravel(), TINY)
    sizes = np.concatenate([aggregate_sizes, np.ones(A.shape[1])])
    if name == "structural":
        return Weighting(1 / sizes)
    if residuals is None:
        raise InputError(f"weights={name!r} needs `residuals`: past errors, series × time")

    moments = _measure(residuals)
    has_enough = moments.count > 1
    if not has_enough.any():
        raise InputError(f"weights={name!r} needs at least two residuals for some series")
    if not moments.varies.any():
        # No series errs, so the weights are structural. Those known not to err are nearly fixed beside any others.
        known_exact = has_enough & (not has_enough.all())
        return Weighting(1 / sizes / np.where(known_exact, VARIANCE_FLOOR, 1))

    variance = _floored_variance(A, moments)
    if not has_enough.all():
        variance = np.where(has_enough, variance, _assumed_variance(moments, sizes, base))
    if name == "variance":
        return Weighting(1 / variance)
    return _shrunk_covariance(moments, variance)


def _measure(residuals: Floats) -> _Moments:
    peak = np.nanmax(np.abs(residuals), initial=0.0) or 1.0
    if not SAFE_RANGE[0] < peak < SAFE_RANGE[1]:
        residuals = residuals / peak
    centred, count = _centre(residuals)
    variance = np.einsum("ij,ij->i", centred, centred) / np.maximum(count - 1, 1)
    largest_residuals = np.nanmax(np.abs(residuals), axis=1, initial=0.0)
    rounding = np.maximum(BIAS_ROUNDING * largest_residuals**2, LARGEST_SERIES_ROUNDING * variance.max())
    return _Moments(centred, count, variance, varies=variance > rounding)


def _centre(residuals: Floats) -> tuple[Floats, Floats]:
    """Returns each row less its mean, with zero in its gaps; and the number of values in each row."""
    gaps = np.isnan(residuals)
    if not gaps.any():
        count = np.full(len(residuals), float(residuals.shape[1]))
        means = residuals.sum(axis=1) / np.maximum(count, 1)
        return residuals - means[:, None], count
    count = (~gaps).sum(axis=1).astype(float)
    means = np.nansum(residuals, axis=1) / np.maximum(count, 1)
    centred = residuals - means[:, None]
    centred[gaps] = 0
    return centred, count


def _floored_variance(A: sparse.csr_matrix, moments: _Moments) -> Floats:
    n_aggregates, n_bottom = A.shape
    variance_of_parts = np.concatenate([A.multiply(A) @ moments.variance[n_aggregates:], np.zeros(n_bottom)])
    least_variance = moments.variance[moments.varies].min()
    floor = VARIANCE_FLOOR * np.maximum(variance_of_parts, least_variance)
    return np.maximum(moments.variance * moments.varies, floor)


def _assumed_variance(moments: _Moments, sizes: Floats, base: Floats | None) -> Floats:
    """Returns the variance, `(series,)`, that each series gets if it has too few residuals.

    That is ignorance and not accuracy, so the series is taken to be typical for its number of bottom series. But a
    series with a tiny forecast is not taken to err like the giants.
    """
    typical = sizes * np.median((moments.variance / sizes)[moments.varies])
    if base is None:
        return typical
    return np.minimum(typical, MAX_VARIANCE_RATIO * _variance_by_forecast_size(moments, base))


def _variance_by_forecast_size(moments: _Moments, base: Floats) -> Floats:
    """Returns the variance that the other series suggest for each one's forecast, or inf where they suggest none."""
    peaks = np.nanmax(np.abs(base), axis=1, initial=0.0)
    scale = (peaks / (peaks.max() or 1.0)) ** VARIANCE_EXPONENT
    informative = moments.varies & (scale > 0)
    if not informative.any():
        return np.full(len(scale), np.inf)
    variance_per_scale = np.median(moments.variance[informative] / scale[informative])
    return np.where(scale > 0, scale * variance_per_scale, np.inf)


def _shrunk_covariance(moments: _Moments, variance: Floats) -> Weighting:
    """Returns MinT-shrink's covariance, which has this diagonal and the sample's correlations times 1 − intensity.

    To spare memory, `moments.centred` is scaled in place and becomes the factors.
    """
    divisor = np.maximum(moments.count, 1)
    deviation = np.sqrt(np.maximum(moments.variance * (moments.count - 1) / divisor, TINY))
    factors = moments.centred
    factors *= np.where(moments.varies, 1 / deviation, 0)[:, None]
    with serial_blas(is_small_product(factors)):
        intensity = _shrinkage_intensity(factors)
    variance_in_factors = (1 - intensity) * moments.variance
    factors *= np.sqrt(variance_in_factors / divisor)[:, None]
    return Weighting(1 / (variance - variance_in_factors * moments.varies), factors)


def _shrinkage_intensity(standardised: Floats) -> float:
    """Computes Schäfer and Strimmer's intensity from standardised residuals, `(series, periods)`.

    It is Σ Var(r_ij) / Σ r_ij² over the correlations r_ij with i ≠ j. Both sums follow from the smaller of the two Gram
    matrices, so many series need no matrix of series × series.
    """
    series_count, periods = standardised.shape
    gram = standardised.T @ standardised if periods <= series_count else standardised @ standardised.T
    squares_by_series = np.einsum("ij,ij->i", standardised, standardised)
    squares_by_period = np.einsum("ij,ij->j", standardised, standardised)
    squared_correlations = (np.vdot(gram, gram) - squares_by_series @ squares_by_series) / periods**2
    if not squared_correlations > NEGLIGIBLE_CORRELATION:
        return 1.0

    row_blocks = np.array_split(standardised, series_count // ROWS_PER_BLOCK + 1)
    fourth_powers = sum(_sum_of_fourth_powers(block) for block in row_blocks)
    squared_products = squares_by_period @ squares_by_period - fourth_powers
    correlation_variances = (squared_products - periods * squared_correlations) / (periods * (periods - 1))
    return float(np.clip(correlation_variances / squared_correlations, LEAST_SHRINKAGE, 1))


def _sum_of_fourth_powers(block: Floats) -> float:
    squares = block * block
    return float(np.vdot(squares, squares))
