import numpy as np
import pandas as pd
import pytest

from flowrec import random_history, random_network
from flowrec.tasks.intervals import ends as intervals
from tests.projects import DAYS, Project, close, history


def test_every_sample_is_coherent_and_within_bounds(project, monkeypatch):
    seen, quantiles = [], intervals.intervals_of
    monkeypatch.setattr(intervals, "intervals_of", lambda paths, *more: seen.append(paths) or quantiles(paths, *more))
    project.set(models=["SES"], reconcilers={"flowrec": {"lower": 0, "upper": {"edge:A->C": 70}}}).run()
    project.update(close("A", "B", effective="2024-02-13"))
    project.set(levels=[80, 95]).run()
    table = project.export()
    paths = dict(zip(table.unique_id.unique(), seen[-1], strict=True))
    np.testing.assert_allclose(paths["node:A"], paths["edge:A->B"] + paths["edge:A->C"])
    np.testing.assert_allclose(paths["edge:A->C"], paths["path:round"] + paths["path:A>C>D"])
    assert seen[-1].min() >= 0 and paths["edge:A->C"].max() == 70
    assert paths["edge:A->B"][0].std() > 1 and not paths["edge:A->B"][1:].any()
    assert (np.diff(table[["lo-95", "lo-80", "forecast", "hi-80", "hi-95"]]) >= 0).all()


def test_intervals_cover_about_as_stated(tmp_path):
    net = random_network(20, 60, max_paths=120, seed=1)
    values = random_history(net, 120, seed=1)[net.n_aggregates :]
    wide = pd.DataFrame(values.T, pd.Index(pd.date_range("2024", periods=120), name="ds"), list(net.paths))
    project = Project(
        tmp_path, wide, levels=[80, 95], backtest={"windows": 3}, models=["SeasonalExponentialSmoothingOptimized"]
    )
    project.write("paths.csv", pd.DataFrame({"path_id": list(net.paths), "nodes": map(">".join, net.paths.values())}))
    scores = project.run()["interval_scores"]
    assert scores["coverage_80/path"] == pytest.approx(0.8, abs=0.05)
    assert scores["coverage_95/path"] == pytest.approx(0.95, abs=0.025)
    assert 0 < scores["scaled_crps/node"] < scores["scaled_crps/path"] < 0.2


def test_an_update_carries_intervals_along_and_marks_them_stale(project):
    project.set(levels=[80]).run()
    before = project.export()
    project.update(close("A", "B"))
    after = project.export().set_index("unique_id")
    assert project.manifest["intervals"] == "stale" and (after.loc["edge:A->B", "hi-80"] == 0).all()
    assert (np.diff(after.loc[["path:round", "path:A>C>D"], ["lo-80", "forecast", "hi-80"]]) > 0).all()
    project.update(close("A", "B", "restore", type="restore_edge"))
    pd.testing.assert_frame_equal(project.export(), before)


def test_a_published_baseline_gets_no_negative_intervals_and_is_reported_if_it_breaks_bounds(project):
    project.write("history.csv", history().assign(lone=np.random.default_rng(0).poisson(0.5, len(DAYS))))
    project.set(reconcilers={"flowrec": {"lower": 0}, "bu": {}}, publish={"reconciler": "bu"}, levels=[95])
    assert project.run()["warnings"] == [] and project.export()["lo-95"].min() == 0
    (warning,) = project.set(reconcilers={"flowrec": {"upper": {"edge:C->D": 5}}, "bu": {}}).run()["warnings"]
    assert "bu is published, and breaks the bounds of flowrec for 'edge:C->D';" in warning
