"""Reconciling across series and time, against cvxpy on the whole Kronecker product and against hierarchicalforecast."""

import numpy as np
import pandas as pd
import pytest
from hierarchicalforecast.methods import MinTrace
from scipy import linalg, sparse

from flowrec import Constraint, Hierarchy, InfeasibleError, InputError, Lp, reconcile, reconcile_across_time
from flowrec.solvers import conic
from flowrec.solvers import temporal_solver as across
from flowrec.solvers.temporal_equations import TemporalEquations
from tests.flowrec.test_convex_losses import LOSSES
from tests.grids import grid
from tests.networks import dense_shrink, mesh, noisy, oracle, past_errors

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KEYS = (6, 3, 2, 1)


def calendar(horizon, keys=KEYS):
    return np.vstack([np.arange(horizon) // key == np.arange(horizon // key)[:, None] for key in keys]) + 0.0


class Case:
    """Forecasts by frequency, and the same problem as one flat hierarchy for the oracle."""

    def __init__(self, seed, horizon=13):
        self.net, self.rng, self.S = mesh(seed, 5, 6), np.random.default_rng(seed), calendar(horizon)
        self.truth = noisy(self.net, seed, horizon)[0] @ self.S.T
        self.steps, self.table = self.S.sum(axis=1), self.truth + self.rng.normal(0, 4, self.truth.shape)
        whole = sparse.kron(self.net.S, self.S, "csr")
        names = [f"{name}@{time}" for name in self.net.ids for time in range(len(self.S))]
        own = [f"{name}@{time}" for name in self.net.ids[-6:] for time in np.flatnonzero(self.steps == 1)]
        self.flat = Hierarchy.from_matrix(whole, names, columns=own)
        self.order = pd.Index(names).get_indexer(self.flat.ids)

    def keyed(self, table):
        return {key: table[:, self.steps == key] for key in KEYS}

    def best(self, loss, weights=1.0, lower=-np.inf, upper=np.inf, **more):
        def flat(table):
            return np.broadcast_to(table, self.table.shape).ravel()[self.order, None]

        square = np.shape(weights) == (self.table.size,) * 2
        weights = weights[np.ix_(self.order, self.order)] if square else flat(weights)[:, 0]
        values, total = oracle(self.flat, flat(self.table), loss, weights, flat(lower), flat(upper), **more)
        return values[np.argsort(self.order)].reshape(self.table.shape), total

    def solve(self, *arguments, **options):
        result = reconcile_across_time(self.net, self.keyed(self.table), *arguments, **options)
        values = np.hstack([result.values[key] for key in KEYS])
        np.testing.assert_allclose(values, self.net.aggregate(result.values[1][-6:]) @ self.S.T, atol=1e-6)
        return result, values


@pytest.fixture(params=["formed", "operator"])
def way(request, monkeypatch):
    monkeypatch.setattr(across, "MAX_FORMED_ROWS", 10**6 if request.param == "formed" else 0)
    monkeypatch.setattr(conic, "solve", lambda *_: pytest.fail("the fast path gave up"))


@grid(loss=[LOSSES[k] for k in (0, 1, 3, 4, 7, 8)], bounds=["none", "nonnegative", "capacities", "missing"])
def test_every_loss_and_bound_reaches_cvxpys_optimum(loss, bounds, way):
    case = Case(LOSSES.index(loss) + len(bounds), 7)
    lower, upper = np.full(case.table.shape, -np.inf if bounds == "none" else 0.0), np.full(case.table.shape, np.inf)
    if bounds in ("capacities", "missing"):
        upper = np.where(case.rng.random(upper.shape) < 0.3, 1.02 * case.truth, np.inf)
    if bounds == "missing":
        case.table[:-6][case.rng.random(case.table[:-6].shape) < 0.2] = case.table[-1, -3] = np.nan
        case.table[:, case.steps == 3] = np.nan
    result, values = case.solve(loss, lower=case.keyed(lower), upper=case.keyed(upper))
    assert result.status == "solved" and result.objective == pytest.approx(
        case.best(loss, 1, lower, upper)[1], rel=2e-5
    )
    assert (values >= lower).all() and (values <= upper).all()


@pytest.mark.parametrize("bounds", ["none", "steps", "periods"])
@pytest.mark.parametrize("weights", ["structural", "variance", "shrink", "own"])
def test_every_weighting(weights, bounds, way):
    case, given = Case(2), weights
    errors = {key: past_errors(case.net, key) * key for key in KEYS}
    variances = np.column_stack([errors[key].var(axis=1, ddof=1) for key in case.steps])
    explicit = 1 / variances if weights != "structural" else 1 / np.outer(case.net.S.toarray().sum(axis=1), case.steps)
    if weights == "own":
        given = {key: 1 / errors[key].var(axis=1, ddof=1) for key in KEYS}
    if weights == "shrink":
        explicit = np.kron(dense_shrink(errors[1]), np.diag(1 / np.median(variances[:, -1:] / variances, axis=0)))
    lower, upper = (
        np.where(case.steps == 1, -np.inf if bounds == "none" else 1.0, -np.inf),
        np.full(case.table.shape, np.inf),
    )
    if bounds == "periods":
        upper[0, 0] = 0.8 * case.truth[0, 0]
    result, values = case.solve("l2", given, errors, lower[-1], case.keyed(upper))
    best, total = case.best(Lp(2), explicit, lower, upper)
    np.testing.assert_allclose(values, best, atol=2e-4)
    assert result.objective == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("weights, method", [(None, "ols"), ("structural", "wls_struct")])
def test_it_equals_hierarchicalforecasts_two_passes_and_forms_no_product(weights, method, monkeypatch):
    monkeypatch.setattr(TemporalEquations, "__init__", lambda *_: pytest.fail("the weights separate"))
    case = Case(5, 12)
    first = MinTrace(method).fit_predict(case.net.S.toarray(), case.table)["mean"]
    theirs = MinTrace(method).fit_predict(case.S, first.T.copy())["mean"].T
    np.testing.assert_allclose(case.solve(weights=weights)[1], theirs, atol=1e-8)


def test_bounds_form_no_product_either(monkeypatch):
    monkeypatch.setattr(across, "MAX_FORMED_ROWS", 0)
    monkeypatch.setattr(TemporalEquations, "A", property(lambda _: pytest.fail("it was formed")))
    assert (Case(5).solve(lower=3)[0].values[1] == 3).any()


def test_constraints_fixed_series_and_the_price_of_a_periods_capacity(way):
    case = Case(1, 6)
    ids, cap = case.net.ids, 0.7 * case.truth[1, 0]
    terms, most = {ids[5]: 1, ids[6]: 2}, 0.8 * (case.truth[5] + 2 * case.truth[6])[-6:]
    spelt = [Constraint({f"{name}@{6 + k}": x for name, x in terms.items()}, upper=most[k]) for k in range(6)]
    lower, upper = np.full(case.table.shape, -np.inf), np.full(case.table.shape, np.inf)
    lower[0, 1:3] = upper[0, 1:3] = case.table[0, 1:3]
    upper[1, 0] = cap

    def solve(cap):
        return case.solve(upper={6: {ids[1]: cap}}, fixed={3: [ids[0]]}, constraints=[Constraint(terms, upper=most)])

    result, values = solve(cap)
    np.testing.assert_allclose(values, case.best(Lp(2), 1, lower, upper, constraints=spelt)[0], atol=1e-4)
    (price,) = result.shadow_prices.query("kind == 'series'").itertuples()
    assert (price.name, price.steps, price.ds, price.limit) == (ids[1], 6, 0, cap)
    assert price.price == pytest.approx((solve(cap - 0.01)[0].objective - solve(cap + 0.01)[0].objective) / 0.02, 0.01)


def test_a_single_series_and_frequencies_that_are_missing():
    months, years = np.arange(24.0), np.array([90.0, 200.0])
    S = calendar(24, (12, 1))
    best = linalg.lstsq(S, np.append(years, months))[0]
    values = reconcile_across_time(None, {1: pd.Series(months, index=range(5, 29)), 3: None, 12: years}).values
    np.testing.assert_allclose(values[1], best)
    np.testing.assert_allclose(values[3], best.reshape(8, 3).sum(axis=1))
    assert values[1].index[0] == 5 and values[12].shape == (2,)
    assert reconcile_across_time(None, {3: [1, 2, 3, 4], 12: [15]}).values[3] == pytest.approx([2, 3, 4, 5])
    values = reconcile_across_time(None, {1: [-5, 6, np.nan], 3: [9]}, "l1", lower=0, upper={1: [9, 7, 9]}).values
    assert values[1] == pytest.approx([0, 6, 3])


def test_long_frames_come_back_as_they_were_given():
    case = Case(3, 6)

    def frame(key, table):
        times = pd.date_range("2024-01-01", periods=table.shape[1], freq=f"{key}MS")
        own = pd.DataFrame(table, pd.Index(case.net.ids, name="unique_id"), pd.Index(times, name="ds"))
        return own.stack().rename("ets").reset_index().assign(theta=lambda one: 2 * one.ets)

    result = reconcile_across_time(
        case.net, {key: frame(key, one)[::-1] for key, one in case.keyed(case.table).items()}
    )
    for key, expected in case.keyed(case.solve()[1]).items():
        pd.testing.assert_frame_equal(result.values[key], frame(key, expected)[::-1])


@pytest.mark.parametrize(
    "base, options, cause",
    [
        ([1, 2], {}, "must map the steps"),
        ({0: [1]}, {}, "must map the steps"),
        ({}, {}, "no forecasts for frequency 1"),
        ({2: [1, 2, 3], 3: [1, 2]}, {}, "no forecasts for frequency 1"),
        ({1: [1, 2, 3, 4], 2: [3]}, {}, "1 periods at frequency 2, but the 4 at frequency 1 make up 2"),
        ({1: [1, 2], 2: [np.inf]}, {}, "at frequency 2.*infinite"),
        ({1: [np.nan, np.nan], 2: [3]}, {}, "period 1 of frequency 1, 'series' has no base forecast"),
        ({1: [1, 2], 2: [3]}, {"weights": "variance", "residuals": {1: [1, 2, 4]}}, "frequency 2.*needs `residuals`"),
        ({1: [1, 2], 2: [3]}, {"upper": {7: 1}}, "`base` has no '7'"),
    ],
)
def test_bad_input_is_named(base, options, cause):
    with pytest.raises(InputError, match=cause):
        reconcile_across_time(None, base, **options)


def test_a_conflict_names_the_period(way):
    case = Case(1)
    with pytest.raises(InfeasibleError, match="period 2 of frequency 6.*node:n0"):
        case.solve(lower=1, upper={6: {"node:n0": [999, 5]}})


def test_dates_are_heeded():
    days = pd.date_range("2024-01-01", periods=4)
    fine, tree = pd.DataFrame({"unique_id": "a", "ds": days, "M": 9.0}), Hierarchy.from_matrix([[1], [1]], ["all", "a"])
    with pytest.raises(InputError, match="must start at the same moment"):
        reconcile_across_time(tree, {1: fine, 2: fine[::2].assign(ds=days[::2] + pd.Timedelta(days=400))})
    limit = Constraint({"a": 1}, upper=pd.Series([1, 2, 3, 4], days)[::-1])
    assert reconcile(tree, fine, constraints=[limit]).values.query("unique_id == 'a'").M.tolist() == pytest.approx(
        [1, 2, 3, 4]
    )


@pytest.mark.parametrize("keyed", [False, True])
def test_fixed_series_may_come_from_an_iterator(keyed):
    structure = Hierarchy.from_matrix([[1, 1], [1, 0], [0, 1]], ["total", "a", "b"])
    base = {1: [[10, 11], [4, 3], [5, 4]], 2: [[25], [8], [9]]}
    fixed = {1: iter(["total"])} if keyed else iter(["total"])
    values = reconcile_across_time(structure, base, fixed=fixed).values
    assert values[1][0] == pytest.approx([10, 11])
