"""What a large run leaves out, and what a night does not read again. The thresholds are lowered to fit a test."""

import numpy as np
import pandas as pd
import pytest

from flowrec.tasks.ingest.check import check
from flowrec.tasks.ingest.history import merge as reading
from flowrec.tasks.pipeline import nightly
from flowrec.tasks.run import shortcuts
from flowrec.tasks.run.executor import Executor
from tests.projects import DAYS, Project, history, long

LONGER = pd.date_range("2024-01-01", periods=70)


@pytest.fixture
def large(tmp_path, monkeypatch):
    monkeypatch.setattr(shortcuts, "LARGE", 4)
    monkeypatch.setattr(shortcuts, "LARGEST", 3)
    return Project(tmp_path, history(days=LONGER), models=None, reconcilers=None, backtest={"windows": 2}, levels=[80])


def pairs(manifest):
    return {(one["model"], one["reconciler"]) for one in manifest["scores"] if one["reconciler"] != "base"}


def note(manifest):
    return "".join(text for text in manifest["notes"] if text.startswith("Shortcuts"))


def test_a_large_run_says_what_it_leaves_out_and_check_says_the_same(large):
    manifest = large.run()
    assert pairs(manifest) == {("blend", name) for name in ("flowrec", "structural", "mint", "bu")}
    assert all(words in note(manifest) for words in ("AutoETS is fitted to the 3 largest", "only blend", "fixed dates"))
    assert note(manifest) in check(large.config)[0]
    own, trees = (large.forecast(pair=(name, "base")) for name in ("AutoETS", "PooledTrees"))
    assert set(own.index[(own != trees).any(axis=1)]) == {"node:D", "node:A", "node:B"}
    table = large.export()
    assert (table["lo-80"] >= 0).all() and (table["lo-80"] < table["forecast"]).all()


def test_a_config_can_ask_for_everything(large, monkeypatch):
    manifest, table = large.set(shortcuts=False, backtest={"windows": 1}).run(), large.export(everything=True)
    monkeypatch.undo()
    assert not note(manifest) and large.set(shortcuts=None).run()["fitted"] == 0
    assert large.export(everything=True).equals(table)


def test_what_is_named_or_pinned_is_done_in_full(large, monkeypatch):
    monkeypatch.setattr(shortcuts, "VAST", 4)
    manifest = large.set(
        backtest={"windows": 1, "step": 2}, publish={"model": "AutoETS", "reconciler": "mint"}, samples=50
    ).run()
    assert (manifest["model"], manifest["reconciler"], manifest["windows"]) == ("AutoETS", "mint", ["2024-03-07"])
    assert note(manifest).endswith(
        "only AutoETS and blend are reconciled; structural would take too long, and is skipped"
    )
    named = large.set(models=["SES", "Naive"], reconcilers=["mint", "bu"], publish=None).run()
    assert not note(named) and len(pairs(named)) == 6


def test_the_largest_runs_have_fewer_windows_and_a_slow_baseline_is_skipped(large, monkeypatch):
    monkeypatch.setattr(shortcuts, "MINT_ENTRY", 1.0)
    manifest = large.set(models=["Naive"], backtest=None).run()
    assert "mint would take too long" in note(manifest) and len(manifest["windows"]) == 5
    monkeypatch.setattr(shortcuts, "VAST", 4)
    manifest = large.run()
    assert pairs(manifest) == {("Naive", "flowrec"), ("Naive", "bu")} and len(manifest["windows"]) == 2


def test_the_next_nights_fit_one_cutoff_and_give_what_a_cold_run_would(large, tmp_path):
    large.set(models=["SES"])
    nights = [large.run(str(day.date())) for day in LONGER[-7:]]
    assert {one["fitted"] for one in nights[4:]} == {nights[0]["fitted"] // 3} and len(
        {*map(str, (one["windows"] for one in nights))}
    ) == 3
    assert nights[0]["fitted"] // 3 in (nights[1]["fitted"], nights[2]["fitted"])
    cold = Project(tmp_path / "cold", history(days=LONGER), reconcilers=None, **large.settings)
    cold.run()
    pd.testing.assert_frame_equal(cold.export(everything=True), large.export(everything=True), check_exact=True)


def test_series_that_start_later_do_not_make_an_earlier_run_large(large):
    data = long(history(days=LONGER)).assign(source="s")
    large.write("history.csv", data[(data.unique_id != "lone") | (data.ds > LONGER[60])])
    large.set(network={"columns": ["source", "unique_id"]}, models=["Naive"])
    assert not note(large.run(str(LONGER[60].date()))) and note(large.run())


