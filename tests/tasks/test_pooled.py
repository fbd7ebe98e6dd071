"""The pooled models, the blend, and the default set."""

import numpy as np
import pandas as pd
import pytest

from flowrec.tasks.forecast.blend import blend_weights
from flowrec.tasks.forecast.families.pooled import training
from tests.projects import PATHS, history
from tests.shops import QUICK, miss, rows, shops

ROWS = rows()


def test_a_young_series_has_the_week_of_its_relatives_and_intervals_of_some_width(tmp_path):
    young = (ROWS.shop == "north") & (ROWS["item"] == "tea")
    project, truth = shops(tmp_path, ROWS[~young | (ROWS.ds > "2023-06-27")], levels=[80])
    project.set(history={"file": "history.csv", "absent": "zero_after_start"}, reconcilers=["bu"]).run()
    own = truth.loc[["shop=north/item=tea"]]
    assert miss(project, own) < 0.1 and miss(project, own, column="hi-80") > miss(project, own) + 0.02


def test_trees_are_seeded_and_train_on_a_bounded_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "MOST_SERIES", 4)
    sizes, ridge = [], training._robust_ridge
    monkeypatch.setattr(training, "_robust_ridge", lambda *given: sizes.append(len(given[1])) or ridge(*given))
    found = []
    for name, seed in (("one", 1), ("again", 1), ("other", 2)):
        project, truth = shops(tmp_path / name, ROWS, models={"PooledTrees": {"rows": 1500}}, seed=seed)
        found.append(project.run() and project.export())
    assert found[0].equals(found[1]) and not found[0].equals(found[2]) and sizes == [1500] * 3
    assert miss(project, truth) < 0.08


@pytest.mark.parametrize("values", [0, 7, -7, [0] * 41 + [5], [1e12] * 42, np.arange(42.0) - 30])
def test_odd_series_get_sane_forecasts(values, project):
    project.write("history.csv", history().assign(lone=values)).set(
        models=QUICK, reconcilers=["bu"], holidays="US"
    ).run()
    last, forecast = np.ravel(values)[-1], project.forecast().loc["path:lone"]
    assert forecast.tolist() == pytest.approx([last] * 3, rel=1e-3, abs=6 * bool(np.ptp(values)))


def test_weights_reward_errors_that_cancel_and_drop_a_poor_member():
    shared, own = np.random.default_rng(0).normal(size=(2, 500))
    errors = np.array([shared, -shared, 5 * own])
    assert blend_weights([errors @ errors.T] * 5, 3) == pytest.approx([0.5, 0.5, 0], abs=0.01)
    assert blend_weights([], 4).tolist() == [0.25] * 4


def test_the_blend_is_scored_with_the_weights_that_it_had_then(project):
    project.set(
        models=["Naive", "SeasonalNaive"], combinations=["blend", "mean"], backtest={"windows": 4}, reconcilers=["bu"]
    )
    manifest = project.write(
        "history.csv", pd.DataFrame(np.tile(history()[:7], (6, 1)), history().index, list(PATHS))
    ).run()
    scores = {one["model"]: [window["rmse"] for window in one["windows"]] for one in manifest["scores"]}
    assert scores["blend"][0] == pytest.approx(scores["mean"][0]) and scores["mean"][0] > 1
    assert max(scores["blend"][1:]) < 1e-3 and manifest["weights"] == pytest.approx(
        {"Naive": 0, "SeasonalNaive": 1}, abs=1e-6
    )


@pytest.mark.parametrize(
    ("freq", "season", "pin"),
    [
        *(
            ("D", 7, {"model": name})
            for name in ("AutoETS", "DynamicOptimizedTheta", "SeasonalNaive", "median", "mean")
        ),
        *(("h", 24, {"model": name}) for name in ("AutoETS", "WeeklyNaive", "WeeklySmoothing")),
        ("W", 52, {"model": "MSTL"}),
        *(("D", 7, {"reconciler": name}) for name in ("flowrec", "shrink", "mint", "bu")),
    ],
)
def test_a_name_from_the_released_default_set_can_be_pinned(freq, season, pin, project):
    project.write("history.csv", history(days=pd.date_range("2024-01-01", periods=20, freq=freq)))
    manifest = project.set(models=None, reconcilers=None, freq=freq, season=season, publish=pin).run()
    assert manifest.items() >= pin.items()


@pytest.mark.parametrize("since", ["2000", "2023-04-01"], ids=["new", "paused"])
def test_a_series_that_was_zero_until_last_week(since, tmp_path):
    zero = (ROWS.shop == "north") & (ROWS["item"] == "tea") & ROWS.ds.between(since, "2023-06-22")
    project, truth = shops(tmp_path, ROWS, 1 - zero, reconcilers=["bu"])
    assert project.run() and miss(project, truth) < 0.12
