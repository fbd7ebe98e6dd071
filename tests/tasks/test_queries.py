"""Tables that come from a database."""

import re

import pandas as pd
import pytest

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.ingest import queries
from flowrec.tasks.ingest.check import bottom_history, check
from flowrec.tasks.ingest.ingest import ingest, read_ahead
from flowrec.tasks.ingest.sources import read_inputs
from flowrec.tasks.tracking.track import track
from tests.databases import PASSWORD
from tests.projects import DAYS, PATHS, Project, history, long


def from_query(project, database, query="select * from sales", **more):
    return project.set(history={"database": database.url, "query": query, **more})


def test_every_table_may_be_a_query_and_reads_like_its_file(project, database, monkeypatch):
    monkeypatch.setattr(queries, "CHUNK_ROWS", 50)
    every = pd.date_range(DAYS[0], periods=50)
    tables = {
        "sales": long(history()),
        "paths": pd.DataFrame({"path_id": list(PATHS), "nodes": list(PATHS.values())}),
        "edges": pd.DataFrame({"source": ["A"], "target": ["C"], "cost": [1.5]}),
        "bounds": pd.DataFrame({"unique_id": ["edge:A->B"], "lower": [None], "upper": [90.5]}),
        "weights": pd.DataFrame({"unique_id": ["node:A"], "weight": [3.0]}),
        "shared": pd.DataFrame({"name": "dock", "unique_id": ["lone", "side"], "coefficient": 1, "upper": 200}),
        "feasts": pd.DataFrame({"ds": every[[10, 24, 43]], "name": "fair"}),
        "prices": pd.DataFrame({"ds": every, "price": 1.125 + every.day % 3}),
    }

    def configured(name):
        options = {"lower": 0, "bounds": name("bounds"), "weights": name("weights"), "constraints": name("shared")}
        return project.set(
            network={"paths": name("paths"), "edges": name("edges")},
            reconcilers={"flowrec": options},
            holidays=[name("feasts")],
            regressors={"known": ["price"], "file": name("prices")},
            models={"SeasonalNaive": {"adjust": True}},
        )

    for name, frame in tables.items():
        database.put(name, frame)
        project.write(f"{name}.csv", frame)
    configured(lambda name: f"{name}.csv").set(history={"file": "sales.csv"}).run()
    expected = project.export()
    from_query(configured(lambda name: {"query": f"select * from {name}"}), database).set(store="other").run()
    assert project.export().equals(expected) and expected[expected.unique_id == "edge:A->B"].forecast.max() == 90.5


def test_a_query_that_was_read_ahead_is_not_run_again(project, database):
    database.put("sales", long(history()))
    config = from_query(project, database).config
    read_ahead(config)
    database.do("drop table sales")
    inputs = ingest(config)
    assert inputs.calendar.text(inputs.cutoffs[0]) == f"{DAYS[-1]:%Y-%m-%d}"


@pytest.mark.parametrize("sign", [">", ">="])
def test_a_night_fetches_only_what_is_new(sign, project, database, tmp_path):
    rows = long(history())
    database.put("sales", rows[rows.ds < DAYS[-2]].assign(ds=rows.ds.dt.date))
    from_query(project, database, f"select * from sales where ds {sign} :since").run()
    assert ("gave no rows" in str(project.run()["warnings"])) == (sign == ">")
    database.put("sales", rows[rows.ds >= DAYS[-2]].assign(ds=rows.ds.dt.date), "append")
    assert f"; {10 if sign == '>' else 15} rows" in check(project.config)[0][1]
    whole = Project(tmp_path / "whole")
    assert project.run() and whole.run() and project.export().equals(whole.export())


def test_rows_that_are_rolled_up_come_for_whole_periods(project, database):
    times = pd.date_range("2024-01-01", periods=24 * 20, freq="h")
    rows = pd.DataFrame({"unique_id": "lone", "ds": times, "y": 1})
    database.put("sales", rows[: 24 * 18 + 3])
    from_query(project, database, "select * from sales where ds > :since", roll_up=True).run()
    database.put("sales", rows)
    project.run()
    assert bottom_history(read_inputs(project.config)).y.tolist() == [24] * 20


def test_ids_stay_text_and_numbers_numbers(project, database, monkeypatch):
    monkeypatch.setattr(queries, "CHUNK_ROWS", 2)
    database.do("create table sales (shop text, item numeric(22), ds date, y numeric(8, 3))")
    for day, amount in enumerate(["null", "null", 1, 2, 1.234], 1):
        database.do(f"insert into sales values ('007', 9007199254740993, '2024-01-0{day}', {amount})")
    project = from_query(project, database, "select * from sales order by ds").set(
        network={"groups": [["shop", "item"]]}
    )
    found = bottom_history(read_inputs(project.config))
    assert set(found.unique_id) == {"shop=007/item=9007199254740993"} and found.y.tolist() == [1, 2, 1.234]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("select * from nowhere", "the query of history: .*nowhere"),
        ("delete from sales returning *", "readonly|syntax error"),
        ("select * from sales where ds > :since and y > :least", "has the parameters 'since', 'least'"),
        ("select * from sales where y < 0", "gave no rows"),
        ("select unique_id, ds, 'many' as y from sales", "the query of history, row 1: 'many'"),
    ],
)
def test_a_bad_query_is_named_and_changes_nothing(query, cause, project, database):
    database.put("sales", long(history()))
    with pytest.raises(InputError, match=cause):
        from_query(project, database, query).run()
    assert len(database.get("sales")) == 210 and not project.files()


