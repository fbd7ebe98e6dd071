"""How much each series' loss counts: given, from the structure, or from past errors."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flowrec.arrays import Floats, Mask
from flowrec.errors import InputError
from flowrec.solvers.threads import serial_blas, small

NAMED = ("structural", "variance", "shrink")
FROM_RESIDUALS = ("variance", "shrink")

# A series has at least this share of its parts' variance, and one that never errs this share of the least: as good as
# fixed, yet able to give way when two such series disagree.
VARIANCE_FLOOR = 1e-8
LEAST_SHRINKAGE = 1e-4


@dataclass(frozen=True)
class Weighting:
    """The inverse of the covariance diag(1 / weights) + factors · factorsᵀ."""

    weights: Floats
    factors: Floats | None = None


def named(name: str, A: sparse.csr_matrix, residuals: Floats | None, base: Floats | None = None) -> Weighting:
    size = np.concatenate([np.maximum(np.asarray(abs(A).sum(axis=1)).ravel(), 1e-300), np.ones(A.shape[1])])
    if name == "structural":
        return Weighting(1 / size)
    if residuals is None:
        raise InputError(f"weights={name!r} needs `residuals`: past errors, series × time")
    if not 1e-100 < (peak := np.nanmax(np.abs(residuals), initial=0.0) or 1.0) < 1e100:  # squares would overflow
        residuals = residuals / peak
    centred, count = _centre(residuals)
    if not (count > 1).any():
        raise InputError(f"weights={name!r} needs at least two residuals for some series")
    sample = np.einsum("ij,ij->i", centred, centred) / np.maximum(count - 1, 1)
    # Less than this is rounding: of a constant bias, or of the largest series.
    varies = sample > np.maximum(1e-26 * np.nanmax(np.abs(residuals), axis=1, initial=0.0) ** 2, 1e-30 * sample.max())
    if not varies.any():
        return Weighting(1 / size / np.where((count > 1) & (count <= 1).any(), VARIANCE_FLOOR, 1))
    parts = np.concatenate([A.multiply(A) @ sample[A.shape[0] :], np.zeros(A.shape[1])])
    variance = np.maximum(sample * varies, VARIANCE_FLOOR * np.maximum(parts, sample[varies].min()))
    # Too few residuals is ignorance, not accuracy: such a series is typical for its size.
    typical = size * np.median((sample / size)[varies])
    if base is not None and (count <= 1).any():
        typical = np.minimum(typical, 100 * _by_level(base, sample, varies))  # nor does a tiny one err like the giants
    variance = np.where(count > 1, variance, typical)
    if name == "variance":
        return Weighting(1 / variance)

    centred *= np.where(varies, 1 / np.sqrt(np.maximum(sample * (count - 1) / np.maximum(count, 1), 1e-300)), 0)[
        :, None
    ]
    with serial_blas(small(centred)):
        intensity = shrinkage(centred)
    centred *= np.sqrt((1 - intensity) * sample / np.maximum(count, 1))[:, None]
    return Weighting(1 / (variance - (1 - intensity) * sample * varies), centred)


def _by_level(base: Floats, variance: Floats, known: Mask) -> Floats:
    """What the others' variances suggest for each series' level; infinite where they suggest nothing."""
    level = np.nanmax(np.abs(base), axis=1, initial=0.0)
    level = (level / (level.max() or 1.0)) ** 1.5
    known = known & (level > 0)
    return (
        np.where(level > 0, level * np.median(variance[known] / level[known]), np.inf)
        if known.any()
        else np.full(len(level), np.inf)
    )


def _centre(residuals: Floats) -> tuple[Floats, Floats]:
    """Each row less its mean, with zero in its gaps; and the number of values in each."""
    gaps = np.isnan(residuals)
    if not gaps.any():
        count = np.full(len(residuals), float(residuals.shape[1]))
        return residuals - (residuals.sum(axis=1) / np.maximum(count, 1))[:, None], count
    count = (~gaps).sum(axis=1).astype(float)
    centred = residuals - (np.nansum(residuals, axis=1) / np.maximum(count, 1))[:, None]
    centred[gaps] = 0
    return centred, count


def shrinkage(standard: Floats) -> float:
    """The Schäfer–Strimmer intensity from standardised residuals, with no series × series matrix.

    It is Σ Var(r_ij) / Σ r_ij² over i ≠ j, and both sums follow from the smaller Gram matrix.
    """
    n, periods = standard.shape
    gram = standard.T @ standard if periods <= n else standard @ standard.T
    by_series, by_period = np.einsum("ij,ij->i", standard, standard), np.einsum("ij,ij->j", standard, standard)
    correlation = (np.vdot(gram, gram) - by_series @ by_series) / periods**2
    fourth = sum(float(np.vdot(square := block * block, square)) for block in np.array_split(standard, n // 2000 + 1))
    noise = (by_period @ by_period - fourth - periods * correlation) / (periods * (periods - 1))
    return float(np.clip(noise / correlation, LEAST_SHRINKAGE, 1)) if correlation > 1e-12 else 1.0
