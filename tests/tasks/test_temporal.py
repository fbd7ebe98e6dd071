"""`temporal`: coarser frequencies by the calendar, with begun periods, their bounds, intervals and events."""

import numpy as np
import pandas as pd
import pytest

from flowrec.errors import InputError
from flowrec.tasks.export.frame import find_version
from flowrec.tasks.ingest.check import check
from flowrec.tasks.views.report.page import render
from tests.projects import Project, close, flat, history, override, restore

LONG = pd.date_range("2023-08-03", "2024-02-14", name="ds")  # it ends on a Wednesday
WEEK = np.array([1, 1, 1, 1, 2, 3, 0])  # from Monday


def constant(index):
    return pd.DataFrame(flat().iloc[0].to_dict(), index=index)


@pytest.fixture
def weekly(tmp_path):
    """Every week is the same, so the right forecast is known."""
    return Project(tmp_path, constant(LONG).mul(WEEK[LONG.weekday], axis=0), horizon=20, temporal=["W", "MS"])


def at(project, freq, series="path:direct", column="forecast"):
    rows = project.export(freq=freq).query("unique_id == @series")
    return dict(zip(rows.ds.astype(str), rows[column].round(5), strict=True))


def assert_sums(project, past):
    days = project.forecast().filter(like="path:", axis=0).T.rename(columns=lambda name: name[5:])
    for freq in ("W", "MS"):
        ours = project.export(freq=freq).pivot(index="ds", columns="unique_id", values="forecast")
        theirs = pd.concat([past, days]).resample(freq).sum().add_prefix("path:").loc[ours.index]
        np.testing.assert_allclose(ours[theirs.columns], theirs, atol=1e-6)
        np.testing.assert_allclose(ours["node:E"], ours["path:lone"], atol=1e-6)


def test_periods_follow_the_calendar_and_one_that_has_begun_includes_its_actuals(weekly):
    manifest = weekly.set(backtest={"windows": 2}).run()
    assert at(weekly, "W") == {"2024-02-18": 90, "2024-02-25": 90, "2024-03-03": 90}
    assert at(weekly, "W", column="so_far") == {"2024-02-18": 30, "2024-02-25": 0, "2024-03-03": 0}
    assert at(weekly, "monthly") == {"2024-02-01": 370} and weekly.export(freq="D").equals(weekly.export())
    assert [(one["freq"], round(one["rmse"], 5)) for one in manifest["frequencies"]] == [("D", 0), ("W", 0), ("MS", 0)]
    with pytest.raises(InputError, match="'D', 'W', 'MS'.*'QS'"):
        weekly.export(freq="QS")
    weekly.set(horizon=3).run()
    assert weekly.export(freq="MS").empty and "shorter than a period" in "".join(check(weekly.config)[0])


@pytest.mark.parametrize("end, hours", [("2024-03-30 05:00", 23), ("2024-10-26 05:00", 25)])
def test_days_of_23_and_25_hours(end, hours, tmp_path):
    index = pd.date_range(end=end, periods=24 * 9, freq="h", tz="Europe/Berlin", name="ds")
    project = Project(
        tmp_path, constant(index), freq="h", timezone="Europe/Berlin", season=24, horizon=48, temporal="D"
    )
    project.run()
    assert list(at(project, "D").values()) == [240, 10 * hours]


@pytest.mark.parametrize(
    "freq, index, coarser, expected",
    [
        ("MS", pd.date_range("2019-02", "2024-01", freq="MS"), "QS", {"2024-01-01": 30, "2024-04-01": 30}),
        ("B", pd.bdate_range("2024-01-01", "2024-02-27"), "MS", {"2024-02-01": 210}),
        (1, pd.RangeIndex(1, 23), 4, {"21": 40, "25": 40}),
    ],
)
def test_other_frequencies(freq, index, coarser, expected, tmp_path):
    project = Project(tmp_path, constant(index.rename("ds")), freq=freq, season=12, horizon=6, temporal=[coarser])
    project.run()
    assert at(project, str(coarser)) == expected


def test_the_coarser_models_mend_a_poor_daily_one_and_see_no_future(tmp_path):
    past = history(days=LONG)
    project = Project(tmp_path, past, horizon=20, temporal=["W", "MS"], models=["Naive"], backtest={"windows": 4})
    scores = project.set(levels=[80]).run()["frequencies"]
    assert all(one["rmse"] < 0.95 * one["summed_rmse"] for one in scores)
    assert_sums(project, past)
    week, why = project.export(freq="W"), project.export(why=True)
    assert ((week["lo-80"] < week.forecast) & (week.forecast < week["hi-80"]) & (week.so_far <= week["lo-80"])).all()
    assert (why.base == why.groupby("unique_id").base.transform("first")).mean() > 0.1 and not why.events.any()
    np.testing.assert_allclose(why.base, why.ordinary)
    assert "Across time" in render(project.store, find_version(project.config))
    project.set(backtest={"windows": 0}, levels=[]).backfill("2024-01-20")
    blind = Project(tmp_path / "blind", past[:"2024-01-20"], **project.settings)
    blind.run()
    pd.testing.assert_frame_equal(project.export("2024-01-20", freq="MS"), blind.export(freq="MS"))


