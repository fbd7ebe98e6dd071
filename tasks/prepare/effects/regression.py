"""One regression for each of many series, whose coefficients are shrunk towards those of all.

Series i has  target_i = X_i β_i + noise,  with the noise's variance σ_i², and the prior  β_i ~ N(μ, diag τ).  Given μ,
τ and σ_i², the posterior of β_i has

    the covariance  C_i = (X_iᵀX_i / σ_i² + diag(1 / τ))⁻¹  and the mean  C_i X_iᵀ target_i / σ_i² + C_i μ / τ.

Expectation maximisation estimates μ, τ and σ_i² from all the series.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowrec.arrays import Floats, Ints, Mask
from flowrec.tasks.prepare.effects.filters import irregular

ITERATIONS = 8
MEAN_PRIOR_DEVIATION = 0.3  # of each entry of μ, around zero
INITIAL_VARIANCE = 0.01  # τ, before the first iteration
VARIANCE_PRIOR = 1e-4  # the estimate of τ counts one more series, with this squared deviation from μ
NOISE_INFLATION = 1.5  # σ² is taken to be this many times what the residuals show
MIN_NOISE = 1e-9
MIN_SQUARES = 1e-12  # a target whose sum of squares is no larger is constant, and has no coefficients


class RegressionSums(NamedTuple):
    """All that the regressions need of each series."""

    grams: Floats  # (series, terms, terms): XᵀX
    moments: Floats  # (series, terms): Xᵀ target
    squares: Floats  # (series,): targetᵀ target
    counts: Ints  # (series,): the number of usable periods, and at least 1

    @classmethod
    def of(cls, terms: list[Floats], target: Floats, usable: Mask, cycle: int) -> "RegressionSums":
        """Sums over the usable periods. X is the irregular part of the terms, and the target must be such a part too.

        The target and `usable` have the shape `(series, periods)`. So has each term, but it may run on for longer.
        """
        past_count = target.shape[1]
        design = irregular(np.stack([term[:, :past_count] for term in terms], axis=1), cycle) * usable[:, None]
        return cls(
            grams=design @ design.transpose(0, 2, 1),
            moments=(design @ target[..., None])[..., 0],
            squares=(target**2 * usable).sum(axis=1),
            counts=np.maximum(usable.sum(axis=1), 1),
        )

    @classmethod
    def concatenate(cls, blocks: Sequence["RegressionSums"]) -> "RegressionSums":
        """Joins the sums of several blocks of series."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*blocks, strict=True)))


def shrunk_coefficients(sums: RegressionSums) -> Floats:
    """Returns the posterior mean of each series' coefficients, in the shape `(series, terms)`."""
    grams, moments, squares, counts = sums
    term_count = moments.shape[1]
    varies = squares > MIN_SQUARES
    noise = squares / counts + MIN_NOISE  # σ²
    prior_variance = np.full(term_count, INITIAL_VARIANCE)  # τ
    for _ in range(ITERATIONS if varies.any() else 1):
        covariance = np.linalg.inv(grams / noise[:, None, None] + np.diag(1 / prior_variance))
        from_data = (covariance @ moments[..., None])[..., 0] / noise[:, None]
        # C XᵀX / σ² is the weight that a series' own data have in its posterior. Its trace is the degrees of freedom.
        data_weight = covariance @ grams / noise[:, None, None]

        precision = data_weight[varies].sum(axis=0) / prior_variance[:, None]
        precision += np.eye(term_count) / MEAN_PRIOR_DEVIATION**2
        prior_mean = np.linalg.solve(precision, from_data[varies].sum(axis=0) / prior_variance)  # μ
        coefficients = from_data + covariance @ (prior_mean / prior_variance)

        fitted_squares = np.einsum("ij,ijk,ik->i", coefficients, grams, coefficients)
        residual_squares = squares - 2 * (coefficients * moments).sum(axis=1) + fitted_squares
        free_periods = np.maximum(counts - np.trace(data_weight, axis1=1, axis2=2), 1)
        noise = NOISE_INFLATION * np.maximum(residual_squares, 0) / free_periods + MIN_NOISE

        deviations = ((coefficients - prior_mean) ** 2 + np.einsum("ijj->ij", covariance))[varies].sum(axis=0)
        prior_variance = (deviations + VARIANCE_PRIOR) / (varies.sum() + 1)
    return np.asarray(coefficients * varies[:, None])
