"""`flowrec init --from`: the config that it guesses reads the file right."""

import numpy as np
import pandas as pd
import pytest

from flowrec import InputError
from flowrec.flows.new_project.files import start_project
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.ingest.check import bottom_history
from flowrec.tasks.ingest.sources import read_inputs


def sales(freq="D", periods=60):
    keys = [[101, 102, 103, 104], ["tea", "jam", "oil"], pd.date_range("2024-01-01", periods=periods, freq=freq)]
    frame, rng = (
        pd.MultiIndex.from_product(keys, names=["Store", "Item", "Order Date"]).to_frame(index=False),
        np.random.default_rng(0),
    )
    return frame.assign(Region=np.where(frame.Store < 103, "north", "south"), Qty=rng.poisson(20, len(frame)))


def started(tmp_path, frame, name="my: sales #1.csv", **options):
    frame.to_excel(tmp_path / name, index=False) if name.endswith("xlsx") else frame.to_csv(
        tmp_path / name, index=False, **options
    )
    path, notes = start_project(tmp_path / "project", tmp_path / name)
    found = read_inputs(config := load_config(path))
    assert not found.problems and not any("To settle" in note for note in notes)
    return config, bottom_history(found).y.sum()


def test_a_sales_export(tmp_path):
    frame = sales()
    frame = frame.assign(
        **{"Store Name": "Shop " + frame.Store.astype(str), "Order No": frame.index + 5000, "Currency": "EUR"}
    )
    frame = frame.assign(Weekday=frame["Order Date"].dt.day_name(), Revenue=frame.Qty * 2.5, **{"Unit Price": 2.5})
    config, total = started(tmp_path, frame, sep=";", decimal=",", date_format="%d.%m.%Y")
    assert config.network.groups == [["Region"], ["Item"], ["Region", "Store"], ["Region", "Item", "Store"]]
    assert (config.freq, config.season, config.history.value, total) == ("D", 7, "Qty", frame.Qty.sum())
    assert '# regressors: {known: ["Unit Price"]}' in (tmp_path / "project/flowrec.yaml").read_text()


@pytest.mark.parametrize(
    ("freq", "periods", "guessed", "season"),
    [
        ("h", 72, "h", 24),
        ("15min", 200, "15min", 96),
        ("B", 40, "B", 5),
        ("W-SAT", 110, "W", 52),
        ("W", 30, "W", 1),
        ("MS", 24, "MS", 12),
        ("QE", 8, "QE", 4),
    ],
)
def test_frequencies_and_seasons(freq, periods, guessed, season, tmp_path):
    config, total = started(tmp_path, frame := sales(freq, periods))
    assert (config.freq, config.season, total) == (guessed, season, frame.Qty.sum())


LAYOUTS = {
    "a workbook": lambda frame: frame,
    "years and months": lambda frame: frame.assign(
        Year=frame["Order Date"].dt.year, Month=frame["Order Date"].dt.month
    ).drop(columns="Order Date"),
    "periods across": lambda frame: (
        frame.assign(ds=frame["Order Date"].dt.strftime("%b %Y"))
        .pivot_table("Qty", ["Store", "Item"], "ds", sort=False)
        .reset_index()
    ),
    "series across": lambda frame: (
        frame.pivot_table("Qty", "Order Date", "Item", "sum", margins=False)
        .assign(Total=lambda one: one.sum(axis=1))
        .reset_index()
    ),
    "one series": lambda frame: frame.groupby("Order Date").Qty.sum().reset_index(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, tmp_path):
    frame = sales("MS", 24)
    config, total = started(tmp_path, LAYOUTS[layout](frame), "a.xlsx" if layout == "a workbook" else "a.csv")
    assert (config.freq, total) == ("MS", frame.Qty.sum())


def test_trips_with_times_of_day_are_a_network_of_days(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "to": rng.choice(list("xyz"), 3000),
            "from": rng.choice(list("abc"), 3000),
            "parcels": rng.integers(1, 9, 3000),
        }
    )
    frame["scanned"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 30 * 86_400, 3000), "s")
    config, total = started(tmp_path, frame)
    assert (config.network.columns, config.freq, config.history.roll_up, total) == (
        ["from", "to"],
        "D",
        True,
        frame.parcels.sum(),
    )


def test_what_cannot_be_guessed_is_said_and_nothing_is_overwritten(tmp_path):
    sales("MS", 12).to_csv(tmp_path / "a.csv", index=False, date_format="%d/%m/%Y")
    path, notes = start_project(tmp_path, tmp_path / "a.csv")
    assert "read.dates" in notes[-1] and load_config(path).freq == "MS"
    with pytest.raises(InputError, match="already has 'flowrec.yaml'"):
        start_project(tmp_path, tmp_path / "a.csv")
    sales().drop(columns="Order Date").to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(InputError, match="no column of dates"):
        start_project(tmp_path / "b", tmp_path / "b.csv")
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize(
    "columns",
    [
        "sales stock",
        "account_id sales",
        "units_returned units_sold",
        "product_sales temperature",
        "item_price item_cnt_day",
    ],
)
def test_what_flows_is_told_from_what_does_not(columns, tmp_path):
    frame, rng = sales().drop(columns=["Qty", "Region"]).rename(columns={"Store": "Dept"}), np.random.default_rng(1)
    frame = frame.assign(**{name: rng.poisson(500, len(frame)) for name in columns.split()})
    config, _ = started(
        tmp_path,
        frame.assign(Promo=rng.choice(["Yes", "No"], len(frame)), Shelf=rng.choice(["low", "high"], len(frame))),
    )
    assert config.history.value in ("sales", "units_sold", "product_sales", "item_cnt_day") and set(
        config.network.keys
    ) == {"Dept", "Item"}


def test_one_series_beside_its_drivers(tmp_path):
    frame = sales().groupby("Order Date").Qty.sum().reset_index().assign(price=2.5, temperature=np.arange(60))
    assert started(tmp_path, frame)[1] == frame.Qty.sum()
