"""Seeded random problems, and an independent statement of them in cvxpy."""

import cvxpy as cp
import networkx as nx
import numpy as np

from flowrec import Asymmetric, Huber, Lp, Network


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
        return cp.square(x) if loss.p == 2 else cp.power(cp.abs(x), loss.p)
    return loss(x)


def oracle(net, base, loss, weights=None, lower=-np.inf, upper=np.inf):
    """The optimum over the bottom series, and its objective. A matrix of weights is a covariance."""
    weights = np.ones(len(net)) if weights is None else weights
    lower, upper = np.broadcast_to(lower, base.shape), np.broadcast_to(upper, base.shape)
    values, total = [], 0.0
    for forecast, low, high in zip(base.T, lower.T, upper.T, strict=True):
        y = net.S @ cp.Variable(net.n_bottom)
        known = np.flatnonzero(~np.isnan(forecast))
        x = y[known] - forecast[known]
        if weights.ndim == 2:
            objective = cp.sum_squares(np.linalg.inv(np.linalg.cholesky(weights[np.ix_(known, known)])) @ x)
        else:
            objective = weights[known] @ cost(loss, x)
        limits = []
        if (rows := np.flatnonzero(np.isfinite(low))).size:
            limits.append(y[rows] >= low[rows])
        if (rows := np.flatnonzero(np.isfinite(high))).size:
            limits.append(y[rows] <= high[rows])
        total += cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL", tol_gap_rel=1e-10, tol_gap_abs=1e-10)
        values.append(y.value)
    return np.column_stack(values), total
