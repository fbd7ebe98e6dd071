"""Working by blocks changes no number, and what is vectorised agrees with the plain way."""

import numpy as np
import pandas as pd
import pytest
from statsforecast import models

from flowrec import Network, blocks, reconcile
from flowrec.sampling import intervals_of
from flowrec.solvers import newton
from flowrec.tasks.forecast.families import registry
from flowrec.tasks.forecast.families.family import Batch, Ragged
from flowrec.tasks.forecast.families.pooled import smoothing
from flowrec.tasks.intervals import samples
from flowrec.tasks.prepare import gaps, tables
from flowrec.tasks.prepare.idle import idle_periods
from flowrec.tasks.run.cache import Cache
from tests.projects import Project, close
from tests.shops import rows, shops

TREES = {"PooledTrees": {"rows": 2000, "n_estimators": 10}, "PooledLinear": {"rows": 2000}, "SeasonalNaive": {}}


@pytest.fixture
def tiny_blocks(monkeypatch):
    def shrink():
        monkeypatch.setattr(blocks, "BLOCK_CELLS", 50)
        monkeypatch.setattr(tables, "MAX_VALUES_IN_MEMORY", 450)

    return shrink


def test_a_run_in_many_blocks_gives_the_numbers_of_a_run_in_one(tmp_path, tiny_blocks):
    frame = rows()
    frame = frame[(frame["item"] != "oil") | (frame.ds > "2023-03-01")]
    frame.loc[frame.index[::37], "mean"] = np.nan
    settings = {"models": TREES, "regressors": {"known": ["promo"]}, "levels": [80], "backtest": {"windows": 1}}
    settings["history"] = {"file": "history.csv", "absent": "zero_after_start"}
    whole, parts = (shops(tmp_path / name, frame, 1 + 0.3 * frame.promo, **settings)[0] for name in ("whole", "parts"))
    whole.run()
    tiny_blocks()
    parts.run()
    files = [len(list(one.folder.glob("store/cache/PooledTrees*/*/*"))) for one in (whole, parts)]
    assert files[0] == 2 and files[1] > 6
    pd.testing.assert_frame_equal(whole.export(everything=True), parts.export(everything=True), rtol=1e-7)


def test_a_run_that_lost_one_block_fits_only_that(project, tiny_blocks):
    tiny_blocks()
    count, before = project.set(models={"PooledLinear": {}}).run()["fitted"], project.export()
    next(project.folder.glob("store/cache/PooledLinear*/*/*")).unlink()
    assert 0 < project.run()["fitted"] < count and project.export().equals(before)


def test_pooled_models_that_are_learnt_together_forecast_as_they_do_alone(tmp_path):
    both, alone = (
        Project(tmp_path / "both", models=TREES),
        Project(tmp_path / "alone", models={"PooledLinear": {"rows": 2000}}),
    )
    both.run(), alone.run()
    linear, trees = (both.forecast(pair=(name, "base")) for name in ("PooledLinear", "PooledTrees"))
    assert linear.equals(alone.forecast(pair=("PooledLinear", "base"))) and not linear.equals(trees)


def test_samples_that_come_a_step_at_a_time_follow_a_closure(project, monkeypatch):
    project.set(models=["SES"], levels=[80]).run()
    project.update(close("A", "B", effective="2024-02-13"))
    together = project.run() and project.export()
    monkeypatch.setattr(samples, "AT_ONCE", 500)
    apart = project.run() and project.export()
    widths = [one["hi-80"] - one["lo-80"] for one in (together, apart)]
    assert not together.equals(apart) and ((widths[0] == 0) == (widths[1] == 0)).all()
    np.testing.assert_allclose(*widths, rtol=0.3)


def test_each_base_forecast_is_read_once(project, monkeypatch):
    read, opened = Cache.read_table, []

    def noting(cache, key, columns=None):
        opened.extend([key] * ("point" in (columns or ())))
        return read(cache, key, columns)

    monkeypatch.setattr(Cache, "read_table", noting)
    project.set(models=["Naive", "SeasonalNaive"], combinations=["blend", "mean"], backtest={"windows": 2}, levels=[80])
    project.run()
    assert len(opened) == len(set(opened)) == 6


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("Naive", {}),
        ("SeasonalNaive", {"season_length": 5}),
        ("SeasonalExponentialSmoothing", {"season_length": 4, "alpha": 0.3}),
    ],
)
def test_the_vectorised_models_are_statsforecasts(kind, arguments, project):
    model = registry.spec(project.set(models={kind: arguments}, horizon=9).config, kind)
    table, starts = np.random.default_rng(0).gamma(2, 5, (12, 23)), np.arange(12)
    series = Ragged(np.where(np.arange(23) < starts[:, None], np.nan, table), starts)
    fits = registry.family_of(model).forecast(model, Batch(series, [], [], pd.DataFrame(), None, 0))
    for y, forecast, residuals in zip(series, fits.point, fits.residuals, strict=True):
        theirs = getattr(models, kind)(**arguments).forecast(y=y, h=9, fitted=True)
        np.testing.assert_allclose(forecast, theirs["mean"])
        np.testing.assert_allclose(residuals[-len(y) :], y - theirs["fitted"], atol=1e-12)


