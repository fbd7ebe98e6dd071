"""Metrics and selection."""

import numpy as np
import pytest
from scipy import stats

from flowrec import metrics
from flowrec.selection import choose


def test_metrics_leave_out_unknown_actuals_and_unscalable_series():
    scale = metrics.naive_scale(np.array([[1.0, 3, 1], [5, 5, 5]]), 1)
    sums = metrics.error_sums(
        np.array([[4.0, 1], [6, 9]]), np.array([[1, np.nan], [5, 5]]), scale, {"all": np.arange(2)}
    )
    assert [metrics.pooled(sums, name) for name in metrics.METRICS] == pytest.approx([np.sqrt(26 / 3), 8 / 3, 1.5])


def test_crps_matches_the_normal_distributions_formula():
    samples = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, loc=10)[None]
    exact = 2 * stats.norm.cdf(1) - 1 + 2 * stats.norm.pdf(1) - 1 / np.sqrt(np.pi)
    assert metrics.scaled_by_actuals(metrics.crps(samples, np.array([11.0])), np.array([11.0])) == pytest.approx(
        exact / 11, rel=1e-3
    )


def test_selection_resists_noise_but_follows_a_clear_gain():
    rng = np.random.default_rng(0)
    equal = rng.normal(10, 1, (300, 12, 4))
    assert (
        np.mean([choose(scores, 0, 1.0) == 0 for scores in equal])
        > 2 * np.mean(equal.mean(axis=2).argmin(axis=1) == 0) + 0.35
    )
    equal[:, 5] -= 4
    assert np.mean([choose(scores, 0, 1.0) == 5 for scores in equal]) > 0.95
