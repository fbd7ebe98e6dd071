"""`forecast` and `Project`."""

import logging
import socket
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import flowrec
from flowrec import InputError
from tests.projects import LAST, PATHS, Project, close, history, long

ROUTES = pd.DataFrame({"path_id": list(PATHS), "nodes": list(PATHS.values())})
KEYS = {"freq": "D", "season": 7, "horizon": 3, "models": ["SES"], "levels": (80,), "stale": {"after": 10**6}}
KINDS = {
    "long": lambda: long(history()),
    "wide": history,
    "periods in the index": lambda: history().to_period("D"),
    "filtered": lambda: long(history()).sample(frac=1, random_state=0),
    "indexed": lambda: long(history()).set_index(["unique_id", "ds"]),
    "mixed": lambda: long(history()).astype({"y": object}).replace({"y": {30.0: "30"}}),
    "with bins": lambda: long(history()).assign(size=lambda frame: pd.cut(frame.y, 3)),
    "polars": lambda: pl.from_pandas(long(history())).with_columns(
        pl.col("ds").cast(pl.Date), pl.col("unique_id").cast(pl.Categorical)
    ),
    "lazy": lambda: pl.from_pandas(long(history())).lazy(),
    "arrow": lambda: pa.Table.from_pandas(long(history())),
}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """What a project with the same history and keys exports."""
    project = Project(tmp_path_factory.mktemp("project"), **KEYS | {"levels": [80]}, reconcilers=None, backtest=None)
    project.run()
    return project.export()


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_gives_the_pipelines_export_in_its_own_kind(kind, exported, tmp_path_factory, monkeypatch, capsys):
    monkeypatch.chdir(empty := tmp_path_factory.mktemp("empty"))
    monkeypatch.setattr(tempfile, "tempdir", str(empty))
    monkeypatch.setenv("FLOWREC_STORE", "elsewhere")
    monkeypatch.setattr(socket.socket, "bind", lambda *_: pytest.fail("it started a server"))
    state, found = np.random.get_state()[1], flowrec.forecast(given := KINDS[kind](), network={"paths": ROUTES}, **KEYS)
    assert type(found) is type(given) and not list(empty.iterdir()) and not capsys.readouterr().out
    assert (np.random.get_state()[1] == state).all()
    found = found.collect() if kind == "lazy" else found
    pd.testing.assert_frame_equal(found if isinstance(found, pd.DataFrame) else found.to_pandas(), exported)


def test_a_frame_takes_the_historys_options_a_file_and_an_as_of(project, monkeypatch):
    monkeypatch.chdir(project.folder)
    frame = long(history()).rename(columns={"y": "sold"})
    found = flowrec.forecast(
        frame, as_of=pd.Timestamp("2024-02-01"), network={"paths": "paths.csv"}, history={"value": "sold"}, **KEYS
    )
    assert found.ds.min() == pd.Timestamp("2024-02-02")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"horizn": 3}, "^unknown key 'horizn'; did you mean 'horizon'"),
        ({"horizon": 0}, "^in `horizon`: must be"),
        ({"store": "kept"}, "keeps nothing"),
        ({"history": {"file": "a.csv"}}, "the frame is the history"),
        ({"network": {"groups": [["shop"]]}}, "^the frame has no column 'shop'"),
        ({"frame": [1, 2]}, "not list"),
    ],
)
def test_mistakes_are_named(change, cause):
    with pytest.raises(InputError, match=cause):
        flowrec.forecast(**{"frame": long(history()), "network": {"paths": ROUTES}} | KEYS | change)


def test_a_project_returns_values_and_prints_nothing(steady, capfd, monkeypatch):
    monkeypatch.setattr("flowrec.flows.update_runs.track", lambda _: True)
    steady.run()
    project = flowrec.Project(steady.path)
    assert any(line.startswith("History: 42 periods") for line in project.check())
    tried = project.update(close("A", "B", effective=pd.Timestamp("2024-02-13")), dry_run=True)
    published = project.update([close("A", "B", effective="2024-02-13")])
    assert (published.number, published.as_of) == (2, LAST) and project.export().equals(tried.forecast)
    assert project.update() is None and project.diff(1, 2).equals(tried.changes)
    assert project.rollback(1).number == 3 and project.export().equals(project.export(version=1))
    assert (
        project.versions().state.tolist() == ["kept", "kept", "standing"]
        and project.status()["version"]["kind"] == "rollback"
    )
    assert project.prune(1, dry_run=True)["kept"] == 3 and not capfd.readouterr().out
    with pytest.raises(InputError, match="no 'edge:A->Z'"):
        project.update(close("A", "Z", "bad"))
    with pytest.raises(InputError, match="history.csv"):
        steady.write("history.csv", "a,b\nx,y\n") and project.check()


@pytest.mark.slow
def test_a_project_runs_and_backfills_more_than_once_in_a_process(steady, capfd, caplog):
    caplog.set_level(logging.INFO, "flowrec")
    project = flowrec.Project(steady.path)
    assert project.run() == flowrec.Published(1, LAST, "SeasonalNaive", "flowrec", [], [])
    assert [one.as_of for one in project.backfill("2024-02-01", "2024-02-03", 2)] == ["2024-02-01", "2024-02-03"]
    with pytest.raises(InputError, match="before the history starts"):
        project.run("2020-01-01")
    assert project.compare(steady.folder / "page.html").runs.max() == 3 and (steady.folder / "page.html").exists()
    assert "As of 2024-02-11" in caplog.text and not capfd.readouterr().out
