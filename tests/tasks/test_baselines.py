"""The baselines, and FlowRec's own weights, on awkward numbers."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hierarchicalforecast import methods

import flowrec
from flowrec import Hierarchy
from flowrec.tasks.config.reconcilers import by_method
from flowrec.tasks.reconcile import baselines
from tests.projects import Project, history, long, override

pytestmark = pytest.mark.filterwarnings("ignore")
S = np.vstack([np.ones(5), [1, 1, 0, 0, 0], [0, 0, 1, 1, 1], np.eye(5)])
TREE = Hierarchy.from_matrix(S, ["total", "N", "S", *"abcde"], {"top": ["total"], "region": ["N", "S"]})
MINT = [
    {"method": "mint", "estimator": estimator, "nonnegative": bound}
    for estimator in ("ols", "wls_struct", "wls_var", "shrink")
    for bound in (False, True)
]
PROPORTIONS = ("proportion_averages", "average_proportions", "forecast_proportions")
DOWN = [
    {"proportions": one} | how
    for one in PROPORTIONS
    for how in ({"method": "top_down"}, {"method": "middle_out", "level": "region"})
]
SIZES = {
    "even": [1, 1, 1, 1, 1],
    "mixed": [1e6, 3e5, 1, 2, 0.1],
    "constant": [1, 2, 0, 1, 1],
    "a still branch": [0, 0, 1, 1e4, 1],
}


def label(options):
    return "-".join(map(str, options.values()))


def problem(sizes, seed=0):
    """Base forecasts, residuals and history. A series of size 0 is always 5."""
    rng, sizes = np.random.default_rng(seed), np.array(sizes, float)[:, None]
    history = S @ (5 + sizes * rng.gamma(3, 5, (5, 40)))
    residuals = S @ (sizes * rng.normal(size=(5, 40))) + S @ sizes * rng.normal(0, 0.5, (8, 40))
    return history[:, -3:] + 5 * residuals[:, :3], residuals, history


def run(options, *given, tree=TREE):
    baseline = baselines.set_up(by_method(options), tree, *given)
    return baseline.checked(baseline.run())[0]


def exact_mint(base, variance):
    """In rational numbers."""
    rows = [
        [
            sum(Fraction(int(S[i, j])) * Fraction(column[i]) / Fraction(variance[i]) for i in range(8))
            for column in [*S.T, base]
        ]
        for j in range(5)
    ]
    for k in range(5):
        rows[k] = [one / rows[k][k] for one in rows[k]]
        rows = [
            row if j == k else [a - row[k] * b for a, b in zip(row, rows[k], strict=True)] for j, row in enumerate(rows)
        ]
    return S @ [float(row[-1]) for row in rows]


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("options", [*MINT, *DOWN, {"method": "bu"}, {"method": "erm"}], ids=label)
def test_scaling_the_input_scales_the_output(options, sizes):
    given = problem(SIZES[sizes])
    usual = run(options, *given)
    for scale in (1e-9, 1e12, 1e170):
        np.testing.assert_allclose(
            run(options, *(scale * one for one in given)) / scale, usual, rtol=1e-4, atol=1e-8 * usual.max()
        )


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("options", [*MINT, {"method": "bu"}], ids=label)
def test_coherent_input_comes_back(options, sizes):
    _, residuals, history = problem(SIZES[sizes])
    np.testing.assert_allclose(run(options, history[:, :3], residuals, history), history[:, :3], rtol=1e-5)


@pytest.mark.parametrize("sizes", SIZES)
def test_variance_weights_hold_across_scales(sizes):
    base, residuals, history = problem(SIZES[sizes])
    right = exact_mint(base[:, 0], residuals.var(axis=1, ddof=1) + 1e-30)
    for options in ({}, {"lower": -1e9}, {"solver": "flow"}):
        ours = flowrec.reconcile(TREE, base, weights="variance", residuals=residuals, **options).values
        np.testing.assert_allclose(ours[:, 0], right, rtol=1e-5)
    np.testing.assert_allclose(run(MINT[4], base, residuals, history)[:, 0], right, rtol=1e-4)


@pytest.mark.parametrize("options", MINT[::2], ids=label)
def test_hierarchicalforecast_needs_no_correction_on_ordinary_numbers(options):
    baseline = baselines.set_up(by_method(options), TREE, *problem(SIZES["even"]))
    assert not baseline.checked(baseline.run())[1] and baseline.checked(1.001 * baseline.run())[1]


@pytest.mark.parametrize("options", DOWN, ids=label)
def test_top_down_agrees_with_hierarchicalforecast(options):
    base, residuals, history = problem(SIZES["even"])
    theirs = (
        methods.MiddleOut("region", options["proportions"])
        if "level" in options
        else methods.TopDown(options["proportions"])
    )
    right = theirs.fit_predict(S=S, y_hat=base, tags=TREE.tags, y_insample=history)["mean"]
    np.testing.assert_allclose(run(options, base, residuals, history), right, rtol=1e-6)


@pytest.mark.parametrize("options", DOWN, ids=label)
def test_the_level_to_start_from_is_kept(options):
    """With measured aggregates, periods of no flow, and a branch that never had any."""
    base, residuals, history = problem(SIZES["even"])
    usual = run(options, base, residuals, history)
    np.testing.assert_allclose(run(options, base, residuals, np.hstack([history, 0 * history])), usual)
    history[:3] *= 1.3
    history[3:5] = base[3:5] = 0
    rows = [1, 2] if "level" in options else [0]
    np.testing.assert_allclose(run(options, base, residuals, history)[rows], base[rows])


def test_middle_out_on_a_ragged_tree():
    tree = Hierarchy.from_matrix(
        [[1, 1, 1], [1, 1, 0], *np.eye(3)], ["total", "N", "a", "b", "S"], {"top": ["total"], "region": ["N"]}
    )
    base = np.array([[99.0], [20], [1], [3], [7]])
    assert run(DOWN[-1], base, base, base, tree=tree).ravel() == pytest.approx([27, 20, 5, 15, 7])


@pytest.mark.parametrize("estimator", ["closed", "reg_bu"])
def test_erm_reconciles_one_changed_step_as_it_did_the_whole_horizon(estimator, tmp_path):
    sales = long(history(1)).rename(columns={"unique_id": "item"})
    sales["group"] = np.where(sales["item"].isin(["direct", "round"]), "x", "y")
    network = {"groups": [["group"], ["group", "item"]]}
    project = Project(tmp_path, sales, network=network, models=["SES"], reconcilers={"erm": {"estimator": estimator}})
    project.run()
    before = project.forecast()
    base = project.forecast(pair=("SES", "base")).loc["group=y"].iloc[0]

    project.update(override("group=y", base + 0.001))
    pd.testing.assert_frame_equal(project.forecast(), before, atol=0.1)

    project.update(override("group=y/item=side", 281, "second", ds="2024-02-13"))
    updated = project.forecast()
    assert (updated - before).abs().max(axis=None) > 1
    project.run()
    pd.testing.assert_frame_equal(project.forecast(), updated, rtol=1e-6)
