"""Several files for one period, ids in several spellings, ragged branches, and periods that are no history."""

import numpy as np
import pandas as pd
import pytest

from flowrec import InputError
from flowrec.tasks.ingest.ingest import ingest
from tests.projects import Project, history
from tests.sheets import by_id, look, planner, read, sales

ROWS = sales("D", 56)
DAILY = {"freq": "D", "season": 7, "file": "d/*"}
LAST = ROWS.ds == ROWS.ds.max()
SHARE = np.random.default_rng(1).binomial(ROWS.y, 0.4)
ONE, OTHER = ROWS.assign(y=SHARE), ROWS.assign(y=ROWS.y - SHARE)
ORDERS = (
    pd.concat([ONE, OTHER]).sort_values("ds").assign(order_no=range(1000, 1000 + 2 * len(ROWS))).reset_index(drop=True)
)
MENDED = ROWS.assign(y=ROWS.y + (ROWS.index % 3 == 0) * 7 * LAST)


@pytest.mark.parametrize(
    "name", ["part-0000{}-ab12-c000.csv", "part.{}.csv", "00000{}_0", "run-7-part-r-0000{}", "out-00000000000{}.csv"]
)
def test_the_parts_of_a_job_add_up(name, tmp_path):
    files = {f"d/{name.format(k)}": rows for k, rows in enumerate([ONE, OTHER, ONE[:0], b""])} | {"d/_SUCCESS": b""}
    assert read(tmp_path, files, **DAILY).equals(ROWS) and read(tmp_path, files, **DAILY | {"file": "d"}).equals(ROWS)


@pytest.mark.parametrize(
    "files",
    [
        {"1.csv": ONE.assign(shop="a"), "2.csv": OTHER.assign(shop="b")},
        {"harbour.csv": ONE.assign(unit="pc"), "market.csv": OTHER.assign(unit="pc")},
        {"S01.csv": ONE, "S02.csv": OTHER},
        {"20230225_101.csv": ONE, "20230225_102.csv": OTHER},
        {"Newcastle.csv": ONE, "Newport.csv": OTHER},
        {"part-0-job1.csv": ONE, "part-0-job2.csv": OTHER},
        {"harbour.csv": ONE, "market.csv": OTHER.assign(y=OTHER.y + ROWS.index % 5), "market_v2.csv": OTHER},
        {"sales_part1.csv": ONE, "sales_part2.csv": OTHER},
        {"0227.csv": ORDERS[:-8].drop(430), "0228.csv": pd.concat([ORDERS[430:431], ORDERS[-8:]])},
        {
            "0227.csv": ORDERS.drop(columns="order_no")[:-8].drop(430),
            "0228.csv": pd.concat([ORDERS[430:431], ORDERS[-8:]]).drop(columns="order_no"),
        },
    ],
    ids=lambda files: list(files)[1],
)
def test_files_that_may_add_up_are_asked_about(files, tmp_path):
    files = {f"d/{name}": rows for name, rows in files.items()}
    with pytest.raises(InputError, match="overlaps.*history.overlap: sum"):
        read(tmp_path, files, **DAILY)
    assert read(tmp_path, files, history={"overlap": "sum"}, **DAILY).equals(ROWS)
    assert read(tmp_path, files, history={"overlap": "replace"}, **DAILY).history.y.sum() < ROWS.y.sum()


@pytest.mark.parametrize("mode", [None, "sum"])
@pytest.mark.parametrize(
    "files",
    [
        {"sales_0224.csv": ROWS, "sales_0225.csv": MENDED},
        {"sales_0224.csv": ROWS[-8:], "sales_0225.csv": MENDED[-8:], "old.csv": ROWS[:-8]},
        {"sales.csv": ONE, "sales_corrected.csv": MENDED},
        {
            "1.csv": ROWS.assign(exported="Monday", revenue=ROWS.y * 3),
            "2.csv": MENDED.assign(exported="Tuesday", revenue=MENDED.y * 4),
        },
        {"all.csv": ROWS.assign(order=ROWS.index + 70), "day.csv": MENDED.assign(order=ROWS.index + 70)[LAST]},
    ],
    ids=lambda files: "-".join(files),
)
def test_a_redelivery_replaces(files, mode, tmp_path):
    files = {f"d/{name}": rows for name, rows in files.items()}
    assert read(tmp_path, files, history={"overlap": mode}, **DAILY).equals(MENDED)