def test_they_follow_events_and_later_runs(weekly):
    weekly.set(levels=[80]).run()
    weekly.update(close("A", "B", effective="2024-02-19"))
    for _ in range(2):
        assert list(at(weekly, "W").values()) == [90, 0, 0] and list(at(weekly, "W", column="hi-80").values())[1:] == [
            0,
            0,
        ]
        assert list(at(weekly, "W", "path:round").values()) == [18, 108, 108]
        assert at(weekly, "MS", "path:A>C>D") == {"2024-02-01": 65}
        weekly.run()


@pytest.mark.parametrize("options", [{}, {"integer": True}, {"loss": "huber:3"}, {"weights": "shrink"}], ids=str)
def test_a_weekly_capacity_holds_in_runs_intervals_and_updates(options, tmp_path):
    past = history(days=LONG)
    limits = (
        "unique_id,upper,freq,ds\nedge:A->C,400,W,\nedge:A->C,300.5,W,2024-02-21\nlone,4000,MS,2024-02\nside,150,,\n"
    )
    own = {"flowrec": {"lower": 0, "bounds": "limits.csv", **options}}
    project = Project(tmp_path, past, horizon=16, temporal=["W", "MS"], reconcilers=own, levels=[80], samples=20)
    project.write("limits.csv", limits).run()
    assert "W 2024-02-25" in render(project.store, find_version(project.config))
    for event in (None, close("A", "B"), override("round", 500, ds="2024-02-20"), restore("A", "B")):
        assert not event or not project.update(event).rejected
        for column in ("forecast", "hi-80"):
            assert (np.array(list(at(project, "W", "edge:A->C", column).values())) <= [400, 300.5]).all()
        assert (3900 if event else 3999) <= at(project, "MS", "path:lone")["2024-02-01"] <= 4000
        assert (
            project.forecast().loc["path:side"].max() <= 150
            and project.forecast().loc["edge:A->C", "2024-02-26":].sum() <= 400.001
        )
        assert_sums(project, past)
        assert not options.get("integer") or not (project.export(freq="W")[["forecast", "hi-80"]] % 1).any(axis=None)


def test_a_shared_weekly_capacity_and_one_that_is_used_up(weekly):
    weekly.write("shared.csv", "name,unique_id,upper,freq\nfleet,direct,100,W\nfleet,lone,,\nquota,side,40,MS\n")
    manifest = weekly.set(reconcilers={"flowrec": {"lower": 0, "constraints": "shared.csv"}}).run()
    assert np.add(*(list(at(weekly, "W", one).values()) for one in ("path:direct", "path:lone"))) == pytest.approx(
        [100] * 3
    )
    assert (
        at(weekly, "MS", "path:side") == {"2024-02-01": 54}
        and "'quota' has carried 54 in MS" in manifest["warnings"][0]
    )


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"temporal": ["h"]}, "no coarser frequency"),
        ({"temporal": ["W", "W-SUN"]}, "twice"),
        ({"temporal": ["fortnight"]}, "`temporal`.*not known"),
        ({"freq": "W", "temporal": ["MS"]}, "do not add up"),
        ({"reconcilers": ["flowrec", "bu"], "publish": {"reconciler": "bu"}}, "cannot publish a baseline"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, cause, weekly):
    with pytest.raises(InputError, match=cause):
        weekly.set(**settings).run()


def test_two_frequencies_with_the_same_rates(steady):
    steady.set(horizon=14, temporal=["W-FRI", "W-SAT"]).run()
    assert steady.first_step()["path:lone"] == pytest.approx(7)


def test_check_refuses_shrinkage_with_a_limit_on_a_period_where_it_cannot_fit(weekly, monkeypatch):
    weekly.write("caps.csv", "unique_id,freq,upper\nlone,W,50\n")
    weekly.set(reconcilers={"flowrec": {"weights": "shrink", "bounds": "caps.csv"}})
    assert not check(weekly.config)[1]
    monkeypatch.setattr("flowrec.solvers.temporal_solver.MAX_FACTOR_CELLS", 1000)
    assert "use weights 'variance'" in check(weekly.config)[1][0]