def test_the_password_is_nowhere(project, database, refusing_port, monkeypatch, caplog):
    caplog.set_level("INFO", "flowrec")
    monkeypatch.setenv("DB_PASSWORD", PASSWORD)
    database.put("sales", long(history()))
    closed = f"127.0.0.1:{refusing_port}/x"
    places = [f"postgresql://u:{secret}@{closed}" for secret in ("${DB_PASSWORD}", "plain-secret")]
    from_query(project, database).set(
        deliver=[{"database": url, "table": "plan"} for url in (database.url, *places)]
    ).run()
    assert track(project.config) and "cannot be reached" in caplog.text
    assert not any(
        re.search(rb"p(@|%40)ss|plain-secret", content) for content in (*project.files().values(), caplog.text.encode())
    )
    with pytest.raises(FlowRecError, match="cannot be reached") as failure:
        project.set(history={"database": places[0], "query": "select 1"}).run()
    assert failure.value.passing and "secret" not in str(failure.value)
    monkeypatch.delenv("DB_PASSWORD")
    with pytest.raises(InputError, match="no variable DB_PASSWORD"):
        project.run()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"history": {"query": "select 1"}}, "in `history`: `database` is required"),
        ({"history": {"file": "a.csv", "database": "sqlite:///a", "query": "select 1"}}, "not both"),
        ({"history": {"database": "sqlite:///absent.db", "query": "select 1"}}, "no database file"),
        ({"history": {"database": "postgresql://u:Sup@rSecret@127.0.0.1/x", "query": "select 1"}}, "as %40"),
        ({"history": {"database": "no url", "query": "select 1"}}, "must be a URL"),
        ({"history": {"database": "unheard://of", "query": "select 1"}}, "install its SQLAlchemy driver"),
        ({"network": {"paths": {"database": "sqlite:///a", "quary": "x"}}}, "did you mean 'query'"),
    ],
)
def test_mistakes_in_the_config(settings, cause, project):
    with pytest.raises(InputError, match=cause):
        project.set(**settings).run()
    assert not (project.folder / "absent.db").exists()


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Tokyo"])
@pytest.mark.parametrize(("freq", "kept_in"), [("h", "UTC"), ("h", None), ("D", "UTC")])
def test_no_hour_is_lost_whichever_zone_the_database_keeps(zone, freq, kept_in, project, database):
    times = pd.date_range("2024-01-01", periods=24 * 12, freq="h", tz=zone)
    rows = pd.DataFrame(
        {"unique_id": "lone", "ds": times.tz_convert(kept_in) if kept_in else times.tz_localize(None), "y": 1}
    )
    rows = rows.astype({"ds": str}) if "sqlite" in database.url else rows
    from_query(project, database, "select * from sales where ds > :since", roll_up=freq == "D").set(
        freq=freq, timezone=zone
    )
    for count in (10, 11, 12):
        database.put("sales", rows[: 24 * count])
        ingest(project.config)
    assert bottom_history(read_inputs(project.config)).y.tolist() == ([1] * 288 if freq == "h" else [24] * 12)


@pytest.mark.parametrize("test", ["> :since", ">= date(:since)"])
def test_a_query_that_sums_days_into_months_gives_the_last_one_whole(test, project, database):
    days = pd.date_range("2023-01-01", "2023-12-31")
    rows = pd.DataFrame({"unique_id": "lone", "day": days.date, "ds": (days + pd.offsets.MonthEnd(0)).date, "y": 1})
    query = f"select unique_id, ds, sum(y) as y from sales where day {test} group by unique_id, ds"
    for count in (334, 365):
        database.put("sales", rows[:count])
        from_query(project, database, query).set(freq="ME", season=1).run()
    assert bottom_history(read_inputs(project.config)).y.tolist() == rows.groupby("ds").size().tolist()


@pytest.mark.parametrize(
    "own", [{}, {"query": "select ds, warmth from sales where unique_id = 'lone' and ds > :since"}]
)
def test_a_regressor_is_fetched_whole_when_it_is_new_and_stands_when_nothing_is(own, project, database):
    rows = long(history())
    database.put("sales", rows.assign(ds=rows.ds.dt.date, warmth=rows.ds.dt.day))
    from_query(project, database, "select * from sales where ds > :since").run()
    project.set(regressors={"past": ["warmth"], **own}).run()
    assert project.run() and [
        len(set(cells.period)) for cells in read_inputs(project.config).history.streams.values()
    ] == [42, 42]
