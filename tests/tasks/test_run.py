"""A run's steps together: structures, ingestion, scores, selection and caches."""

import numpy as np
import pandas as pd
import pytest

from flowrec import InputError, Network
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.store.history import latest_snapshot
from tests.projects import DAYS, LAST, PATHS, Project, flat, history, long

NETWORK = Network.from_paths({name: route.split(">") for name, route in PATHS.items()})
SALES = pd.DataFrame(
    [
        (day, state, purpose, y)
        for day in DAYS
        for state, purpose, y in [("N", "fun", 1), ("N", "work", 2), ("V", "fun", 4)]
    ],
    columns=["ds", "State", "Purpose", "y"],
)


def test_all_four_structures(tmp_path):
    assert Project(tmp_path / "paths", flat()).run()["structure"] == "Network(6 node, 6 edge, 5 path)"
    (columns := Project(tmp_path / "columns", SALES, network={"columns": ["State", "Purpose"]})).run()
    assert columns.first_step().items() >= {"node:fun": 5, "edge:N->work": 2, "path:V>fun": 4}.items()
    (
        groups := Project(
            tmp_path / "groups", SALES, network={"groups": [["State"], ["Purpose"], ["State", "Purpose"]]}
        )
    ).run()
    assert groups.first_step().items() >= {"total": 7, "Purpose=fun": 5, "State=N/Purpose=work": 2}.items()
    matrix = Project(tmp_path / "matrix", flat()[["on", "side"]], network={"matrix": "m.csv"})
    matrix.write("m.csv", ",side,on\non,0,1\nboth,1,1\nside,1,0\n").run()
    assert matrix.first_step() == {"both": 8, "on": 5, "side": 3}


def test_days_append_corrections_replace_and_twice_changes_nothing(project):
    project.write("history.csv", flat()[:-1]).run()
    project.run()
    assert latest_snapshot(project.store) == 1
    project.write("history.csv", flat(direct=99).iloc[[-7, -1]].assign(on=[6, 5])).run()
    assert latest_snapshot(project.store) == 2
    assert project.forecast().loc[["path:direct", "path:on"]].round(8).to_numpy().tolist() == [[99, 10, 10], [6, 5, 5]]


def test_daily_drops_and_parquet_equal_one_file(project, tmp_path):
    drops = Project(tmp_path / "drops", history={"file": "day-*"})
    long(history()[:30] + 1).to_parquet(drops.folder / "day-9.parquet")
    drops.write("day-10.csv", history()).run()
    project.run()
    pd.testing.assert_frame_equal(drops.export(), project.export())


def test_neither_the_order_of_rows_nor_the_future_changes_a_result(tmp_path):
    rows = SALES.assign(y=np.random.default_rng(0).gamma(2, 5, len(SALES)))
    settings = {"network": {"columns": ["State", "Purpose"]}, "models": ["SES", "SeasonalNaive"], "levels": [80]}
    settings |= {"backtest": {"windows": 2}, "reconcilers": {"flowrec": {"weights": "shrink", "lower": "auto"}}}
    future = pd.DataFrame({"ds": [pd.Timestamp("2024-02-12")] * 2, "State": ["N", "new"], "Purpose": "fun", "y": -1e6})
    plain = Project(tmp_path / "plain", rows, **settings)
    other = Project(tmp_path / "other", pd.concat([rows, future]).sample(frac=1, random_state=0), **settings)
    assert plain.run()["held_out"] == other.run(LAST)["held_out"]
    pd.testing.assert_frame_equal(plain.export(everything=True), other.export(everything=True), check_exact=True)


def test_scores_equal_a_calculation_by_hand(project):
    score = project.set(backtest={"windows": 2}).run()["scores"][0]
    values = NETWORK.aggregate(history().to_numpy().T)
    errors = np.array([values[:, end : end + 3] - values[:, end - 7 : end - 4] for end in (36, 39)])
    scales = np.array([np.abs(values[:, 7:end] - values[:, : end - 7]).mean(axis=1) for end in (36, 39)])
    assert score["metrics"]["rmse"] == pytest.approx(np.sqrt((errors**2).mean()))
    assert score["metrics"]["mae/edge"] == pytest.approx(np.abs(errors[:, NETWORK.tags["edge"]]).mean())
    assert score["metrics"]["mase"] == pytest.approx((np.abs(errors) / scales[..., None]).mean())
    assert score["steps"]["rmse"][2] == pytest.approx(np.sqrt((errors[..., 2] ** 2).mean()))


def test_selection(project):
    project.set(models=["Naive", "SeasonalNaive"], reconcilers=["flowrec", "bu"], backtest={"windows": 0})
    assert project.run()["model"] == "Naive"
    project.write("history.csv", pd.DataFrame(np.tile(history()[:7], (6, 1)), history().index, list(PATHS)))
    manifest = project.set(backtest={"windows": 4}).run()
    assert (manifest["model"], manifest["reconciler"]) == ("SeasonalNaive", "flowrec")
    # The first window had nothing to go by, so the held-out figure does not share the winner's perfect score.
    assert manifest["held_out"]["rmse"] > 1
    manifest = project.set(publish={"model": "mean", "reconciler": "bu"}).run()
    assert (manifest["model"], manifest["reconciler"]) == ("mean", "bu")
    members = [project.forecast(pair=(model, "base")) for model in ("Naive", "SeasonalNaive")]
    pd.testing.assert_frame_equal(project.forecast(), sum(members) / 2)


