"""History that arrives wrong, in pieces or with gaps, and how it is put right."""

import pandas as pd
import pytest

from flowrec import InputError
from flowrec.tasks.publish.prune import prune
from tests.projects import DAYS, LAST, Project, close, flat, long

MONTHLY = {"freq": "MS", "season": 1, "models": ["Naive"], "history": {"file": "drop*.csv", "roll_up": True}}


def mistyped():
    rows = long(flat())
    rows.loc[len(rows) - 1, "ds"] = pd.Timestamp("2024-03-11")
    return rows


def daily(first, last):
    return pd.DataFrame({"lone": 1}, pd.Index(pd.date_range(first, last), name="ds"))


def test_a_stray_last_date_is_refused(project):
    with pytest.raises(InputError, match="between 2024-02-11 and 2024-03-11; mend the date"):
        project.write("history.csv", mistyped()).run()


def test_replace_withdraws_a_wrong_date_and_its_forecast_but_keeps_the_events(project):
    project.write("history.csv", mistyped()).set(history={"file": "history.csv", "max_gap": 60}).run()
    project.update(close("E", "F"))
    project.write("history.csv", flat()).set(history={"file": "history.csv", "replace": True}).run()
    assert project.first_step().items() >= {"path:direct": 10, "path:lone": 0}.items()
    project.update(close("A", "B", "second"))
    project.store.remove("outbox")
    prune(project.config, 1)
    assert project.export().ds.min() == pd.Timestamp(LAST) + pd.Timedelta(days=1)
    assert project.run()["events"] == ["close", "second"]


def test_replace_withdraws_a_mistyped_key(tmp_path):
    rows = pd.DataFrame({"ds": DAYS, "state": ["VIC"] * 41 + ["VCI"], "y": 5})
    project = Project(tmp_path, rows, network={"groups": [["state"]]}, models=["Naive"])
    project.run()
    project.write("history.csv", rows.assign(state="VIC")).set(history={"file": "history.csv", "replace": True}).run()
    assert project.first_step() == {"total": 5, "state=VIC": 5}


def test_roll_up_leaves_out_periods_that_are_partly_covered(project):
    project.write("drop.csv", daily("2023-08-20", "2024-01-03")).set(**MONTHLY | {"models": ["HistoricAverage"]}).run()
    assert project.export().ds.min() == pd.Timestamp("2024-01-01") and project.first_step()["path:lone"] == 30.5


def test_roll_up_sums_across_files_and_counts_a_repeated_day_once(project):
    project.write("drop1.csv", daily("2023-09-01", "2023-12-30")).write("drop2.csv", daily("2023-12-30", "2023-12-31"))
    project.set(**MONTHLY).run()
    assert project.first_step()["path:lone"] == 31
    (project.folder / "drop1.csv").unlink()
    with pytest.raises(InputError, match="covers no whole period"):
        project.run()


@pytest.mark.parametrize(("gap", "expected"), [(1, 20), (20, 7)])
def test_a_gap_in_a_measured_aggregate_is_filled_unless_the_measuring_has_stopped(gap, expected, project):
    project.write("history.csv", flat(**{"node:E": [20] * (42 - gap) + [None] * gap})).set(models=["Naive"]).run()
    assert project.first_step(pair=("Naive", "base"))["node:E"] == expected


@pytest.mark.parametrize("header", ["unique_id,lower,max", "unique_id,day,upper"])
def test_a_bounds_file_with_an_unknown_column_is_refused(header, project):
    project.write("caps.csv", f"{header}\nlone,1,6\n").set(reconcilers={"flowrec": {"bounds": "caps.csv"}})
    with pytest.raises(InputError, match="caps.csv has a column '(max|day)'"):
        project.run()


@pytest.mark.parametrize(("end", "first"), [("2024-01-09 17:00", "2024-01-10"), ("2024-01-09 11:00", "2024-01-09")])
def test_roll_up_knows_opening_hours_from_a_day_that_is_not_over(end, first, project):
    times = pd.date_range("2024-01-01", end, freq="20min")
    project.write("drop.csv", pd.DataFrame({"lone": 1}, pd.Index(times, name="ds")).between_time("09:00", "17:00"))
    project.set(**MONTHLY | {"freq": "D"}).run()
    assert project.export().ds.min() == pd.Timestamp(first) and project.first_step()["path:lone"] == 25


def test_an_old_outage_does_not_hide_a_partial_period(project):
    days = daily("2023-01-01", "2024-03-15").drop(pd.date_range("2023-08-18", "2023-08-31"))
    project.write("drop.csv", days).set(**MONTHLY).run()
    assert project.first_step()["path:lone"] == 29


def test_days_roll_up_into_weeks_from_monday(project):
    project.write("drop.csv", daily("2024-01-01", "2024-03-10")).set(**MONTHLY | {"freq": "W"}).run()
    assert project.export().ds.min() == pd.Timestamp("2024-03-11") and project.first_step()["path:lone"] == 7


def test_a_quiet_day_after_a_holiday_is_no_stray_date(project):
    project.write("history.csv", long(flat().drop(DAYS[-3:-1]))[:-3]).run()
    assert project.first_step()["path:direct"] == 10


def test_a_month_is_no_time_for_a_daily_bound(project):
    project.write("caps.csv", "unique_id,ds,upper\nlone,2024-02,6\n").set(
        reconcilers={"flowrec": {"bounds": "caps.csv"}}
    )
    with pytest.raises(InputError, match="row 2: '2024-02' spans several periods"):
        project.run()
