"""Frames as people have them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from flowrec import Hierarchy, InputError, LiveForecast, reconcile

TREE = Hierarchy.from_matrix([[1, 1], [1, 0], [0, 1]], ["total", "a", "b"])
BASE = pd.DataFrame({"unique_id": ["b", "total", "a"], "ds": pd.Timestamp("2024-01-01").date(), "M": [6.0, 13, 4]})
RIGHT = [7, 12, 5]
LIBRARIES = [pl.from_pandas, pa.table]


@pytest.mark.parametrize("make", LIBRARIES)
def test_another_library_in_and_out(make):
    given = make(BASE)
    found = reconcile(TREE, given).values
    assert (
        type(found) is type(given) and found.schema == given.schema and np.asarray(found["M"]) == pytest.approx(RIGHT)
    )
    assert np.asarray(reconcile(TREE, given, upper=make(BASE.assign(M=[9, 10, 9]))).values["M"]) == pytest.approx(
        [6, 10, 4]
    )
    assert len(reconcile(TREE, make(BASE[:2])).values) == 3
    matrix = pd.DataFrame({"unique_id": TREE.ids, "a": [1, 1, 0], "b": [1, 0, 1]})
    assert Hierarchy.from_matrix(make(matrix)).ids == TREE.ids
    assert len(Hierarchy.from_groups(make(BASE), [["unique_id"]])) == 4


def test_a_lazy_frame_stays_lazy():
    assert reconcile(TREE, pl.from_pandas(BASE).lazy()).values.collect()["M"].to_list() == pytest.approx(RIGHT)


@pytest.mark.parametrize(
    "given",
    [
        BASE.set_index("unique_id"),
        BASE.set_index("unique_id").rename_axis(None),
        BASE.set_index(["unique_id", "ds"]),
        BASE.set_index(["unique_id", "ds"]).M,
        BASE.pivot(index="unique_id", columns="ds", values="M").loc[BASE.unique_id],
    ],
)
def test_ids_in_an_index(given):
    found = reconcile(TREE, given).values
    assert type(found) is type(given) and found.index.equals(given.index)
    assert pd.DataFrame(found).iloc[:, -1].tolist() == pytest.approx(RIGHT)


def test_overlapping_windows_are_reconciled_each_by_itself():
    frame = pd.concat(BASE.assign(cutoff=c, ds=c + k, M=BASE.M * c, y=1) for c in (1, 2) for k in (1, 2))
    found = reconcile(TREE, frame).values
    assert found.M.tolist() == pytest.approx(np.tile(RIGHT, 4) * frame.cutoff) and (found.y == 1).all()
    assert reconcile(TREE, frame[:-1]).values.iloc[-1].tolist()[:4] == ["a", 4, pytest.approx(14), 2]


def test_fitted_values_or_errors_beside_the_actuals():
    rng = np.random.default_rng(0)
    actual, errors = TREE.S @ rng.normal(50, 20, (2, 40)), rng.normal(0, [[5], [0.1], [5]], (3, 40))
    frame = pd.DataFrame({"unique_id": np.repeat(TREE.ids, 40), "ds": np.tile(range(40), 3), "y": actual.ravel()})
    right = reconcile(TREE, BASE, weights="variance", residuals=errors).values.M.tolist()
    for column in (actual - errors, errors):
        found = reconcile(TREE, BASE, weights="variance", residuals=pa.table(frame.assign(M=column.ravel())))
        assert found.values.M.tolist() == pytest.approx(right)
    with pytest.raises(InputError, match="fitted values or errors"):
        reconcile(TREE, BASE, weights="variance", residuals=frame.assign(M=frame.y / 2))


@pytest.mark.parametrize("scale", [1e160, 1e-170])
@pytest.mark.parametrize("options", [{"lower": 0}, {"weights": "variance"}, {"weights": "shrink"}])
def test_extreme_values(scale, options):
    base, errors = np.array([3.0, -4, 9]), np.random.default_rng(0).normal(0, [[1], [5], [1]], (3, 30))
    found = reconcile(TREE, base * scale, residuals=errors * scale, **options).values / scale
    assert found == pytest.approx(reconcile(TREE, base, residuals=errors, **options).values)


def test_ragged_groups():
    tree = Hierarchy.from_groups(pd.DataFrame({"r": ["N", "N", "S"], "s": [1, 2, None]}), [["r"], ["r", "s"]])
    assert tree.ids == ["total", "r=N", "r=S", "r=N/s=1", "r=N/s=2", "r=S/s="]


def test_fitted_values_of_intermittent_series():
    actual = TREE.S @ np.array([[9.0, 0, 0, 0, 0, 0, 0, 5], [0, 0, 0, 4, 0, 0, 0, 0]])
    errors = actual - np.outer([0.3, 0.1, 0.2], np.arange(1, 9) / 4)
    frame = pd.DataFrame({"unique_id": np.repeat(TREE.ids, 8), "ds": np.tile(range(8), 3), "y": actual.ravel()})
    found = [
        reconcile(TREE, BASE, weights="variance", residuals=one).values.M.tolist()
        for one in (errors, frame.assign(M=errors.ravel()), frame.assign(M=(actual - errors).ravel()))
    ]
    assert found[1] == pytest.approx(found[0]) and found[2] == pytest.approx(found[0])


def test_frames_without_ids_or_times():
    assert reconcile(TREE, pl.DataFrame({"M": [13.0, 4, 6]})).values["M"].to_list() == pytest.approx([12, 5, 7])
    for base in (BASE, pd.DataFrame([[13.0], [4], [6]], index=[0, 1, 2])):
        assert LiveForecast(TREE, base).values.ravel() == pytest.approx([12, 5, 7])
    with pytest.raises(InputError, match="no 'ds'"):
        reconcile(TREE, BASE.drop(columns="ds").assign(step=1))
    assert reconcile(TREE, [13, 4, 6], fixed=pd.Series({"b": False, "a": False, "total": True})).values[0] == 13


def test_a_tiny_series_with_no_residuals_does_not_take_the_errors_of_giants():
    residuals = [[1e4, -1e4, 0], [1e4, 0, -1e4], [0.1]]
    assert reconcile(TREE, [1.01e6, 1e6, 2], weights="variance", residuals=residuals).values[2] < 3
