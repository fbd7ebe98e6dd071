"""What is published keeps the config's bounds and settings, whichever reconciler wins and whatever fails beside it."""

import numpy as np
import pandas as pd
import pytest

from flowrec.errors import InputError
from flowrec.tasks.export.frame import find_version
from tests.projects import DAYS, close, days, flat, history, override

STRICT = {"method": "flowrec", "fixed": ["path:lone"], "upper": {"edge:E->F": 8}}
NEW = {"id": "new", "type": "add_edge", "source": "F", "target": "G", "paths": {"p8": ["F", "G"]}, "forecast": 30}
MEASURED = flat(**{"edge:E->F": 100})


@pytest.fixture
def naive(steady):
    return steady.set(models=["Naive"])


def test_an_infeasible_candidate_degrades_the_run_unless_it_had_to_be_published(naive):
    naive.write("history.csv", flat(lone=9)).set(reconcilers={"strict": STRICT, "flowrec": {}})
    manifest = naive.set(publish={"reconciler": "flowrec"}).run()
    assert naive.first_step()["path:lone"] == 9 and find_version(naive.config).degraded
    assert "Naive × strict failed" in manifest["failures"][0] and "bounds of strict" in manifest["warnings"][0]
    for pin in ({"reconciler": "strict"}, "best"):
        with pytest.raises(InputError, match="reconcilers.strict.*cannot all hold"):
            naive.set(publish=pin).run()


def test_an_infeasible_old_window_degrades_the_run(naive):
    naive.write("history.csv", flat(lone=np.where(DAYS == "2024-02-08", 9, 7)))
    manifest = naive.set(reconcilers={"strict": STRICT}, backtest={"windows": 2}, levels=[80]).run()
    assert naive.first_step()["path:lone"] == 7 and "window as of 2024-02-08" in manifest["failures"][0]


def test_a_removed_aggregates_file_no_longer_counts(naive):
    naive.write("edges.csv", MEASURED[["edge:E->F"]]).set(
        history={"file": "history.csv", "aggregates": "edges.csv"}
    ).run()
    assert naive.first_step()["path:lone"] == 30.25
    naive.set(history={"file": "history.csv"}).run()
    assert naive.first_step()["path:lone"] == 7


@pytest.mark.parametrize(("capacity", "expected"), [(50, 10), (4, 4)])
def test_the_smaller_of_a_bound_and_an_events_capacity_holds(capacity, expected, naive):
    naive.write("edges.csv", "source,target\nF,G\n").set(network={"paths": "paths.csv", "edges": "edges.csv"})
    naive.set(reconcilers={"flowrec": {"lower": 0, "upper": {"edge:F->G": 10}}}).run()
    naive.update(NEW | {"capacity": capacity})
    assert naive.first_step()["edge:F->G"] == expected
    for later in (days(1), days(2, p8=30)):
        naive.write("history.csv", later).run()
        assert naive.first_step()["edge:F->G"] == expected


@pytest.mark.parametrize("baseline", [{"method": "bu"}, {"method": "mint"}, {"method": "mint", "estimator": "wls_var"}])
def test_an_update_of_a_baseline_gives_what_the_next_run_does(baseline, naive):
    naive.write("history.csv", history().assign(**{"edge:E->F": history(1).lone + 50}))
    naive.set(reconcilers={"theirs": baseline, "flowrec": {"loss": "l1"}}, publish={"reconciler": "theirs"}).run()
    before = naive.forecast()
    naive.update(override("side", 4))
    after = naive.forecast()
    moved = (after - before).abs() > 1e-2
    assert moved.loc["path:side"].tolist() == [True, False, False] and not moved.loc["path:lone"].any()
    naive.run()
    pd.testing.assert_frame_equal(naive.forecast(), after, rtol=1e-4)


def test_a_named_update_reconciler_solves_only_the_change(naive):
    naive.write("history.csv", MEASURED).set(reconcilers=["bu", "flowrec"], update={"reconciler": "flowrec"}).run()
    naive.update(override("side", 4))
    assert naive.first_step()["path:lone"] == 7 and 3 < naive.first_step()["path:side"] < 4


@pytest.mark.parametrize("rival", [{"method": "bu"}, {"method": "flowrec"}])
def test_selection_keeps_the_bounds_and_a_pin_warns(rival, naive):
    naive.set(reconcilers={"flowrec": {"upper": {"edge:E->F": 5}}, "rival": rival}, backtest={"windows": 3}).run()
    assert naive.first_step()["edge:E->F"] == 5
    (warning,) = naive.set(publish={"reconciler": "rival"}).run()["warnings"]
    assert naive.first_step()["edge:E->F"] == 7 and "breaks the bounds of flowrec for 'edge:E->F'" in warning
    naive.update(override("side", 4))
    assert naive.manifest["warnings"] == [warning]


def test_a_chosen_baseline_keeps_the_bounds_through_events(naive):
    naive.set(reconcilers={"bu": {}, "flowrec": {"upper": {"edge:E->F": 8, "edge:C->B": 8}}})
    assert naive.run()["reconciler"] == "bu"
    naive.update(override("lone", 20), close("A", "B"))
    assert naive.first_step().items() >= {"edge:E->F": 8, "edge:C->B": 8}.items()
    assert naive.run()["reconciler"] == "flowrec" and naive.first_step()["edge:C->B"] == 8
