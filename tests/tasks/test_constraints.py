"""The constraints file and whole numbers in the pipeline: through runs, events, intervals, selection and the report."""

import re

import numpy as np
import pytest

from flowrec import Constraint, Network, reconcile
from flowrec.errors import InputError
from flowrec.tasks.export.frame import find_version
from flowrec.tasks.ingest.check import check
from flowrec.tasks.views.report.page import render
from tests.projects import NEXT, PATHS, close, days, history, override, restore

HEADER = "name,unique_id,coefficient,lower,upper,ds\n"
DOCK = "<dock>,edge:A->C,1,,{},\n<dock>,lone,2,,,\n"


def constrained(project, text, header=HEADER, **options):
    own = {"flowrec": {"lower": 0, "constraints": "shared.csv", **options}}
    return project.write("shared.csv", header + text).set(reconcilers=own)


def load(project, column="forecast"):
    table = project.forecast(column=column)
    return (table.loc["edge:A->C"] + 2 * table.loc["path:lone"]).round(6).tolist()


@pytest.mark.parametrize(
    "text, header, expected",
    [
        (DOCK.format(12), HEADER, [12, 12, 12]),
        (DOCK.format(12) + "<dock>,,,,9,2024-02-13\n<dock>,,,,99,2024-02-14\n", HEADER, [12, 9, 16]),
        (f"d,edge:A->C,1,,12,{NEXT}\nd,lone,2,,12,{NEXT}\nd,lone,2,,1,2023-01-01\n", HEADER, [12, 16, 16]),
        ("d;edge:A->C;0,5;10\n;path:lone;1,0;\n", "Name;Unique_ID;Coefficient;Lower\n", [20, 20, 20]),
    ],
)
def test_a_run_keeps_them_always_or_at_given_times(text, header, expected, steady):
    constrained(steady, text, header).run()
    assert load(steady) == expected


def test_a_changed_file_is_not_served_from_the_cache(steady):
    for limit in (12, 11):
        constrained(steady, DOCK.format(limit)).backfill("2024-02-11")
        assert load(steady) == [limit] * 3


def test_events_and_later_nights_keep_them_and_report_what_finds_no_room(steady):
    constrained(steady, DOCK.format(20)).run()
    steady.update(close("A", "B"))
    for _ in range(2):
        assert load(steady) == [20] * 3 and sum(
            one[0] for one in steady.manifest["stranded"].values()
        ) == pytest.approx(11)
        steady.run()
    steady.update(restore("A", "B"), override("lone", 90))
    assert load(steady) == [20, 16, 16]


def test_only_what_keeps_them_is_published_and_the_report_prices_them(project):
    constrained(project, DOCK.format(250), upper={"edge:C->D": 100}, epsilon=5)
    project.set(reconcilers=project.settings["reconcilers"] | {"bu": {}}, backtest={"windows": 2}, levels=[95])
    assert project.set(selection={"caution": 0}).run()["reconciler"] == "flowrec"
    assert max(load(project)) == 250 and project.forecast(column="hi-95").loc["path:lone"].max() <= 125 + 1e-9
    page = render(project.store, find_version(project.config)).split("Binding capacities")[1]
    net = Network.from_paths({name: nodes.split(">") for name, nodes in PATHS.items()})
    base = project.forecast(pair=("SeasonalNaive", "base")).loc[net.ids].to_numpy()

    def cost(dock, edge):
        shared = [Constraint({"edge:A->C": 1, "path:lone": 2}, upper=dock)]
        return reconcile(net, base, lower=0, upper={"edge:C->D": edge}, constraints=shared).objective

    prices = {"&lt;dock&gt;": cost(250, 100) - cost(250.001, 100), "edge:C-&gt;D": cost(250, 100) - cost(250, 100.001)}
    shown = {
        name: float(re.findall(r">([\d.,]+)<", page.split(name)[1].split("</tr>")[0])[-1].replace(",", ""))
        for name in prices
    }
    assert shown == pytest.approx({name: 1000 * one for name, one in prices.items()}, rel=5e-3) and "<dock>" not in page
    assert sorted(prices, key=page.index) == sorted(prices, key=prices.get, reverse=True)
    assert (
        "for '<dock>'"
        in constrained(project, DOCK.format(250))
        .set(reconcilers=project.settings["reconcilers"] | {"bu": {}}, publish={"reconciler": "bu"})
        .run()["warnings"][0]
    )
    project.update(override("side", 1))
    assert "for '<dock>'" in project.manifest["warnings"][0]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("d,edge:A->Z,1,,5,\n", "shared.csv, row 2: the structure has no series 'edge:A->Z'"),
        ("d,lone,,,5,\n", "row 2.*no coefficient"),
        ("d,lone,x,,5,\n", "row 2"),
        ("d,lone,1,,5,\nd,side,1,,6,\n", "row 3.*another `upper`"),
        ("d,lone,1,,5,\nd,lone,2,,,\n", "row 3.*another `coefficient`"),
        ("d,lone,1,6,,\nd,side,1,,5,\n", "row 2.*above its upper"),
        ("d,lone,1,,5,\nD,side,1,,,\n", "row 3.*'D' has no limit"),
        ("d,lone,1,,5,\ne,,,,5,\n", "row 3.*'e' has no series"),
        ("d,lone,1,,5,\nd,,2,,,\n", "row 3.*names no series"),
        ("d,lone,1,,5,2024-02\n", "row 2.*spans several"),
        ("d,lone,1,,5,\ne,node:F,1,6,,\n", "constraints 'd', 'e'.*cannot all hold"),
    ],
)
def test_check_names_the_row_or_the_conflict(text, cause, steady):
    with pytest.raises(InputError, match=cause):
        raise InputError("\n".join(check(constrained(steady, text).config)[1]))


def test_flows_stay_whole_through_selection_intervals_events_and_nights(project):
    constrained(project, DOCK.format(300.5), integer=True).write("history.csv", history() / 1.7)
    reconcilers = project.settings["reconcilers"] | {"bu": {}}
    project.set(models=["HistoricAverage"], reconcilers=reconcilers, backtest={"windows": 2}, levels=[80]).run()
    new = {"id": "new", "type": "add_edge", "source": "F", "target": "G", "forecast": 31}
    steps = [
        lambda: project.update(new | {"paths": {"p8": ["F", "G"], "p9": ["E", "F", "G"]}}),
        lambda: project.update(close("A", "B"), override("side", 33.3)),
        lambda: project.write("history.csv", days(direct=0, on=0, round=55.5, side=70, lone=90)).run(),
        lambda: project.update(restore("A", "B")),
    ]
    for step in [lambda: None, *steps]:
        assert not getattr(step(), "rejected", None)
        numbers = project.export()[["forecast", "lo-80", "hi-80"]].to_numpy()
        assert (numbers == np.round(numbers)).all() and numbers.any() and max(load(project)) <= 300
        table = project.forecast()
        assert (table.loc["node:E"] == table.loc["edge:E->F"]).all()
