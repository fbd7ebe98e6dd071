"""A large run gives the numbers of a small one, in bounded memory; and a night does only what is new."""

import shutil
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest

from flowrec import blocks
from flowrec.errors import FlowRecError
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.forecast import preparation
from flowrec.tasks.ingest.ingest import ingest
from flowrec.tasks.pipeline import nightly
from flowrec.tasks.prepare import tables
from flowrec.tasks.prepare.effects.adjusting import adjust
from flowrec.tasks.prepare.panel import build_panel
from flowrec.tasks.prepare.regressors import regressors_at
from flowrec.tasks.prepare.tiling import tile
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.run.executor import Executor
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.history import latest_snapshot, read_history, snapshot_file
from tests.projects import DAYS, Noting, Project, close, history, long, restore
from tests.shops import END, rows, shops

SCORED = {"models": ["Naive", "SeasonalNaive"], "combinations": ["blend"], "levels": [80], "samples": 20}
SCORED["backtest"] = {"windows": 2, "step": 3}


def alike(one, other):
    pd.testing.assert_frame_equal(one.export(everything=True), other.export(everything=True), rtol=1e-7)
    pd.testing.assert_frame_equal(one.export(), other.export(), rtol=1e-7)
    for key in ("held_out", "interval_scores", "weights"):
        assert one.manifest[key] == pytest.approx(other.manifest[key]), key
    assert one.manifest["notes"] == other.manifest["notes"]


def with_events(folder):
    data = history().assign(**{"node:A": history().direct * 4})
    data.loc[DAYS[30] :, "round"] += data.direct
    data.loc[DAYS[30] : DAYS[36], ["direct", "on"]], data.loc[: DAYS[4], "lone"] = 0, np.nan
    data.iloc[[9, 38], 3] = np.nan
    project = Project(folder, data[:30], **SCORED, temporal=["W"], horizon=7)
    new = {"id": "new", "type": "add_edge", "source": "F", "target": "G", "paths": {"p": ["F", "G"]}, "forecast": 9}
    project.run(), project.update(close("A", "B"), restore("A", "B", effective=str(DAYS[37].date())), new)
    project.write("history.csv", data.assign(p=np.where(DAYS[33] < DAYS, 11, np.nan))).run()
    return project


def with_drivers(folder):
    frame = rows().assign(
        open=lambda one: 1 * (one.ds.dt.day != 3), sky=lambda one: np.where(one.noise > 1, "sun", "rain")
    )
    frame = frame[(frame["item"] != "oil") | (frame.ds > "2023-03-01")].copy()
    frame.loc[frame.index[::37], "mean"] = np.nan
    settings = SCORED | {"models": {"PooledLinear": {"rows": 2000}, "SeasonalNaive": {"adjust": True}}}
    settings |= {"holidays": "US", "regressors": {"known": ["promo", "open"], "past": ["sky"]}}
    project = shops(folder, frame, (1 + 0.3 * frame.promo) * frame.open, **settings)[0]
    assert project.run()["warnings"] == [] and project.forecast()["2023-07-03"].max() == 0
    return project


@pytest.mark.parametrize("life", [with_events, with_drivers])
def test_a_large_run_gives_the_numbers_of_a_small_one(life, tmp_path, go_large):
    small = life(tmp_path / "small")
    go_large()
    large = life(tmp_path / "large")
    assert large.store.details("cache/tiles", deep=True) and not small.store.details("cache/tiles", deep=True)
    alike(small, large)


@pytest.mark.slow
def test_preparing_never_holds_a_whole_table(tmp_path, monkeypatch):
    days, rng = pd.date_range(end=END, periods=400), np.random.default_rng(0)
    frame = pd.MultiIndex.from_product([range(3), range(2000), days], names=["shop", "item", "ds"]).to_frame(
        index=False
    )
    frame.assign(y=rng.poisson(9, len(frame)), promo=rng.integers(2, size=len(frame))).to_parquet(
        tmp_path / "sales.parquet"
    )
    settings = {"network": {"groups": [["shop"], ["shop", "item"]]}, "history": {"file": "sales.parquet", "totals": []}}
    config = Project(tmp_path, holidays="US", regressors={"known": ["promo"]}, **settings).config
    for place, size in {
        "flowrec.tasks.prepare.tables.MAX_VALUES_IN_MEMORY": 40_000,
        "flowrec.tasks.store.tiles.ROW_GROUP_CELLS": 2_000,
    }.items():
        monkeypatch.setattr(place, size)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 30_000)
    inputs = ingest(config, "2023-06-27")
    for folder, block in inputs.tiles.items():
        tile(inputs, block, folder)

    def prepare():
        panel = build_panel(config, None, inputs.history(), inputs.cutoffs[0], Timeline())
        known = regressors_at(config, inputs.history(), panel, True).known
        return adjust(panel, inputs.calendar, inputs.first + np.arange(400), 7, inputs.holidays(), known)

    prepare()  # loads the kernels and the tiles' keys
    tracemalloc.start()
    found = prepare()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.ahead.holidays.shape == (6004, 3) and peak < 8 * len(frame) / 2


