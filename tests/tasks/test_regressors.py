"""Regressors: how they are read, that models use them, and that nothing sees their future too early."""

import numpy as np
import pandas as pd
import pytest

from flowrec.errors import InputError
from flowrec.tasks.export.frame import find_version
from flowrec.tasks.ingest.check import check
from flowrec.tasks.views.report.page import render
from tests.projects import LAST, close, days, flat, override
from tests.shops import END, QUICK, miss, rows, shops

ROWS = rows()
LIFT = 1 + ROWS.promo
PROMO = {"regressors": {"known": ["promo"]}}
FUTURE = ROWS.ds > END


@pytest.mark.parametrize(
    "models",
    [
        QUICK,
        {"PooledTrees": {"rows": 4000}},
        {"SeasonalExponentialSmoothing": {"alpha": 0.2, "adjust": True}},
        {"ARIMA": {"order": [0, 0, 0], "seasonal_order": [1, 0, 0]}},
    ],
    ids=lambda models: next(iter(models)),
)
def test_a_promotion_is_foreseen(models, tmp_path):
    project, truth = shops(tmp_path, ROWS, LIFT, models=models, **PROMO)
    assert not project.run()["notes"]
    limit = 0.4 if "ARIMA" in models else 0.15
    assert miss(project, truth) < limit
    project.set(regressors=None).run()
    assert miss(project, truth) > 0.55


def test_regressors_reach_a_neural_model(tmp_path):
    models = {"MLP": {"max_steps": 3, "windows_batch_size": 16, "hidden_size": 16}}
    frame, found = rows(60).assign(heat=np.random.default_rng(1).normal(size=360)), []
    for changed in (
        frame,
        frame.assign(promo=frame.promo.mask(frame.ds > END, 1)),
        frame.assign(heat=frame.heat.mask(frame.ds == END, 3)),
    ):
        project = shops(tmp_path, changed, models=models, regressors={"known": ["promo"], "past": ["heat"]})[0]
        assert not project.run()["notes"]
        found.append(project.first_step()["total"])
    assert len(set(found)) == 3


@pytest.mark.parametrize("keys", [[], ["shop"], ["item"], ["shop", "item"], ["unique_id"]])
def test_a_file_of_plans_by_any_key_equals_columns_of_the_history(keys, tmp_path):
    frame = ROWS.assign(unique_id="shop=" + ROWS.shop)
    frame["promo"] = frame.groupby([*keys, "ds"]).promo.transform("first")
    inline, truth = shops(tmp_path / "inline", frame.drop(columns="unique_id"), 1 + frame.promo, **PROMO)
    apart = shops(tmp_path / "apart", frame.drop(columns=["unique_id", "promo"]), 1 + frame.promo)[0]
    apart.write("plans.csv", frame[[*keys, "ds", "promo"]].drop_duplicates())
    apart.set(regressors={"known": "promo", "file": "plans.csv"}).run()
    inline.run()
    pd.testing.assert_frame_equal(apart.export(), inline.export())
    assert miss(apart, truth) < 0.15


def test_categories_are_stored_and_old_files_may_go(tmp_path):
    kind = pd.Series(np.random.default_rng(1).choice(["", "flyer", "=tv"], len(ROWS), p=[0.6, 0.2, 0.2]))
    project, truth = shops(tmp_path, ROWS.assign(promo=kind), kind.map({"": 1, "flyer": 1.5, "=tv": 2.5}), **PROMO)
    whole = pd.read_csv(project.folder / "history.csv")
    project.write("history.csv", whole[whole.ds <= "2023-06-20"]).run("2023-06-10")
    project.write("history.csv", whole[whole.ds > "2023-06-20"][::-1]).run()
    assert miss(project, truth) < 0.15


def test_a_past_regressor_that_leads_the_flow(tmp_path):
    heat = pd.Series(np.random.default_rng(1).normal(size=len(ROWS)))
    project, truth = shops(tmp_path, ROWS.assign(heat=heat.mask(FUTURE)), 1 + 0.2 * heat.shift(7, fill_value=0))
    project.set(regressors={"past": ["heat"]}).run()
    with_it = miss(project, truth)
    assert project.set(regressors=None).run() and with_it < 0.5 * miss(project, truth)


def test_a_wide_history_with_a_regressor_and_a_closure(steady):
    wide = pd.concat([flat(), days(3).mask(lambda frame: frame > 0)]).assign(rain=np.arange(45) % 5 == 3)
    wide.loc[wide.rain, "direct"] *= 2
    steady.write("history.csv", wide).set(models=QUICK, regressors={"known": ["rain"]}).run()
    steady.update(close("A", "B"))
    assert steady.run() and steady.forecast().loc["path:round"].tolist() == pytest.approx([12, 22, 12], abs=0.7)


