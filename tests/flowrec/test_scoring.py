"""Metrics, selection and sampling."""

import numpy as np
import pytest
from scipy import stats

from flowrec import Hierarchy, metrics, sampling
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
    assert metrics.scaled_crps(samples, np.array([11.0])) == pytest.approx(exact / 11, rel=1e-3)


def test_selection_resists_noise_but_follows_a_clear_gain():
    rng = np.random.default_rng(0)
    equal = rng.normal(10, 1, (300, 12, 4))
    assert (
        np.mean([choose(scores, 0, 1.0) == 0 for scores in equal])
        > 2 * np.mean(equal.mean(axis=2).argmin(axis=1) == 0) + 0.35
    )
    equal[:, 5] -= 4
    assert np.mean([choose(scores, 0, 1.0) == 5 for scores in equal]) > 0.95


def test_draws_keep_the_correlation_between_series_and_the_season():
    noise = np.random.default_rng(0).normal(size=140) * np.tile([1, 1, 1, 1, 1, 0, 0], 20)
    draws = sampling.draw(np.array([noise, -2 * noise]), 7, 7, 40, seed=1)
    np.testing.assert_allclose(draws[1], -2 * draws[0])
    assert draws[0, :5].all() and not draws[0, 5:].any()


def test_calibration_finds_how_errors_grow():
    rng, truth = np.random.default_rng(0), 2 * np.sqrt(np.arange(1, 7))
    draws = sampling.draw(rng.normal(size=(500, 60)), 6, 1, 100, seed=1)
    window = sampling.half_widths(draws), rng.normal(size=(500, 6)) * truth
    np.testing.assert_allclose(sampling.calibrate([window], 6).scale, truth, rtol=0.12)


def test_dormant_series_that_wake_widen_their_own_intervals_and_not_the_others():
    rng, sizes = np.random.default_rng(0), np.repeat([10, 1e-4, 0], [300, 300, 1])[:, None]
    tree = Hierarchy.from_matrix(np.vstack([np.ones(601), np.eye(601)]), [f"s{k}" for k in range(602)])
    draws = sampling.draw(tree.aggregate(rng.normal(size=(601, 60)) * sizes), 4, 1, 100, seed=1)
    errors = tree.aggregate(rng.normal(size=(601, 4)) * np.where(sizes == 1e-4, 0.5, sizes))
    calibrated = sampling.calibrate([(sampling.half_widths(draws), errors)], 4)
    high = np.quantile(calibrated.apply(draws, tree, seed=1), 0.9, axis=-1)
    assert high[1:301].mean() == pytest.approx(10 * stats.norm.ppf(0.9), rel=0.1)
    assert metrics.coverage(-high[301:601], high[301:601], errors[301:601]) > 0.7
    assert not high[601].any()


@pytest.mark.parametrize("seed", range(6))
def test_the_misses_of_large_series_do_not_widen_a_small_one(seed):
    rng, sizes = np.random.default_rng(seed), np.array([[1e4], [5e3], [2e3], [1e3], [1]])
    draws = [sampling.draw(rng.normal(size=(5, 140)) * sizes, 7, 7, 100, seed=1) for _ in range(5)]
    windows = [(sampling.half_widths(one), rng.normal(size=(5, 7)) * sizes) for one in draws]
    assert sampling.calibrate(windows, 7).floor < 1
