"""Seeded random problems, and an independent statement of them in cvxpy."""

import cvxpy as cp
import networkx as nx
import numpy as np

from flowrec import Asymmetric, Constraint, Huber, Lp, Network


def mesh(seed, nodes=7, paths=14):
    """Random walks without a repeated node on a two-way graph with many detours."""
    rng = np.random.default_rng(seed)
    graph = nx.connected_watts_strogatz_graph(nodes, 4, 0.3, seed=seed)
    routes = set()
    while len(routes) < paths:
        route = [int(rng.integers(nodes))]
        for _ in range(rng.integers(1, 5)):
            if options := sorted(set(graph[route[-1]]) - set(route)):
                route.append(int(rng.choice(options)))
        routes.add(tuple(f"n{node}" for node in route))
    return Network.from_paths({f"p{j}": route for j, route in enumerate(sorted(routes))})


def noisy(net, seed, horizon=2):
    """True flows, and forecasts of them that are wrong enough for bounds to bind."""
    rng = np.random.default_rng(seed)
    truth = net.aggregate(rng.gamma(1.0, 4.0, (net.n_bottom, horizon)))
    return truth, truth + rng.normal(0, 4, truth.shape)


def past_errors(net, seed, periods=25):
    rng = np.random.default_rng(seed)
    own = rng.normal(size=(len(net), periods)) * rng.uniform(0.3, 3, (len(net), 1))
    return own + net.aggregate(rng.normal(size=(net.n_bottom, periods)))


def dense_shrink(residuals):
    """Schäfer and Strimmer's estimator, straight from its definition."""
    periods = residuals.shape[1]
    z = (residuals - residuals.mean(axis=1, keepdims=True)) / residuals.std(axis=1, keepdims=True)
    products = z[:, None, :] * z[None, :, :]
    off = ~np.eye(len(z), dtype=bool)
    intensity = (products.var(axis=2, ddof=1) / periods)[off].sum() / (products.mean(axis=2) ** 2)[off].sum()
    covariance = np.cov(residuals)
    return np.where(off, (1 - min(intensity, 1)) * covariance, covariance)


def cost(loss, x):
    if isinstance(loss, Huber):
        return cp.huber(x, loss.delta) / 2
    if isinstance(loss, Asymmetric):
        return loss.under * cp.neg(x) + loss.over * cp.pos(x)
    if isinstance(loss, Lp):
        return {1: cp.abs, 2: cp.square}.get(loss.p, lambda x: cp.power(cp.abs(x), loss.p))(x)
    return loss(x)


def random_constraints(net, truth, seed, count=6):
    """Capacities, floors, ranges and equations of mixed signs, which the true flows meet with little to spare."""
    rng, found = np.random.default_rng(seed), []
    for k in range(count):
        rows = rng.choice(len(net), rng.integers(1, 5), replace=False)
        factors = rng.choice([1, 1, 2, 0.9, -1], len(rows)) * 10.0 ** rng.integers(-2, 3)
        sums = factors @ truth[rows]
        room = 0.02 * np.abs(sums)
        limits = [(None, sums + room), (sums - room, None), (sums - room, sums + room), (sums, sums)][
            3 if k % 9 == 3 else k % 3
        ]
        found.append(Constraint(dict(zip(np.array(net.ids)[rows], factors, strict=True)), *limits))
    return found


def rows_of(net, constraints, horizon):
    """The constraints as a dense matrix, and their limits by step."""
    matrix = np.zeros((len(constraints), len(net)))
    for row, one in zip(matrix, constraints, strict=True):
        row[net.rows(one.terms)] = list(one.terms.values())
    sides = (
        [np.broadcast_to(none if getattr(one, side) is None else getattr(one, side), horizon) for one in constraints]
        for side, none in (("lower", -np.inf), ("upper", np.inf))
    )
    return matrix, *(np.reshape(side, (-1, horizon)) for side in sides)


def oracle(net, base, loss, weights=None, lower=-np.inf, upper=np.inf, constraints=(), integer=False):
    """The optimum over the bottom series, and its objective. A matrix of weights is a covariance."""
    weights = np.ones(len(net)) if weights is None else weights
    matrix, least, most = rows_of(net, constraints, base.shape[1])
    lower, upper = (
        np.vstack([np.broadcast_to(lower, base.shape), least]),
        np.vstack([np.broadcast_to(upper, base.shape), most]),
    )
    values, total = [], 0.0
    for forecast, low, high in zip(base.T, lower.T, upper.T, strict=True):
        y = net.S @ cp.Variable(net.n_bottom, integer=integer)
        known = np.flatnonzero(~np.isnan(forecast))
        x = y[known] - forecast[known]
        if weights.ndim == 2:
            objective = cp.sum_squares(np.linalg.inv(np.linalg.cholesky(weights[np.ix_(known, known)])) @ x)
        else:
            objective = weights[known] @ cost(loss, x)
        limits, sums = [], cp.hstack([y, matrix @ y]) if len(matrix) else y
        if (rows := np.flatnonzero(np.isfinite(low))).size:
            limits.append(sums[rows] >= low[rows])
        if (rows := np.flatnonzero(np.isfinite(high))).size:
            limits.append(sums[rows] <= high[rows])
        options = {"solver": "HIGHS"} if integer else {"solver": "CLARABEL", "tol_gap_rel": 1e-10, "tol_gap_abs": 1e-10}
        total += cp.Problem(cp.Minimize(objective), limits).solve(**options)
        values.append(y.value)
    return np.column_stack(values), total