@pytest.mark.parametrize("season", [1, 3, 7])
def test_gaps_are_filled_as_one_series_at_a_time_would_be(season, project):
    rng, config = np.random.default_rng(season), project.set(season=season).config
    table = np.where(rng.random((300, 30)) < rng.random((300, 1)), np.nan, rng.normal(size=(300, 30)))
    table[:, 12], expected = 1.0, []
    for y in table.copy():
        known = np.flatnonzero(~np.isnan(y))
        y[known[-1] + 1 :] = 0 if 29 - known[-1] >= gaps.ended_after(config) else np.nan
        for t in (t for t in range(known[0], 30) if np.isnan(y[t])):
            y[t] = y[t - season] if season > 1 and t - season >= known[0] else np.interp(t, known, y[known])
        expected.append(y)
    before = np.isnan(table)
    filled, _ = gaps.fill_gaps(config, table, unobserved=np.zeros_like(before))
    np.testing.assert_allclose(table, expected, atol=1e-12)
    assert (filled == (before & ~np.isnan(table))).all()


def test_interval_ends_are_hazens_quantiles():
    drawn = np.random.default_rng(0).normal(size=(5, 3, 37))
    ends = intervals_of(drawn, np.median(drawn, axis=-1), [80, 99.9])
    for name, chance in {"lo-80": 0.1, "hi-80": 0.9, "lo-99.9": 0.0005, "hi-99.9": 0.9995}.items():
        np.testing.assert_allclose(ends[name], np.quantile(drawn, chance, axis=-1, method="hazen"))


@pytest.mark.parametrize(("size", "spread"), [(1, 0), (1, 3), (1e-45, 0), (1e45, 1)])
def test_rough_factors_lead_to_the_answer_of_exact_ones(size, spread, monkeypatch):
    rng = np.random.default_rng(0)
    net = Network.from_paths({k: [f"{layer}.{rng.integers(9)}" for layer in range(4)] for k in range(900)})
    base = size * net.aggregate(rng.gamma(1, 10, (900, 2))) * rng.normal(1, 0.5, (len(net), 2))
    options = {"weights": 10 ** rng.uniform(-spread, spread, len(net)), "lower": 0, "upper": 900 * size}
    exact = reconcile(net, base, **options)
    monkeypatch.setattr(newton, "COSTLY_ORDER", 0)
    monkeypatch.setattr("flowrec.solvers.conic.solve", lambda *_: pytest.fail("the fast path gave up"))
    rough = reconcile(net, base, **options)
    assert rough.status == "solved" and (exact.values == 0).mean() > 0.05
    np.testing.assert_allclose(rough.values, exact.values, atol=1e-6 * size)


def test_idle_stretches_are_those_that_a_plain_count_finds():
    rng = np.random.default_rng(0)
    table = 1.0 * rng.poisson(rng.lognormal(0, 1.5, (300, 1)), (300, 60))
    for y, start, length in zip(table, rng.integers(-9, 60, 300).clip(0), rng.integers(30, size=300), strict=True):
        y[start : start + length] = 0
    expected = np.zeros(table.shape, dtype=bool)
    for y, marks in zip(table, expected, strict=True):
        if len(flows := np.flatnonzero(y)) > 1:
            zeros = (y[flows[0] : flows[-1]] == 0).sum()
            for start, end in zip([0, *(flows + 1)], [*flows, 60], strict=True):
                rare = ((zeros + 2) / (zeros + 2 + len(flows))) ** (end - start) < np.exp(-12)
                marks[start:end] = rare and end - start >= (7 if start else 4)
    assert expected.mean() > 0.03 and (idle_periods(table, 7) == expected).all()


def test_the_fused_smoothing_is_pandas():
    values = np.random.default_rng(0).gamma(2, 5, (11, 40))
    frame = pd.DataFrame(values.T)

    def faded(table, span, cycle=1):
        start = pd.DataFrame(0.0, range(-cycle, 0), table.columns)
        phases = pd.concat([start, table]).groupby(lambda period: period % cycle)
        return phases.transform(lambda one: one.ewm(alpha=1 / span, adjust=False).mean())[cycle:]

    mean = frame.rolling(4).mean().bfill()
    slight = 1e-3 * faded(mean, 20, 4)
    index = (faded(frame, 5, 4) + slight) / (faded(mean, 5, 4) + slight)
    np.testing.assert_allclose(smoothing.indices_of(values, 4, [5])[0], index.T)
    slight = 0.05 * faded(1 + 0 * frame, 8)
    level = (faded(frame, 8) + slight * mean) / (faded(index.shift(4).fillna(index), 8) + slight)
    np.testing.assert_allclose(smoothing.level_of(values, index.T.to_numpy(), 4, 8, mean.T.to_numpy()), level.T)
