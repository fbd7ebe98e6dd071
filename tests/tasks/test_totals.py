"""Totals among the series and the times count once, and nothing else is taken for one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flowrec import InputError
from tests.sheets import by_id, look, planner, read, sales

ROWS = sales()
LISTED = {"network": {"matrix": "matrix.csv"}}


def sums(rows, by, **labels):
    found = rows.groupby(["ds", *by], as_index=False).y.sum()
    return found.assign(**labels)


def with_totals(rows, *totals, shuffled=False):
    every = pd.concat([rows, *totals])
    return every.sample(frac=1, random_state=0) if shuffled else every.sort_values("ds", kind="stable")


def styles(rows):
    return {
        "subtotals": [sums(rows, ["region"], product="Zw.")],
        "a grand total": [sums(rows, [], region="Company", product="Company")],
        "empty labels": [sums(rows, ["region"], product=""), sums(rows, [], region="", product="")],
        "margins": [
            sums(rows, ["region"], product="*"),
            sums(rows, ["product"], region="*"),
            sums(rows, [], region="*", product="*"),
        ],
        "groups of their own": [sums(rows, ["region"], product="x", region=lambda one: one.region + " (1)")],
        "in the first months only": [sums(rows[rows.ds < "2023-08"], ["region"], product="Rest")],
    }


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("style", styles(ROWS))
def test_totals_go_whatever_they_are_called(style, shuffled, tmp_path):
    found = read(tmp_path, with_totals(ROWS, *styles(ROWS)[style], shuffled=shuffled))
    assert found.equals(ROWS) and "totals of other series are left out" in found.report and not found.warnings


def test_rounded_parts_a_lone_part_and_a_flat_list(tmp_path):
    rows = pd.concat([ROWS, ROWS[::4].assign(region="West", y=ROWS.y[::4][::-1].to_numpy())], ignore_index=True)
    rows["y"] = rows.y * np.random.default_rng(0).uniform(1, 2, len(rows))
    assert read(tmp_path, with_totals(rows, sums(rows, ["region"], product="Z")).round(2)).equals(rows.round(2))
    flat = with_totals(by_id(ROWS), sums(ROWS, ["region"]).rename(columns={"region": "unique_id"}), shuffled=True)
    assert read(tmp_path, flat.rename(columns={"unique_id": "shop"}), network={"groups": [["shop"]]}).equals(ROWS)


def test_subtotals_in_a_long_flat_list(tmp_path):
    blocks = np.random.default_rng(0).poisson(30, (20, 6, 24))
    table = np.concatenate([blocks.sum(axis=1, keepdims=True), blocks], axis=1).reshape(-1, 24)
    names = pd.Index([f"n{k * 37 % 141}" for k in range(140)], name="shop")
    found = read(tmp_path, pd.DataFrame(table, names, ROWS.ds.unique()), network={"groups": [["shop"]]})
    assert found.history.y.sum() == blocks.sum()


def test_a_series_that_the_structure_lists_stays(tmp_path):
    wide = by_id(ROWS).pivot(index="ds", columns="unique_id", values="y").assign(SL=lambda one: one.NK + one.NL)
    rows = wide.melt(ignore_index=False, value_name="y").reset_index()
    assert read(tmp_path, wide.assign(Everything=wide.sum(axis=1), Down=wide.SK + wide.SL), **LISTED).equals(rows)
    with pytest.raises(InputError, match="no series 'Other'"):
        read(tmp_path, wide.assign(Other=wide.NK * 2), **LISTED)


def test_a_total_is_remembered_for_the_nights_after(tmp_path):
    every = with_totals(ROWS, *styles(ROWS)["subtotals"])
    project = planner(tmp_path, every[every.ds < "2024-12"])
    project.run()
    assert look(project.write("history.csv", every[every.ds >= "2024-12"])).equals(ROWS)


def test_one_period_of_a_named_total_is_enough(tmp_path):
    project = planner(tmp_path, ROWS[:-4])
    project.run()
    assert look(
        project.write("history.csv", with_totals(ROWS[-4:], sums(ROWS[-4:], ["region"], product="Gesamt")))
    ).equals(ROWS)


@pytest.mark.parametrize(("label", "off"), [("Total", lambda y: y + 9), ("Z", lambda y: y + 30 * (y.index == 40))])
def test_in_doubt_it_asks_and_the_answer_holds(label, off, tmp_path):
    every = with_totals(ROWS, sums(ROWS, ["region"], product=label, y=lambda one: off(one.y)))
    with pytest.raises(InputError, match=rf"may be a total.*history.totals: \['{label}'\]"):
        read(tmp_path, every)
    assert read(tmp_path, every, history={"totals": [label]}).equals(ROWS)
    assert read(tmp_path, every, history={"totals": []}).equals(every)


def test_what_only_looks_like_a_total_stays(tmp_path):
    brand = ROWS.replace({"Lamps": "Total"})
    assert (found := read(tmp_path, brand)).equals(brand) and "is kept as a series" in found.warnings
    rest = with_totals(ROWS, sums(sales(seed=1), ["region"], product="All other"))
    assert (found := read(tmp_path, rest)).equals(rest) and not found.warnings
    three = pd.concat([ROWS[::4].assign(product=f"p{k}", y=10 * k) for k in (1, 2, 3)])
    assert (found := read(tmp_path, three)).equals(three) and not found.warnings
    alike = three.assign(y=three.y * np.tile(ROWS.y[::4], 3))
    assert (found := read(tmp_path, alike)).equals(
        alike
    ) and "equals the sum of other series, and is kept" in found.warnings


@pytest.mark.parametrize("rate", [0.05, 0.5, 3, 50])
@pytest.mark.parametrize(("regions", "periods"), [(1, 8), (300, 6), (300, 40)])
def test_chance_makes_no_total(rate, regions, periods, tmp_path):
    index = pd.MultiIndex.from_product(
        [pd.date_range("2020", periods=periods, freq="MS"), range(regions), list("abc")],
        names=["ds", "region", "product"],
    )
    y = np.random.default_rng(1).poisson(rate * np.tile([1, 1, 2], regions * periods)) + (np.arange(len(index)) == 0)
    found = read(tmp_path, index.to_frame(index=False).assign(y=y))
    assert found.history.y.sum() == y.sum() and "sum of other" not in found.warnings


@pytest.mark.parametrize("label", ["{y}", "Total {y}", "FY{y}", "{y} Erg.", "{y} Q{q}"])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("roll_up", [False, True])
def test_totals_over_time(label, wide, roll_up, tmp_path):
    rows = ROWS[:-20]
    named = rows.assign(ds=[label.format(y=time.year, q=time.quarter) for time in rows.ds])
    every = pd.concat([rows.assign(ds=rows.ds.dt.strftime("%Y-%m")), named, rows.assign(ds="Everything")])
    every = every.groupby(["ds", "region", "product"], sort=False).y.sum()
    assert read(
        tmp_path,
        (every.unstack("ds")[every.index.unique("ds")] if wide else every).to_csv(),
        history={"roll_up": roll_up},
    ).equals(rows)


@pytest.mark.parametrize("line", ["Total,,,{}", ",,,{}", "Summe,{}"])
def test_a_last_row_of_sums(line, tmp_path):
    assert read(tmp_path, ROWS.to_csv(index=False) + line.format(ROWS.y.sum())).equals(ROWS)


def test_a_year_that_is_not_the_sum_of_its_months_is_refused(tmp_path):
    with pytest.raises(InputError, match="row 98: '2023' spans several"):
        read(tmp_path, ROWS.to_csv(index=False) + "2023,North,Lamps,5000\n")


@pytest.mark.parametrize(
    ("rows", "freq", "form", "total"),
    [
        (sales("D", 21, "2023-01-02"), "D", "%F", "KW %V/%G"),
        (sales("h", 72), "h", "%F %H:%M", "%F"),
        (ROWS, "MS", "%F", "%Y-01-01"),
        (ROWS, "MS", "%F", "%Y-12-31"),
        (ROWS, "MS", "%Y%m", "%Y13"),
    ],
)
def test_totals_that_are_dated_like_periods(rows, freq, form, total, tmp_path):
    fine, coarse = (rows.assign(ds=rows.ds.dt.strftime(one)) for one in (form, total))
    assert read(tmp_path, pd.concat([fine, sums(coarse, ["region", "product"])]), freq=freq).equals(rows)


def test_counts_times_a_price_are_judged_as_the_counts_are(tmp_path):
    flights = pd.read_csv(Path(__file__).parents[2] / "configs/example/departures.csv.gz")
    own = flights[(flights.origin == "JFK") & (flights.carrier == "VX")]  # on most days LAX has as many as the rest
    rows = pd.DataFrame({"region": "JFK", "product": own.dest, "ds": own.ds, "y": own.y * 1.63696})
    found = read(tmp_path, rows, freq="D")
    assert "left out" not in found.report and not found.warnings