def test_one_corrected_value_replaces(tmp_path):
    assert read(tmp_path, {"d/a.csv": ROWS, "d/b.csv": MENDED[MENDED.y != ROWS.y]}, **DAILY).equals(MENDED)


def test_other_group_columns_than_the_stored_ones_are_refused(tmp_path):
    project = planner(tmp_path, ROWS, freq="D")
    ingest(project.config)
    project.set(network={"groups": [["product"]]})
    with pytest.raises(InputError, match="^the store holds history with series named by 'region', 'product'.*folder$"):
        ingest(project.config)


def test_a_late_row_does_not_replace_a_stored_sum(tmp_path):
    project = planner(tmp_path, {"d/a.csv": ORDERS[:-8].drop(430)}, **DAILY)
    project.run()
    with pytest.raises(InputError, match="only a few rows for 2023-02-23"):
        look(project.write("d/a.csv", pd.concat([ORDERS[430:431], ORDERS[-8:]])))


@pytest.mark.parametrize(
    ("first", "then"), [("South", "SOUTH"), ("New York", "New  York"), ("007", "7"), ("12", "12.0"), ("S-01", "s-1")]
)
def test_a_new_spelling_goes_on_with_the_series(first, then, tmp_path):
    rows = ROWS.assign(promo=ROWS.index % 3)
    project = planner(tmp_path, {"d/a.csv": rows[:-8].replace({"South": first})}, regressors={"past": "promo"}, **DAILY)
    project.run()
    manifest = project.write("d/a.csv", rows[-12:].replace({"South": then})).run()
    assert look(project).equals(ROWS) and f"{first!r} and {then!r} are read as one" in manifest["warnings"][0]
    assert f"region={first}" in project.first_step() and len(project.first_step()) == 7


def test_spellings_side_by_side_stay_apart_until_told(tmp_path):
    rows = ROWS.assign(region=ROWS.region.mask((ROWS.region == "South") & (ROWS.index % 5 == 0), "south"))
    assert (found := read(tmp_path, rows, freq="D")).equals(rows) and "kept apart" in found.warnings
    assert (found := read(tmp_path, rows, freq="D", history={"spellings": "merge"})).equals(ROWS) and not found.warnings
    assert "alike" not in read(tmp_path, rows, freq="D", history={"spellings": "keep"}).warnings


def test_spellings_against_a_structure(tmp_path):
    found = read(tmp_path, by_id(ROWS).replace({"NK": "nk"}), freq="D", network={"matrix": "matrix.csv"})
    assert found.equals(ROWS) and "'nk' is read as 'NK'" in found.warnings
    project = Project(tmp_path, history(names="pq")).write("paths.csv", "path_id,nodes\np,A>Hub 1\nq,HUB1>B\n")
    assert "'Hub 1' and 'HUB1' look alike" in look(project).warnings


def test_ragged_branches_and_routes(tmp_path):
    rows = ROWS[(ROWS.region == "North") | (ROWS["product"] == "Lamps")]
    rows = rows.assign(product=rows["product"].mask(rows.region == "South", ""))
    project = planner(tmp_path, rows, freq="D", season=7, reconcilers=["flowrec", "top_down"])
    assert not project.run()["failures"] and project.first_step()["region=South"] == rows.y.iloc[-19]
    routes = rows.assign(origin="A", via=rows["product"], dest="B")[["ds", "origin", "via", "dest", "y"]]
    project = planner(tmp_path / "n", routes, freq="D", season=7, network={"columns": ["origin", "via", "dest"]})
    assert project.run() and project.first_step()["edge:A->B"] == rows.y.iloc[-19]


def test_months_that_are_still_to_come(tmp_path):
    rows = sales(start=pd.Timestamp.now().normalize().replace(day=1) - pd.DateOffset(months=18))
    for filler in (0, np.nan):
        found = read(tmp_path, rows.assign(y=rows.y.mask(rows.index >= 64, filler)))
        assert found.equals(rows[:64]) and not found.warnings
    assert "not over yet" in read(tmp_path, rows[:76]).warnings