@pytest.mark.parametrize("selection", [{"metric": "rmse"}, {"metric": "mase", "weights": {"path": 1}}])
def test_without_caution_the_lowest_score_is_published(selection, project):
    project.set(models=["Naive", "SES", "SeasonalNaive"], backtest={"windows": 2}, selection=selection | {"caution": 0})
    manifest, key = project.run(), "mase/path" if "weights" in selection else "rmse"
    best = min((one for one in manifest["scores"] if one["reconciler"] != "base"), key=lambda one: one["metrics"][key])
    assert manifest["model"] == best["model"]


def test_a_short_history_gets_overlapping_and_then_fewer_windows(project):
    project.set(backtest={"windows": 4})
    assert project.run("2024-01-20")["windows"] == ["2024-01-14", "2024-01-15", "2024-01-16", "2024-01-17"]
    assert project.run("2024-01-18")["windows"] == ["2024-01-14", "2024-01-15"]
    assert project.run("2024-01-02")["windows"] == []


def test_the_default_set_runs_on_any_length(project):
    project.set(models=None, reconcilers=None, backtest=None, levels=[80])
    for as_of in ("2024-01-01", "2024-01-05", LAST):
        project.run(as_of)
        values = project.forecast().loc[NETWORK.ids].to_numpy()
        assert NETWORK.incoherence(values) < 1e-8 and values.min() > 0


def test_no_work_is_done_twice(project):
    project.set(models=["SES"], backtest={"windows": 1})
    distinct = len(np.unique(NETWORK.aggregate(history().to_numpy().T), axis=0))
    assert project.run("2024-02-08")["fitted"] == 2 * distinct < 2 * len(NETWORK)
    assert project.run()["fitted"] == distinct  # its window is the last run's forecast
    assert project.set(reconcilers=["bu"]).run()["fitted"] == 0
    corrected = history()
    corrected.loc[LAST, "lone"] += 1
    assert project.write("history.csv", corrected).run()["fitted"] == 1
    assert project.set(models={"SES": {"class": "Naive"}}).run()["fitted"] == 2 * distinct


def test_a_damaged_cache_is_made_again(project):
    project.run()
    before = project.export()
    for path in (project.folder / "store/cache").rglob("*.parquet"):
        path.write_bytes(path.read_bytes()[:50])
    project.run()
    pd.testing.assert_frame_equal(project.export(), before)


def test_bounds_weights_and_fixed_series_from_the_config(steady):
    steady.write("caps.csv", "unique_id,ds,upper\nedge:E->F,,6\nedge:E->F,2024-02-13,4\n")
    options = {
        "bounds": "caps.csv",
        "loss": "l1",
        "upper": {"edge:A->B": 12},
        "fixed": ["direct"],
        "weights": {"on": 2},
    }
    steady.set(reconcilers={"flowrec": options}).run()
    assert steady.forecast().loc["path:lone"].tolist() == pytest.approx([6, 4, 6])
    assert steady.first_step().items() >= {"path:direct": 10, "path:on": 2}.items()
    with pytest.raises(InputError, match="reconcilers.flowrec.*edge:A->B"):
        steady.set(reconcilers={"flowrec": {"lower": 0, "upper": {"edge:A->B": 5}, "fixed": ["direct"]}}).run()


def test_every_baseline_is_coherent_and_mint_agrees_with_flowrec(tmp_path):
    estimators = {name: {"method": "mint", "estimator": name} for name in ("ols", "wls_struct", "wls_var", "shrink")}
    others = {"flowrec": {}, "bu": {}, "top_down": {}, "middle_out": {"level": "State"}, "erm": {}}
    others |= {"positive": {"method": "mint", "nonnegative": True}, "ours": {"method": "flowrec", "weights": "shrink"}}
    rows = SALES.assign(y=np.random.default_rng(0).gamma(2, 5, len(SALES)))
    project = Project(tmp_path, rows, network={"groups": [["State"], ["State", "Purpose"]]}, models=["SES"])
    manifest = project.set(reconcilers=others | estimators).run()
    assert not manifest["failures"] and manifest["scores"][0]["incoherence"] > 1e-3
    assert max(score["incoherence"] for score in manifest["scores"][1:]) < 1e-9
    for ours, theirs in (("flowrec", "ols"), ("ours", "shrink")):
        np.testing.assert_allclose(
            project.forecast(pair=("SES", ours)), project.forecast(pair=("SES", theirs)), rtol=1e-4
        )


def test_a_dense_baseline_that_would_not_fit_is_refused(project):
    options = project.set(reconcilers={"mint": {"estimator": "shrink"}}).config.reconcilers["mint"]
    with pytest.raises(InputError, match="dense.*GB"):
        baselines.validate(options, Network.from_paths({k: ["A", k] for k in range(200_000)}))


def test_a_reconciler_that_fails_leaves_the_others_published(project, monkeypatch):
    monkeypatch.setattr(baselines, "set_up", lambda *_: 1 / 0)
    manifest = project.set(reconcilers=["mint", "flowrec"]).run()
    assert manifest["reconciler"] == "flowrec" and "mint failed: ZeroDivisionError" in manifest["failures"][0]


def test_earlier_forecasts_are_scored_as_actuals_arrive(project):
    project.run("2024-02-08")
    forecast = project.forecast().loc[NETWORK.ids].to_numpy()
    errors = forecast - NETWORK.aggregate(history().to_numpy().T)[:, -3:]
    for as_of, steps in (("2024-02-09", 1), (LAST, 3)):
        live = project.run(as_of)["live"][-1]
        assert (live["as_of"], live["steps"]) == ("2024-02-08", steps)
        assert live["metrics"]["mae"] == pytest.approx(np.abs(errors[:, :steps]).mean())