def test_trailing_periods_with_no_value_are_the_future(steady):
    steady.write("history.csv", pd.concat([flat(), days(5).mask(lambda frame: frame > 0)]))
    steady.set(history={"file": "history.csv", "empty": "zero"}).run()
    assert find_version(steady.config).as_of == LAST and steady.first_step()["path:lone"] == 7


@pytest.mark.parametrize("drop", [False, True])
def test_a_missing_future_value_is_named(drop, tmp_path):
    gone = (ROWS.ds == "2023-07-03") & (ROWS.shop == "south") & (ROWS["item"] == "jam")
    project = shops(tmp_path, ROWS[~gone] if drop else ROWS.assign(promo=ROWS.promo.mask(gone)), **PROMO)[0]
    cause = "'promo' has no value for 'shop=south/item=jam' at '2023-07-03'"
    assert cause in check(project.config)[1][0]
    with pytest.raises(InputError, match=cause):
        project.run()


@pytest.mark.parametrize(
    ("frame", "names", "cause"),
    [
        (ROWS, ["price"], "names 'price', but history.csv has no such column"),
        (ROWS.assign(promo=ROWS.promo.astype(object).mask(ROWS.index == 5, "tbd")), ["promo"], "row 7: 'tbd'"),
        (ROWS, ["shop"], "cannot be a regressor"),
    ],
)
def test_bad_regressors_are_refused(frame, names, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        shops(tmp_path, frame, regressors={"known": names})[0].run()


@pytest.mark.parametrize("who", [["north"], ["north", "south"]])
def test_a_regressor_that_switches_flow_off(who, tmp_path):
    shut = ROWS.shop.isin(who) & (ROWS.ds.dt.dayofyear % 23 == 0)
    settings = {"models": QUICK | {"SeasonalNaive": {}}, "combinations": ["blend"], "reconcilers": None}
    project, truth = shops(tmp_path, ROWS.assign(open=1 - shut), 1 - shut, regressors={"known": ["open"]}, **settings)
    project.set(backtest={"windows": 1}, levels=[80], publish={"model": "blend"}).run()
    table = project.export(everything=True).query("model == 'blend' and ds.dt.day == 3")
    off = table.unique_id.str.contains("|".join(who)) | (len(who) == 2)
    assert table[off][["forecast", "hi-80"]].abs().max(axis=None) < 1e-6 and off.sum() >= 20
    assert miss(project, truth) < 0.15


def test_backtests_and_backfills_see_no_later_value(tmp_path):
    frame = ROWS.assign(heat=np.random.default_rng(1).normal(size=len(ROWS)))
    settings = {
        "regressors": {"known": ["promo"], "past": ["heat"]},
        "holidays": "US",
        "levels": [80],
        "combinations": ["blend"],
    }
    settings |= {"models": {"PooledTrees": {"rows": 2000}, "SES": {"adjust": True}}, "backtest": {"windows": 2}}

    def run(name, cutoff):
        later, beyond = frame.ds > cutoff, frame.ds > pd.Timestamp(cutoff) + pd.Timedelta(days=7)
        poisoned = frame.assign(
            heat=frame.heat.mask(later, 1e6), noise=frame.noise.mask(later, -50), promo=frame.promo.mask(beyond, 9)
        )
        project = shops(tmp_path / name, poisoned, LIFT, **settings)[0]
        return project, project.run("2023-06-16")

    (clean, manifest), (backfill, _), (_, early) = (
        run("clean", "2024"),
        run("backfill", "2023-06-16"),
        run("window", "2023-06-09"),
    )
    pd.testing.assert_frame_equal(clean.export(everything=True), backfill.export(everything=True), check_exact=True)
    assert [one["windows"][0] for one in manifest["scores"]] == [one["windows"][0] for one in early["scores"]]
    assert manifest["scores"][0]["windows"][1] != early["scores"][0]["windows"][1]


def test_a_changed_plan_refits_only_the_models_that_use_it(tmp_path):
    models = QUICK | {"Naive": {}}
    project = shops(tmp_path, ROWS, LIFT, models=models, publish={"model": "PooledLinear"}, **PROMO)[0]
    assert project.run()["fitted"] == 18 and project.backfill(END) == {END: None}
    before = project.first_step()["total"]
    project = shops(tmp_path, ROWS.assign(promo=ROWS.promo.mask(FUTURE, 1)), LIFT, **project.settings)[0]
    assert project.backfill(END)[END].manifest(project.store)["fitted"] == 9
    assert project.first_step()["total"] > 1.05 * before


def test_the_parts_of_each_number_add_up(tmp_path):
    project = shops(tmp_path, ROWS, LIFT, models=QUICK | {"SES": {"adjust": True}}, combinations=["blend"], **PROMO)[0]
    weights = project.set(backtest={"windows": 2}, publish={"model": "blend"}).run()["weights"]
    project.update(override("shop=north", 5000, ds="2023-07-02"))
    why = project.export(why=True).set_index(["unique_id", "ds"])
    np.testing.assert_allclose(
        why[["ordinary", "holidays", "regressors", "events", "adjustment"]].sum(axis=1), why.forecast, atol=1e-9
    )
    assert list(why.index[why.events != 0]) == [("shop=north", pd.Timestamp("2023-07-02"))] and not why.holidays.any()
    tea = why.loc["shop=south/item=tea"]
    assert ((tea.regressors > 0).to_numpy() == ROWS[FUTURE].query("shop == 'south' and item == 'tea'").promo).all()
    assert why["weight:PooledLinear"].iloc[0] == weights["PooledLinear"] > 0.7
    page = render(project.store, find_version(project.config))
    assert "The blend" in page and "Largest effects" in page


OPEN = {"regressors": {"known": ["open"]}}


def test_closing_every_sunday_leaves_monday_alone_and_an_override_then_is_warned_of(tmp_path):
    works = 1 * (ROWS.ds.dt.dayofweek != 6)
    project, truth = shops(tmp_path, ROWS.assign(open=works), works, **OPEN)
    assert not project.run()["warnings"] and miss(project, truth) < 0.08
    assert project.export(why=True).query("ds.dt.day != 2").regressors.abs().max() < 1e-6
    project.update(override("shop=north", 500, ds="2023-07-02"), override("shop=south", 900, "fine", "2023-07-03"))
    for manifest in (project.manifest, project.run()):
        assert [text[:38] for text in manifest["warnings"]] == ["the override 'override' has no effect:"]


def test_closed_days_with_no_value_switch_flow_off(tmp_path):
    works = 1 * (ROWS.ds.dt.dayofyear % 23 != 0)
    project, truth = shops(tmp_path, ROWS.assign(open=works, noise=ROWS.noise.where(works > 0)), works, **OPEN)
    assert project.run() and miss(project, truth) < 0.1


@pytest.mark.parametrize(("usual", "odd"), [(1, 0), ("yes", "no"), ("plain", "strike")])
def test_a_future_value_that_the_history_lacks_is_warned_of(usual, odd, tmp_path):
    project = shops(tmp_path, ROWS.assign(open=np.where(ROWS.ds == "2023-07-04", odd, usual)), **OPEN)[0]
    (warning,) = project.run()["warnings"]
    assert "'open' is" in warning and "2023-07-04" in warning and f"warning: {warning}" in check(project.config)[0]


@pytest.mark.parametrize("own_file", [False, True])
def test_ones_and_blanks_are_a_flag(own_file, tmp_path):
    project, truth = shops(tmp_path, ROWS.assign(promo=ROWS.promo.replace(0, np.nan)), LIFT, **PROMO)
    if own_file:
        project = shops(tmp_path, ROWS.drop(columns="promo"), LIFT, regressors={"known": "promo", "file": "p.csv"})[0]
        project.write("p.csv", ROWS[ROWS.promo == 1][["shop", "item", "ds", "promo"]])
    assert not project.run()["warnings"] and miss(project, truth) < 0.15


def test_other_blanks_are_warned_of(tmp_path):
    discount = (ROWS.promo * (1 + ROWS.index % 3)).mask((ROWS.promo == 0) & ~FUTURE)
    assert "often empty" in shops(tmp_path, ROWS.assign(promo=discount), LIFT, **PROMO)[0].run()["warnings"][0]


def test_a_promotion_does_not_revive_what_has_stopped(tmp_path):
    sold = (ROWS["item"] != "tea") | (ROWS.ds < "2023-05-20")
    project, truth = shops(tmp_path, ROWS, LIFT * sold, models={"SeasonalNaive": {"adjust": True}}, **PROMO)
    assert project.run() and not project.export(why=True).query("unique_id.str.endswith('tea')").base.any()


def test_one_return_does_not_make_a_growing_series_additive(tmp_path):
    growth = 1.015 ** (ROWS.index % 200)
    project, truth = shops(tmp_path, ROWS.assign(noise=ROWS.noise.mask(ROWS.index % 200 == 9, -0.01)), LIFT * growth)
    assert project.set(**PROMO).run() and miss(project, truth) < 0.2