def test_a_month_to_date_is_left_out(tmp_path):
    rows = sales("ME")
    found = read(tmp_path, rows.replace({pd.Timestamp("2024-12-31"): pd.Timestamp("2024-12-20")}), freq="ME")
    assert found.equals(rows[:-4]) and "2024-12-31 is left out" in found.warnings


def test_missing_rows_are_named_unless_that_is_usual(tmp_path):
    works = ROWS[ROWS.ds.dt.dayofweek != 6]
    assert not read(tmp_path, works[works.ds != "2023-01-16"], freq="D", holidays="US").warnings
    assert "no series has a row for '2023-01-16'," in read(tmp_path, works[works.ds != "2023-01-16"], freq="D").warnings
    assert "has no row for 'North, Lamps'" in read(tmp_path, ROWS.drop(len(ROWS) - 3), freq="D").warnings


@pytest.mark.parametrize(
    ("factor", "text"), [(0, "zero for every series"), (0.5, "% of what is usual"), (2, "% of what is usual")]
)
@pytest.mark.parametrize(
    ("freq", "season", "periods", "count"),
    [("D", 7, 60, 1), ("D", 7, 60, 5), ("MS", 12, 30, 2), ("MS", 1, 12, 1), ("h", 24, 400, 10)],
)
def test_wild_newest_periods_are_warned_of(factor, text, freq, season, periods, count, tmp_path):
    rows = sales(freq, periods, "2020-01-01")
    rows["y"] *= 2 + np.sin(rows.index // 4 * 2 * np.pi / season)
    assert not read(tmp_path, rows, freq=freq, season=season).warnings
    rows.loc[len(rows) - 4 * count :, "y"] *= factor
    assert text in read(tmp_path, rows, freq=freq, season=season).warnings


def test_the_guard_holds_a_version_back(project):
    project.set(guard={"hold": True}).run("2024-02-10")
    halved = history().mul([1] * 41 + [0.4], axis=0)
    for step in (project.write("history.csv", halved).run, lambda: look(project)):
        with pytest.raises(InputError, match="2024-02-11 is 39% of what is usual.*nothing is published"):
            step()
    assert project.forecast().columns[0] == pd.Timestamp("2024-02-11")
    assert "what is usual" in project.set(guard={"hold": False}).run()["warnings"][0]
    assert not project.set(guard={"factor": 3}).run()["warnings"]
    project.write("history.csv", history()).set(guard={"hold": True}, reconcilers={"flowrec": {"upper": 20}})
    with pytest.raises(InputError, match="the forecast in total is"):
        project.run()


def test_an_older_version_that_comes_last_is_asked_about(tmp_path):
    with pytest.raises(InputError, match="sales_old.csv overlaps.*marks it as the older"):
        read(tmp_path, {"d/sales.csv": MENDED, "d/sales_old.csv": ONE}, **DAILY)


def test_snapshots_in_partitions_replace_each_other(tmp_path):
    files = {"d/month=02/day=24/p.csv": ROWS[:-4], "d/month=02/day=25/p.csv": MENDED}
    assert read(tmp_path, files, **DAILY | {"file": "d"}).equals(MENDED)


WEEKS = np.tile([100, 100, 110, 110, 150, 60, 0.0], 16)


@pytest.mark.parametrize(
    ("course", "wild"),
    [
        (WEEKS, False),
        (np.append(WEEKS[:-14], 1000 * WEEKS[:12]), True),
        (np.append(WEEKS[:-28], 0.5 * WEEKS[:28]), True),
        (np.append(WEEKS[:-2], [0, 0]), True),
        (np.where(pd.date_range("2022-01-03", periods=363).is_month_end, 300, 100), False),
    ],
)
def test_the_guard_with_days_of_rest_and_long_deliveries(course, wild, tmp_path):
    rows = sales("D", len(course), "2022-01-03").assign(y=np.random.default_rng(3).poisson(np.repeat(course, 4)))
    assert ("the history for" in read(tmp_path, rows, freq="D", season=7).warnings) == wild