def test_a_full_temporary_folder_is_named(project, go_large, monkeypatch):
    def full():
        raise OSError(28, "No space left on device")

    go_large()
    monkeypatch.setattr(tables.tempfile, "TemporaryFile", full)
    with pytest.raises(FlowRecError, match="No space left on device.*set TMPDIR"):
        project.run()


def sales(wide):
    return long(wide).assign(shop="s")


@pytest.fixture(scope="module")
def first_night(tmp_path_factory):
    """Returns a function that makes the first run when it is first called, which must be after `go_large`."""

    @cache
    def published():
        project = Project(tmp_path_factory.mktemp("first"), **SCORED, network={"columns": ["shop", "unique_id"]})
        project.write("day-1.csv", sales(history()[:40]))
        project.set(history={"file": "day-*.csv"})
        project.run()
        return project

    return published


@pytest.fixture
def nights(first_night, tmp_path, go_large):
    """A large project with 40 days published."""
    go_large()
    return first_night().copy(tmp_path / "nights")


def cold(project):
    """The same files, with nothing stored."""
    folder = shutil.copytree(project.folder, project.folder.with_name("cold"), ignore=shutil.ignore_patterns("store"))
    twin = Project(folder, **project.settings)
    twin.run()
    return twin


def test_a_night_reads_and_writes_only_the_last_stored_block(nights, monkeypatch):
    (*earlier, last), read, opened = nights.store.read_json(snapshot_file(1))["streams"]["rows"], Store.read, set()
    monkeypatch.setattr(Store, "read", lambda store, name: opened.add(name) or read(store, name))
    nights.write("day-2.csv", sales(history()[40:41].assign(late=5))).run()
    assert len(earlier) > 3 and last in opened and opened.isdisjoint(earlier[:-1])
    assert nights.store.read_json(snapshot_file(2))["streams"]["rows"][: len(earlier)] == earlier
    index = read_history(nights.store, 2, last=1).index
    assert (index.first_periods - index.periods[0]).tolist() == [0, 40, 0, 0, 0, 0] and index.counts.tolist() == [
        5
    ] * 40 + [6]
    alike(nights, cold(nights))


def test_a_night_does_nothing_again_for_the_windows_that_it_shares(nights, monkeypatch):
    built, executor = [], Noting()
    monkeypatch.setattr(preparation, "build_panel", lambda *given: built.append(given[3]) or build_panel(*given))
    version = nightly(nights.config, executor, tracking=False)
    assert built == [version.cutoff] and "write_forecast" in executor.steps
    assert {"tile", "fit", "weigh", "reconcile", "score", "describe_errors", "score_intervals"}.isdisjoint(
        executor.steps
    )
    alike(nights, cold(nights))


def corrected(day):
    wide = history()[:40].assign(lone=history().lone[:40].mask(DAYS[:40] == DAYS[day], 900))
    return lambda project: project.write("day-1.csv", sales(wide))


@pytest.mark.parametrize(
    "change",
    [
        corrected(2),
        corrected(38),  # which the windows are only scored on
        lambda project: project.set(season=2),
        lambda project: project.set(samples=30),
        lambda project: project.set(reconcilers={"flowrec": {"upper": 100}}),
        lambda project: project.set(publish={"model": "Naive"}),
    ],
)
def test_what_is_kept_of_a_window_follows_its_history_and_settings(change, nights):
    before = nights.manifest["interval_scores"]
    change(nights).run()
    assert nights.manifest["interval_scores"] != before
    alike(nights, cold(nights))


def test_what_is_kept_of_a_window_follows_the_events_that_it_knew(tmp_path, go_large):
    go_large()
    settings = SCORED | {"network": {"columns": ["shop", "unique_id"]}}
    kept, fresh = (Project(tmp_path / name, sales(history()[:36]), **settings) for name in ("kept", "fresh"))
    for project in (kept, fresh):
        project.run(), project.update(close("s", "lone", effective=str(DAYS[37].date())))
    fresh.store.remove("cache")
    for project in (kept, fresh):
        project.write("history.csv", sales(history())).run()
    assert kept.manifest["scores"][0]["windows"][0]["rmse"] > 40  # it flowed on, though that window knew it closed
    alike(kept, fresh)


