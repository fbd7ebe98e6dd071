"""What every reconciliation must satisfy, and how `reconcile` takes and refuses its arguments."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace

from flowrec import FlowRec, Hierarchy, InfeasibleError, InputError, Lp, reconcile
from flowrec.solvers import gram, projection
from flowrec.solvers.problem import Answer, Status
from tests.networks import mesh, noisy, oracle, past_errors

TREE = Hierarchy.from_matrix([[1, 1], [1, 0], [0, 1]], ["total", "a", "b"])


def frame(net, **models):
    horizon = next(iter(models.values())).shape[1]
    keys = {"unique_id": np.repeat(net.ids, horizon), "ds": np.tile(pd.date_range("2024", periods=horizon), len(net))}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in models.items()})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("method", "weights"), [("ols", None), ("wls_struct", "structural"), ("mint_shrink", "shrink")]
)
def test_l2_equals_dense_mint(seed, method, weights):
    net = mesh(seed, 12, 40)
    base, errors = noisy(net, seed)[1], past_errors(net, seed)
    theirs = MinTrace(method).fit_predict(net.S.toarray(), base, errors, 0 * errors)["mean"]
    np.testing.assert_allclose(reconcile(net, base, weights=weights, residuals=errors).values, theirs, atol=1e-6)


@pytest.mark.parametrize("factoriser", [gram.sparse_factor, gram.iterative])
def test_the_factorisations_for_large_problems_agree(factoriser, monkeypatch):
    base = noisy(mesh(1), 1)[1]
    usual = reconcile(mesh(1), base, lower=0).values
    monkeypatch.setattr(gram, "choose", lambda A, _: (lambda *diagonals: factoriser(A, *diagonals), 0))
    np.testing.assert_allclose(reconcile(mesh(1), base, lower=0).values, usual, atol=1e-7)


@pytest.mark.parametrize("loss", ["l2", "l1", "l0", "lp:0.5", "lp:3", "huber:1"])
def test_coherent_input_comes_back_unchanged(loss):
    truth = noisy(net := mesh(2), 2)[0]
    np.testing.assert_allclose(reconcile(net, truth, loss, lower=0).values, truth, atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_net_inflow_equals_paths_that_end_less_those_that_start(seed):
    net = mesh(seed)
    value = dict(zip(net.ids, reconcile(net, noisy(net, seed, 1)[1][:, 0], lower=0).values, strict=True))
    for node in net.nodes:
        edges = sum(value[f"edge:{a}->{b}"] * ((b == node) - (a == node)) for a, b in net.edges)
        paths = sum(value[f"path:{name}"] * ((r[-1] == node) - (r[0] == node)) for name, r in net.paths.items())
        assert edges == pytest.approx(paths, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_projection_never_raises_the_squared_error(seed):
    truth, base = noisy(net := mesh(seed), seed)
    assert ((reconcile(net, base, lower=0).values - truth) ** 2).sum() < ((base - truth) ** 2).sum()


def test_a_shuffled_frame_keeps_its_order_and_its_answer():
    truth, base = noisy(net := mesh(3), 3)
    given = frame(net, one=base, other=truth).sample(frac=1, random_state=0)
    given["unique_id"] = given.unique_id.str.removeprefix("path:")
    values = reconcile(net, given).values
    assert values.index.equals(given.index)
    np.testing.assert_allclose(values.sort_index().one, reconcile(net, base).values.ravel())
    np.testing.assert_allclose(values.other, given.other)


def test_missing_forecasts_drop_out_or_are_inferred_or_are_named():
    np.testing.assert_allclose(reconcile(TREE, [np.nan, 4, 6]).values, [10, 4, 6])
    np.testing.assert_allclose(reconcile(TREE, [13, np.nan, 6]).values, [13, 7, 6])
    with pytest.raises(InputError, match="'a', 'b' has no base forecast"):
        reconcile(TREE, [13, np.nan, np.nan])


@pytest.mark.parametrize("loss", ["l2", "l1", "huber:1", "l0"])
def test_infeasible_bounds_name_the_conflict(loss):
    net = Hierarchy.from_matrix([[1, 1, 0], [0, 1, 1], *np.eye(3)], ["ab", "bc", "a", "b", "c"])
    with pytest.raises(InfeasibleError) as caught:
        reconcile(net, [1, 1, 1, 1, 1], loss, lower={"ab": 10, "c": 0}, upper={"bc": 2, "a": 3})
    assert set(caught.value.series) == {"ab", "bc", "a", "c"}


@pytest.mark.parametrize("weights", ["variance", "shrink"])
def test_awkward_residuals_give_a_sound_answer(weights):
    rng = np.random.default_rng(0)
    never_errs = [rng.normal(size=30), np.zeros(30), rng.normal(size=12)]
    never_errs[0][::4] = np.nan
    values = reconcile(TREE, [13, 4, 6], weights=weights, residuals=never_errs).values
    assert values[1] == pytest.approx(4, abs=1e-5) and 10 < values[0] < 13
    twins = np.tile(rng.normal(size=30), (3, 1)) * [[2], [1], [1]]
    values = reconcile(TREE, [13, 4, 6], weights=weights, residuals=twins).values
    assert values[1] - 4 == pytest.approx(values[2] - 6) and values[0] == pytest.approx(values[1] + values[2])


@pytest.mark.parametrize("lower", [None, 0])
@pytest.mark.parametrize("epsilon", [1.0, 1e-2])
def test_the_relaxation_holds_within_epsilon_and_its_bound_is_true(epsilon, lower):
    base = noisy(net := mesh(5, 15, 80), 5, 1)[1]
    relaxed = reconcile(net, base, lower=lower, epsilon=epsilon)
    distance = np.linalg.norm(relaxed.values - oracle(net, base, Lp(2), lower=-np.inf if lower is None else 0)[0])
    assert relaxed.status == "relaxed"
    assert net.incoherence(relaxed.values) == pytest.approx(relaxed.incoherence) and relaxed.incoherence <= epsilon
    assert distance <= relaxed.distance_bound + 1e-4 <= epsilon * np.sqrt(net.n_aggregates) + 1e-4


def test_a_solve_that_stops_short_says_so(monkeypatch):
    from flowrec.solvers import conic

    def give_up(problem, *_):
        return Answer(np.zeros(len(problem.weights)), Status.NOT_CONVERGED, 1, 0.0)

    monkeypatch.setattr(projection.Projector, "bounded", lambda _, *arguments: give_up(*arguments))
    monkeypatch.setattr(conic, "solve", give_up)
    assert reconcile(mesh(1), noisy(mesh(1), 1)[1], lower=0).status == "not_converged"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"base": [1, 2]}, "a row for each of the 3 series"),
        ({"base": [1, np.inf, 2]}, "infinite for 'a'"),
        ({"loss": "hubber:1"}, "did you mean 'huber'"),
        ({"loss": "l1", "weights": "shrink"}, "l2 loss only"),
        ({"weights": "variance"}, "needs `residuals`"),
        ({"weights": [1, -1, 1]}, "weight of 'a'"),
        ({"lower": 2, "upper": 1}, "cannot be met"),
        ({"fixed": ["c"]}, "no series 'c'"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, cause):
    with pytest.raises(InputError, match=cause):
        reconcile(TREE, **{"base": [13, 4, 6]} | arguments)


def test_it_drops_into_hierarchicalforecast():
    base = noisy(net := mesh(4), 4)[1]
    S = pd.DataFrame(net.S.toarray(), pd.Index(net.ids, name="unique_id"), net.ids[net.n_aggregates :]).reset_index()
    tags = {level: np.array(net.ids)[rows] for level, rows in net.tags.items()}
    methods = [FlowRec(), FlowRec(nonnegative=True), MinTrace("ols")]
    found = HierarchicalReconciliation(methods).reconcile(frame(net, model=base), tags, S)
    plain, bounded, theirs = found.iloc[:, -3:].to_numpy().T
    np.testing.assert_allclose(plain, theirs, atol=1e-5)
    assert plain.min() < 0 <= bounded.min()


def test_options_by_id_inside_hierarchicalforecast_get_a_column_each():
    S = pd.DataFrame(TREE.S.toarray(), pd.Index(TREE.ids, name="unique_id"), TREE.ids[1:]).reset_index()
    methods = [FlowRec(ids=TREE.ids, upper={TREE.ids[0]: most}) for most in (8, 9)]
    base = pd.DataFrame({"unique_id": TREE.ids, "ds": 1, "model": [13.0, 4, 6]})
    found = HierarchicalReconciliation(methods).reconcile(base, {"top": TREE.ids[:1], "rest": TREE.ids[1:]}, S)
    assert found.set_index("unique_id").loc[TREE.ids[0]].iloc[-2:].tolist() == pytest.approx([8, 9])


def test_actuals_beside_a_model_are_left_alone_and_text_times_have_no_order():
    base = pd.DataFrame({"unique_id": TREE.ids * 2, "ds": np.repeat(["9", "10"], 3), "y": 1.0, "model": 2.0})
    assert (reconcile(TREE, base).values.y == 1).all()
    with pytest.raises(InputError, match="`ds` is text"):
        reconcile(TREE, base, upper=np.ones((3, 2)))


def test_the_library_loads_none_of_the_pipeline():
    code = "import sys; from flowrec import reconcile, LiveForecast, Network; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "scipy" in loaded and not {"prefect", "dask", "mlflow", "torch", "flowrec.tasks"} & set(loaded)