def test_little_work_asks_for_no_workers(project):
    class Watching(Executor):
        def spread(self, calls, quick=False):
            asked.append(quick)
            return super().spread(calls)

    for model, expected in (("SeasonalNaive", [True, True]), ("Theta", [False, True])):
        asked = []
        nightly(project.set(models=[model]).config, Watching(), tracking=False)
        assert asked == expected


@pytest.fixture
def drops(project, monkeypatch):
    """With the names of the files that the last run read."""
    monkeypatch.setattr("flowrec.tasks.store.history.MIN_INDEXED_CELLS", 0)
    original, project.opened = reading.open_history, []
    monkeypatch.setattr(
        reading, "open_history", lambda path, *more: project.opened.append(path.name) or original(path, *more)
    )
    project.write("day-1.csv", history()[:20]).write("day-2.csv", history()[20:40])
    project.set(history={"file": "day-*.csv"}).run()
    project.opened.clear()
    return project


def test_a_night_reads_only_its_new_file(drops, tmp_path):
    drops.write("day-3.csv", history()[40:]).run()
    drops.run()
    assert drops.opened == ["day-3.csv"]
    whole = Project(tmp_path / "whole")
    assert whole.run() and whole.export().equals(drops.export())
    check(drops.config)
    assert drops.opened[-3:] == ["day-1.csv", "day-2.csv", "day-3.csv"]


@pytest.mark.parametrize("change", ["corrected", "overlapping", "earlier name", "setting"])
def test_all_files_are_read_when_one_may_bear_on_another(change, drops):
    mended, expected = history()[20:40].assign(lone=999.0), 999
    if change == "setting":
        drops.set(read={"decimal": "."})
    else:
        drops.write({"corrected": "day-2.csv", "overlapping": "day-3.csv", "earlier name": "day-0.csv"}[change], mended)
    drops.set(reconcilers=["bu"]).run()
    assert {"day-1.csv", "day-2.csv"} <= set(drops.opened)
    expected = expected if change in ("corrected", "overlapping") else history().lone.iloc[33]
    assert drops.first_step()["path:lone"] == expected


def test_files_with_totals_are_judged_together_every_night(drops):
    wide = history().assign(Total=history().sum(axis=1))
    drops.write("day-1.csv", wide[:20]).write("day-2.csv", wide[20:40]).run()
    drops.opened.clear()
    drops.write("day-3.csv", wide[40:]).run()
    assert len(drops.opened) == 3


def test_a_file_that_ends_with_empty_rows_is_read_again_once_they_count(drops):
    drops.write("day-3.csv", history()[40:41] * np.nan).run()
    drops.write("day-4.csv", history()[41:]).set(horizon=7, reconcilers=["bu"]).run()
    assert drops.forecast().loc["path:lone"].iloc[5] == history().lone.iloc[33]


def test_intervals_keep_an_events_capacity_in_a_large_run(large):
    large.set(models=["SES"], levels=[95], backtest={"windows": 2, "step": 3}).run()
    large.update(
        {
            "id": "new",
            "type": "add_edge",
            "source": "F",
            "target": "G",
            "paths": {"p8": ["F", "G"], "p9": ["E", "F", "G"]},
            "forecast": 45,
            "capacity": 50,
        }
    )
    cut = large.run() and large.export()
    assert large.set(shortcuts=False).run() and large.export().equals(cut)


def test_naming_a_default_makes_a_backfill_due_again(large):
    assert (
        large.set(models=["Naive"]).backfill("2024-03-01")["2024-03-01"]
        and not large.backfill("2024-03-01")["2024-03-01"]
    )
    assert large.set(samples=100).backfill("2024-03-01")["2024-03-01"]


@pytest.mark.parametrize("plans", [True, False])
def test_a_night_with_regressors_reads_only_its_new_file(plans, drops, tmp_path):
    heat = pd.Series(np.random.default_rng(0).normal(20, 5, 45).round(), pd.date_range(DAYS[0], periods=45, name="ds"))
    data = long(history()) if plans else long(history()).assign(heat=heat[:42].to_numpy().repeat(5))
    settings = {"regressors": {"known": ["heat"], "file": "plans.csv"} if plans else {"past": ["heat"]}}
    settings["models"], whole = {"PooledLinear": {"rows": 500}}, Project(tmp_path / "whole", data)
    for project in (drops, whole):
        project.set(**settings).write("plans.csv", heat.to_frame("heat"))
    drops.write("day-1.csv", data[:100]).write("day-2.csv", data[100:200]).run()
    drops.opened.clear()
    drops.write("day-3.csv", data[200:]).run(), drops.run()
    assert drops.opened == ["day-3.csv"] and whole.run() and whole.export().equals(drops.export())