@pytest.mark.parametrize(
    "lost",
    ["tiles/*/keys*", "tiles/*/[0-9a-f]*", "steps/*/*", "steps/*/*-history", "Naive*/*/*", "steps/*/reconciled*"],
)
@pytest.mark.parametrize("damaged", [True, False])
def test_a_lost_cache_costs_only_time(lost, damaged, nights):
    assert (paths := list(nights.folder.glob(f"store/cache/{lost}")))
    for path in paths:
        raw = path.read_bytes()
        if damaged:
            path.write_bytes(raw.replace(b"0", b"1")[: -1 if path.suffix == ".parquet" else None])
        else:
            path.unlink()
    for step in ("weigh", "score", "errors"):  # so that the windows need what was lost
        for path in nights.folder.glob(f"store/cache/steps/*/{step}*"):
            path.unlink()
    nights.run()
    alike(nights, cold(nights))


@pytest.mark.parametrize(
    ("day", "said"),
    [
        (history()[40:].assign(Total=history().sum(axis=1)), "totals of other series are left out"),
        (history()[40:].rename(columns={"lone": "LONE"}), "read as one"),
        (history()[[DAYS[3] == one for one in DAYS]] * 2, "5 corrected"),
        (history()[40:41].drop(columns="lone"), "has no row for 's, lone'"),
    ],
)
def test_a_night_is_judged_like_the_whole(day, said, nights, caplog):
    caplog.set_level("INFO", "flowrec")
    nights.write("day-2.csv", sales(day)).run()
    assert said in caplog.text
    alike(nights, cold(nights))


def test_pruning_keeps_the_index_and_what_the_next_night_recalls(nights, monkeypatch):
    monkeypatch.setattr("flowrec.tasks.publish.prune.ABANDONED_SECONDS", 0)
    nights.write("day-2.csv", sales(history()[40:])).run()
    nights.store.remove("outbox")
    assert prune(nights.config, 1).files
    nightly(nights.config, executor := Noting(), tracking=False)
    assert {"tile", "score"}.isdisjoint(executor.steps)
    assert len(read_history(nights.store, latest_snapshot(nights.store), last=1).index.periods) == 42


def test_a_history_that_was_stored_without_an_index_gets_one(project, go_large):
    before = project.run() and project.export()
    go_large()
    project.run()
    assert "indexes" in project.store.read_json(snapshot_file(2)) and project.export().equals(before)


def test_tiles_on_s3(s3, project, go_large):
    before = project.run() and project.export()
    go_large()
    assert project.set(store="s3://bucket/tiles").run() and project.export().equals(before)


def test_a_total_that_shows_itself_late_is_found(nights):
    wide = history(days=pd.date_range(DAYS[0], periods=70)).assign(
        a=lambda one: one.on[45:], b=lambda one: one.side[45:]
    )
    wide = wide.assign(c=wide.a + wide.b).fillna(0)
    nights.write("day-1.csv", sales(wide[:45])).run()
    nights.write("day-2.csv", sales(wide[45:])).run()
    assert "path:s>c" not in nights.first_step() and "path:s>b" in nights.first_step()


def test_a_history_that_was_never_judged_is_judged_whole(nights):
    wide = history().assign(early=history().sum(axis=1)[:20])
    nights.write("day-1.csv", sales(wide[:40]).dropna()).set(history={"file": "day-*.csv", "totals": []}).run()
    assert "path:s>early" in nights.first_step()
    (nights.folder / "day-1.csv").unlink()
    nights.write("day-2.csv", sales(history()[40:])).set(history={"file": "day-*.csv"}).run()
    assert "path:s>early" not in nights.first_step()


def test_regressors_that_agree_for_a_while_share_a_block_and_lose_nothing(tmp_path, go_large):
    go_large()
    frame = rows(80).assign(coupon=lambda one: one.promo.where(one.ds < "2023-06-10", 1 - one.promo))
    project = shops(tmp_path, frame, 1 + 0.3 * frame.promo, regressors={"known": ["promo", "coupon"]})[0]
    first = project.run() and project.export()
    assert project.run()["fitted"] == 0 and project.export().equals(first)
    project.store.remove("cache")
    assert project.run() and project.export().equals(first)


def test_a_later_file_corrects_a_regressor(nights):
    nights.set(regressors={"past": ["heat"]}, models={"PooledLinear": {"rows": 500}}, combinations=None)
    nights.write("day-1.csv", sales(history()[:40]).assign(heat=np.arange(200) % 11)).run()
    nights.write("day-2.csv", sales(history()[37:]).assign(heat=25)).run()
    alike(nights, cold(nights))


def test_the_largest_runs_sample_one_cutoff_at_a_time(nights, monkeypatch):
    sizes, spread = [], Executor.spread
    monkeypatch.setattr("flowrec.tasks.run.shortcuts.VAST", 0)
    monkeypatch.setattr(Executor, "spread", lambda own, calls, *_, **__: sizes.append(len(calls)) or spread(own, calls))
    alike(nights, cold(nights))
    assert sizes[-2:] == [1, 1]
