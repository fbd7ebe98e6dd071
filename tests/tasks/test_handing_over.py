"""`deliver`: the standing forecast in a table, a file or a workbook."""

import openpyxl
import pandas as pd
import pytest
import sqlalchemy

from flowrec.errors import InputError
from flowrec.flows.update_runs import apply_events, roll_back
from flowrec.tasks.export import delivery, tables, workbook
from flowrec.tasks.export.delivery import deliver
from flowrec.tasks.health.status import status
from flowrec.tasks.run.executor import Executor
from tests.projects import close, history

SHOPS = ["007", "=1+1", "1e5", "Robert'); drop table plan;--", "2024-01-01"]


def as_exported(frame):
    return frame.assign(ds=pd.to_datetime(frame.ds).dt.as_unit("us"))


def problems(project):
    return {one.name: one.message for one in status(project.config).problems if one.name != "outbox"}


@pytest.fixture
def to_table(project, database):
    return project.set(deliver=[{"database": database.url, "table": "Plan 1"}])


def test_the_table_follows_the_standing_version(to_table, database, monkeypatch):
    monkeypatch.setattr("flowrec.flows.update_runs.track", lambda _: True)
    for act in (
        to_table.run,
        lambda: apply_events(to_table.config, [close("A", "B")], Executor(), len),
        lambda: to_table.backfill("2024-02-01"),
        lambda: roll_back(to_table.config, 1, Executor()),
        lambda: to_table.set(levels=[80]).run(),
    ):
        act()
        pd.testing.assert_frame_equal(as_exported(database.get("Plan 1")), to_table.export())
    assert not problems(to_table)


@pytest.mark.parametrize("history_of", ["always theirs", "once ours", "a view"])
def test_a_table_that_is_not_ours_is_left_alone(history_of, to_table, database):
    if history_of == "once ours":
        to_table.run()
        database.do('alter table "Plan 1" rename to old')
    database.do(f'create {"view" if history_of == "a view" else "table"} "Plan 1" as select 7 as forecast')
    to_table.run()
    assert database.get("Plan 1").forecast.tolist() == [7] and "did not create" in problems(to_table)["undelivered"]
    database.do(f'drop {"view" if history_of == "a view" else "table"} "Plan 1"')
    assert deliver(to_table.config) and len(database.get("Plan 1")) == 51 and not problems(to_table)


@pytest.mark.parametrize("first", [True, False])
def test_a_delivery_that_fails_halfway_loses_nothing_and_is_tried_again(first, to_table, database, monkeypatch):
    def halfway(count, *_):
        yield slice(0, 5)
        raise OSError("the line went dead")

    before = None if first else to_table.run("2024-02-01") and database.get("Plan 1")
    with monkeypatch.context() as patch:
        patch.setattr(tables, "blocks", halfway)
        to_table.run()
    assert (
        not sqlalchemy.inspect(database.engine).has_table("Plan 1") if first else database.get("Plan 1").equals(before)
    )
    assert "the line went dead" in problems(to_table)["undelivered"]
    assert deliver(to_table.config) and as_exported(database.get("Plan 1")).equals(to_table.export())


def test_a_version_that_comes_during_a_delivery_is_delivered_too(project, monkeypatch):
    hand_over, events = delivery._hand_over, [close("A", "B")]
    monkeypatch.setattr(
        delivery, "_hand_over", lambda *given: (events and project.update(events.pop()), hand_over(*given))
    )
    project.set(deliver={"file": "plan.parquet"}).run()
    assert not events and pd.read_parquet(project.folder / "plan.parquet").equals(project.export())


def test_ids_stay_text_everywhere(project, database, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_SERIES_PER_SHEET", 4)
    matrix = pd.DataFrame(
        [[1] * 5, *([int(a == b) for b in SHOPS] for a in SHOPS)], pd.Index(["all", *SHOPS], name="unique_id"), SHOPS
    )
    project.write("matrix.csv", matrix.assign(level=["History", *["a/b: [c]"] * 5])).write(
        "history.csv", history(names=SHOPS)
    )
    places = [{"file": "out/plan.xlsx"}, {"file": "plan.csv"}, {"database": database.url, "table": "plan"}]
    project.set(network={"matrix": "matrix.csv"}, deliver=places).run()
    assert (
        set(database.get("plan").unique_id) == {"all", *SHOPS} and "'=1+1," in (project.folder / "plan.csv").read_text()
    )
    book = openpyxl.load_workbook(project.folder / "out/plan.xlsx")
    assert book.sheetnames == ["History (2)", "a_b_ _c_", "a_b_ _c_ (2)"]
    assert [cell.value for cell in book.worksheets[0][1]] == ["unique_id", *project.forecast().columns]
    rows = [row for sheet in book for row in sheet.iter_rows(min_row=2)]
    assert {row[0].data_type for row in rows} == {"s"}
    assert {row[0].value: [cell.value for cell in row[1:]] for row in rows} == {
        name: pytest.approx(list(own)) for name, own in project.forecast().iterrows()
    }
    assert project.run() and not problems(project)


def test_hours_keep_their_zone_and_a_coarser_frequency_can_be_delivered(project, database):
    hours = history(days=pd.date_range("2024-10-22", periods=120, freq="h", tz="Europe/Berlin"))
    places = [{"database": database.url, "table": "plan"}, {"file": "days.xlsx", "freq": "D"}, {"file": "hours.xlsx"}]
    project.write("history.csv", hours).set(
        freq="h", timezone="Europe/Berlin", season=24, horizon=25, temporal=["D"], deliver=places
    ).run()
    assert pd.to_datetime(database.get("plan").ds, utc=True).tolist() == project.export().ds.tolist()
    assert [
        openpyxl.load_workbook(project.folder / name).active.max_column for name in ("days.xlsx", "hours.xlsx")
    ] == [2, 26]


def test_no_file_of_the_users_is_replaced(project):
    project.write("notes.csv", "mine").set(deliver=[{"file": "notes.csv"}]).run()
    assert (project.folder / "notes.csv").read_text() == "mine" and "did not write" in problems(project)["undelivered"]
    for settings, cause in (
        ({"deliver": [{"file": "history.csv"}]}, "the input history.csv"),
        ({"deliver": [{"file": "a.csv", "table": "t"}]}, "or else `file`"),
        ({"deliver": [{"file": "a.csv", "freq": "W"}]}, "`temporal` does not list"),
    ):
        with pytest.raises(InputError, match=cause):
            project.set(**settings).run()
