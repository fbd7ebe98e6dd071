"""The size of errors, samples of them, and intervals from the library."""

import numpy as np
import pandas as pd
import pytest
from hierarchicalforecast.core import HierarchicalReconciliation
from scipy import stats

from flowrec import FlowRec, Hierarchy, InputError, reconcile
from flowrec.calibration import GRID, ErrorDistribution, Window, calibrate
from flowrec.error_features import ErrorFeatures
from flowrec.sampling import draw, intervals_of

TREE = Hierarchy.from_matrix([[1, 1], [1, 0], [0, 1]], ["total", "a", "b"])
Z80 = stats.norm.ppf(0.9)


def outlook(rng, sizes, horizon, residuals=100):
    history = 10 * sizes + np.zeros((1, 100))
    return ErrorFeatures.of(history[:, :horizon], rng.normal(size=(len(sizes), residuals)) * sizes, history, 1)


def half_width(spread, level=0.8):
    return spread.scale * spread.quantiles(np.array([0.5 + level / 2]))[spread.classes]


def test_calibration_finds_how_errors_grow_and_that_large_series_err_more_than_their_residuals():
    rng, sizes = np.random.default_rng(0), np.geomspace(1, 1e4, 500)[:, None]
    truth = sizes * np.sqrt(np.arange(1, 7)) * np.where(np.arange(500) >= 450, 2, 1)[:, None]
    windows = [Window(outlook(rng, sizes, 6), rng.normal(size=truth.shape) * truth, np.arange(500)) for _ in range(5)]
    ratio = half_width(calibrate(outlook(rng, sizes, 6), windows)) / (Z80 * truth)
    for rows in (slice(150), slice(150, 400), slice(450, None)):
        np.testing.assert_allclose(ratio[rows].mean(axis=0), 1, atol=0.17)


def test_a_series_that_never_errs_has_no_spread_and_a_young_one_has_its_own_swing():
    history = np.array([[5.0] * 30, [np.nan] * 23 + [19, 35, 25, 22, 31, 24, 19]])
    found = ErrorFeatures.of(np.array([[5.0], [25.0]]), np.array([[0.0] * 30, [np.nan] * 30]), history, 7)
    steady, young = half_width(calibrate(found, []))[:, 0]
    assert steady == 0 and 5 < young < 12


def test_draws_have_their_quantiles_and_the_correlation_of_the_residuals():
    noise = np.random.default_rng(0).normal(size=(2, 100))
    spread = ErrorDistribution(np.array([[1.0, 2], [3, 6], [1, 1]]), np.zeros(3, int), stats.halfnorm.ppf(GRID)[None])
    draws = np.stack(list(draw(spread, np.array([noise[0], -2 * noise[0], noise[1]]), 100, seed=1)), axis=1)
    np.testing.assert_allclose(intervals_of(draws, np.zeros((3, 2)), [95])["hi-95"], 1.96 * spread.scale, rtol=0.01)
    correlation = np.corrcoef(draws[:, 1])[0]
    assert correlation[1] < -0.95 and abs(correlation[2]) < 0.35 and np.corrcoef(draws[0])[0, 1] > 0.5


def test_each_sample_is_reconciled_as_the_forecast_is():
    base = np.array([[13.0, 9], [4, 1], [6, 6]])
    samples = base[..., None] + np.random.default_rng(0).normal(0, 2, (3, 2, 50))
    options = {"lower": 0, "upper": {"total": [12, 20]}, "fixed": ["b"], "weights": [2, 1, 1]}
    result = reconcile(TREE, base, samples=samples, levels=[80], **options)
    samples[2] = 6
    expected = np.stack([reconcile(TREE, samples[..., k], **options).values for k in range(50)], axis=-1)
    np.testing.assert_allclose(result.samples, expected, atol=1e-7)
    np.testing.assert_allclose(result.intervals["hi-80"], np.sort(expected)[..., 44:46].mean(axis=-1), atol=1e-7)
    assert result.samples.min() == 0 and result.samples[0, 0].max() == pytest.approx(12)


