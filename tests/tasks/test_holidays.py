"""Holidays from codes and files, at every frequency."""

import numpy as np
import pandas as pd
import pytest

from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.config.holidays import Holiday
from flowrec.tasks.ingest.check import check
from flowrec.tasks.prepare.holidays import holiday_counts
from tests.projects import PATHS, Project
from tests.shops import END, QUICK, miss, rows, shops

ROWS = rows(600)
FOURTH = (ROWS.ds.dt.month == 7) & (ROWS.ds.dt.day == 4)


def day(text):
    return int(np.datetime64(text).astype(int))


def test_a_public_holiday_and_the_day_after_are_foreseen(tmp_path):
    effect = 1 - 0.6 * FOURTH + 0.4 * FOURTH.shift(1, fill_value=False)
    project, truth = shops(tmp_path, ROWS, effect, holidays="US")
    project.run()
    assert miss(project, truth) < 0.15 and project.export(why=True).query("ds.dt.day == 4").holidays.max() < -40
    project.set(holidays=None).run()
    assert miss(project, truth) > 0.4 and any("`holidays: US`" in line for line in check(project.config)[0])


def test_a_file_of_dates_beside_a_code_and_a_name_that_the_history_lacks(tmp_path):
    fairs = pd.DataFrame(
        {"ds": pd.to_datetime(["2023-02-15", "2023-03-20", "2023-05-12", "2023-07-06"]), "name": list("abcd")}
    )
    project, truth = shops(tmp_path, ROWS, 1 + 0.8 * ROWS.ds.isin(fairs.ds), holidays=["de-by", "fairs.csv"])
    project.write("fairs.csv", fairs).run()
    assert miss(project, truth) < 0.25
    assert project.write("fairs.csv", fairs[:-1]).backfill(END)[END] and miss(project, truth) > 0.5


@pytest.mark.parametrize(
    ("calendar", "start", "expected"),
    [
        (Calendar("D"), "2024-03-30", [0, 1, 1, 0]),
        (Calendar("B"), "2024-03-29", [0, 1, 0, 0]),
        (Calendar("W-SUN"), "2024-03-20", [0, 1, 1, 0]),
        (Calendar("ME"), "2024-02-10", [0, 1, 1, 0]),
        (Calendar("QS"), "2024-02-10", [1, 1, 0, 0]),
        (Calendar("h", "Europe/Berlin"), "2024-03-30T21", [0, 0, 1, 1]),
    ],
)
def test_each_period_knows_which_holidays_it_holds(calendar, start, expected):
    holidays = [Holiday(day("2024-03-31"), "Easter", True), Holiday(day("2024-04-01"), "Easter Monday", True)]
    first = calendar.periods(np.array([np.datetime64(start, "s").astype(int)]))[0]
    assert holiday_counts(holidays, calendar, first + np.arange(4)).tolist() == expected


def test_easter_moves_between_months(tmp_path):
    from dateutil.easter import easter

    months = pd.date_range("2008-01-01", "2024-04-01", freq="MS")
    level = pd.Series([100 + 50 * (easter(one.year).month == one.month) for one in months], pd.Index(months, name="ds"))
    wide = pd.DataFrame(
        {name: level * np.random.default_rng(k).normal(1, 0.01, len(level)) for k, name in enumerate(PATHS)}
    )
    project = Project(tmp_path, wide[:-2], freq="MS", season=12, horizon=2, models=QUICK, holidays="easter.csv")
    project.write("easter.csv", "date\n" + "\n".join(str(easter(year)) for year in range(2008, 2025))).run()
    assert project.forecast().loc["path:lone"].tolist() == pytest.approx([150, 100], rel=0.05)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"holidays": "XQ"}, "unknown country 'XQ'"),
        ({"holidays": "DE-ZZ"}, "no region 'ZZ'"),
        ({"holidays": "Germany"}, "neither a file nor a code"),
        ({"holidays": "none.csv"}, "none.csv"),
        ({"holidays": "US", "freq": 1}, "need dates"),
    ],
)
def test_bad_holidays_are_refused(settings, cause, project):
    with pytest.raises(InputError, match=cause):
        project.set(**settings).run()


def test_the_only_holiday_is_still_to_come(tmp_path):
    project, truth = shops(tmp_path, rows(60), holidays="fair.csv")
    assert project.write("fair.csv", "ds\n2023-07-03\n").run() and miss(project, truth) < 0.1
