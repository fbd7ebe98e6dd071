"""`flowrec reconcile` has the library's options, and no command writes over its input."""

import numpy as np
import pandas as pd
import pytest

from flowrec import Constraint, Hierarchy, InputError, reconcile
from tests.flows.commands import printed_by
from tests.projects import history, long

TREE = Hierarchy.from_groups(pd.DataFrame({"r": ["N", "N", "S"], "s": ["a", "b", ""]}), [["r"], ["r", "s"]])
BASE = pd.DataFrame(
    {"unique_id": TREE.ids * 2, "ds": np.repeat([1, 2], 6), "M": np.random.default_rng(0).uniform(1, 9, 12)}
)
ERRORS = pd.DataFrame(
    {"unique_id": TREE.ids * 9, "ds": np.repeat(range(9), 6), "M": np.random.default_rng(1).normal(size=54)}
)
GROUPS = "--groups r --groups r,s"


def command(words):
    printed_by(*words.split())


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BASE.to_csv("base.csv", index=False)
    ERRORS.to_csv("errors.csv", index=False)
    ERRORS.assign(y=50, M=50 - ERRORS.M).to_csv("fitted.csv", index=False)
    (tmp_path / "c.csv").write_text("name,unique_id,coefficient,lower,upper\ndock,r=N,2,,7\ndock,r=S,1,,\n")
    (tmp_path / "w.csv").write_text("unique_id,weight\ntotal,9\n")
    (tmp_path / "b.csv").write_text("unique_id,ds,upper\ntotal,2,3\nr=N,,4\n")


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("--weights structural --fixed total", {"weights": "structural", "fixed": ["total"]}),
        ("--weights w.csv --lower 3", {"weights": {"total": 9}, "lower": 3}),
        ("--weights shrink --residuals errors.csv", {"weights": "shrink", "residuals": ERRORS}),
        ("--weights variance --residuals fitted.csv", {"weights": "variance", "residuals": ERRORS}),
        ("--bounds b.csv --nonnegative", {"lower": 0, "upper": {"total": [np.inf, 3], "r=N": 4}}),
        ("--constraints c.csv", {"constraints": [Constraint({"r=N": 2, "r=S": 1}, upper=7)]}),
        ("--integer --nonnegative", {"integer": True, "lower": 0}),
    ],
)
def test_options(words, options):
    command(f"reconcile base.csv {GROUPS} {words} -o out.csv")
    assert pd.read_csv("out.csv").M.tolist() == pytest.approx(reconcile(TREE, BASE, **options).values.M.tolist())
    assert not np.allclose(pd.read_csv("out.csv").M, reconcile(TREE, BASE).values.M)


@pytest.mark.parametrize(
    ("top", "north"), [("Total,", "N,"), ("NULL,NULL", "N,NULL"), ("NA,NA", "N,NA"), ("Gesamt,", "N Total,")]
)
def test_group_columns_and_overlapping_windows(top, north, tmp_path):
    rows = [top + ",{},3,16", north + ",{},3,10", "N,a,{},3,4", "N,b,{},3,6", "S,,{},3,6"]
    (tmp_path / "base.csv").write_text("\n".join(["r,s,cutoff,ds,M", *(row.format(k) for k in (1, 2) for row in rows)]))
    command(f"reconcile base.csv {GROUPS} -o out.csv")
    found = pd.read_csv("out.csv").pivot(index="unique_id", columns="cutoff", values="M")
    assert found.loc[TREE.ids].to_numpy() == pytest.approx(np.tile([[16], [10], [6], [4], [6], [6]], 2))


def test_check_writes_the_history_as_it_was_read(project):
    project.write("history.csv", history().assign(lone=np.nan))
    command("check flowrec.yaml --write-history out.csv")
    right = (
        long(history().drop(columns="lone")).astype({"ds": str}).assign(unique_id=lambda one: "path:" + one.unique_id)
    )
    assert pd.read_csv("out.csv").equals(
        right.sort_values(["unique_id", "ds"], ignore_index=True)[["unique_id", "ds", "y"]]
    )


@pytest.mark.parametrize(
    "words",
    [
        f"reconcile base.csv {GROUPS} -o ./base.csv",
        "check flowrec.yaml --write-history history.csv",
        "check flowrec.yaml --write-history history_read.csv",
        "export flowrec.yaml -o paths.csv",
        "compare flowrec.yaml -o flowrec.yaml",
    ],
)
def test_no_command_writes_over_an_input(words, project):
    project.set(history={"file": "history*.csv"}).run()
    with pytest.raises(InputError, match="cannot write.*input"):
        command(words)