def test_intervals_from_residuals_are_those_of_the_projected_errors():
    residuals = np.random.default_rng(0).normal(size=(3, 4000))
    frame = pd.DataFrame({"unique_id": TREE.ids, "ds": 1, "M": [10.0, 4, 6]})
    values = reconcile(TREE, frame, residuals=residuals, levels=[80], samples=4000).values
    np.testing.assert_allclose(values["M-hi-80"] - values["M"], Z80 * np.sqrt(2 / 3), rtol=0.06)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"levels": [80]}, "need `samples`"),
        ({"levels": [100], "samples": np.ones((3, 5))}, "percentages"),
        ({"samples": np.ones((2, 1, 5))}, "has shape"),
    ],
)
def test_bad_requests_for_intervals(options, cause):
    with pytest.raises(InputError, match=cause):
        reconcile(TREE, [13, 4, 6], **options)


@pytest.mark.parametrize("method", ["normality", "bootstrap"])
def test_intervals_inside_hierarchicalforecast(method):
    S = pd.DataFrame(TREE.S.toarray(), pd.Index(TREE.ids, name="unique_id"), TREE.ids[1:]).reset_index()
    base = pd.DataFrame({"unique_id": TREE.ids, "ds": 1000, "M": [10.0, 10, 0]})
    base = base.assign(**{"M-lo-80": base.M - Z80, "M-hi-80": base.M + Z80})
    past = pd.DataFrame({"unique_id": np.repeat(TREE.ids, 1000), "ds": np.tile(np.arange(1000), 3), "M": 5.0})
    past["y"] = 5 + np.random.default_rng(0).normal(size=3000)
    tags = {"top": np.array(TREE.ids[:1]), "rest": np.array(TREE.ids[1:])}
    methods = HierarchicalReconciliation([FlowRec(), FlowRec(nonnegative=True)])
    found = methods.reconcile(base, tags, S, past, level=[80, 95], intervals_method=method, num_samples=3)
    np.testing.assert_allclose(found["M/FlowRec-hi-80"] - found["M/FlowRec"], Z80 * np.sqrt(2 / 3), rtol=0.2)
    found = found.set_index("unique_id")
    bounded, samples = found.filter(like="True-lo-95"), found.filter(like="-sample-")
    assert found.loc["b", "M/FlowRec-lo-95"] < -1 and bounded.min(axis=None) == 0
    np.testing.assert_allclose(samples.loc["total"], samples.loc["a"] + samples.loc["b"], atol=1e-7)


def test_samples_in_a_frame_go_by_its_ids():
    drawn = pd.DataFrame([[6.0, 7], [10, 12], [4, 5]], ["b", "total", "a"])
    assert reconcile(TREE, [10, 4, 6], samples=drawn).samples[:, 0] == pytest.approx(drawn.loc[TREE.ids].to_numpy())


def test_a_series_with_no_residuals_is_not_certain():
    residuals = {name: np.random.default_rng(k).normal(size=300) for k, name in enumerate(["total", "a"])}
    samples = reconcile(TREE, [10, 5, 5], weights=[0, 1, 1], residuals=residuals, levels=[80]).samples
    assert samples[1:].std(axis=(1, 2)) == pytest.approx([1, 1], abs=0.15)


def test_dormant_series_that_wake_do_not_blow_up_the_tails_of_the_others():
    rng, dormant = np.random.default_rng(0), np.arange(200) < 20
    outlook = ErrorFeatures(np.outer(~dormant, [10.0] * 3), np.where(dormant, 1e-8, 1.0), np.where(dormant, 1e-8, 10.0))
    spread = calibrate(outlook, [Window(outlook, rng.normal(size=(200, 3)), np.arange(200)) for _ in range(3)])
    assert (spread.scale[:, 0] * spread.quantiles(np.array([0.995]))[spread.classes, 0]).max() < 1000


def test_windows_without_a_known_error_give_every_class_of_size_the_same_shape():
    features = outlook(np.random.default_rng(0), np.arange(1.0, 101)[:, None], 3)
    window = Window(features, np.full((100, 3), np.nan), np.arange(100))
    shapes = calibrate(features, [window]).shapes
    assert (shapes == shapes[0]).all()
