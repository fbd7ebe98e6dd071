"""Tables for `benchmarks.solvers`: across time, under constraints, and in whole numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace, MinTraceSparse
from hierarchicalforecast.utils import SMatrix
from scipy import sparse

from benchmarks.harness import duration, heading, row, timed
from flowrec import Constraint, random_network, reconcile, reconcile_across_time
from flowrec.arrays import Floats
from flowrec.solvers.threads import cores
from flowrec.structure import Structure, unfactored

KEYS = (28, 7, 1)
Cases = dict[str, tuple[Structure, Floats]]


def fresh(work: Callable[..., Any], net: Structure, *given: Any, **settings: Any) -> tuple[float, Any]:
    """Each call starts from a structure that has kept no factor."""
    seconds, result = timed(lambda one: work(one, *given, **settings), lambda: (unfactored(net),))
    if result.status == "not_converged":
        raise SystemExit(f"{net}: {result.status}")
    return seconds, result


def two_passes(net: Structure, table: Floats, S: Floats) -> Floats:
    """With the peer's own methods on arrays, which spares it its frames."""
    first = MinTraceSparse("ols", num_threads=cores()).fit_predict(net.S, table)["mean"]
    return np.asarray(MinTrace("ols").fit_predict(S, np.ascontiguousarray(first.T))["mean"].T)


def two_passes_on_frames(net: Structure, table: Floats, S: Floats) -> Callable[[], Any]:
    """As its documentation has it: one `HierarchicalReconciliation` across series, and one across time."""
    ids, times = np.array(net.ids), np.array([f"k{int(size)}-{k}" for k, size in enumerate(S.sum(axis=1))])
    frame = pd.DataFrame({"unique_id": ids.repeat(len(S)), "ds": np.tile(np.arange(len(S)), len(ids))})
    frame["model"] = table.ravel()
    matrix, tags = SMatrix(net.S.tocsc(), ids, ids[net.n_aggregates :]), {k: ids[v] for k, v in net.tags.items()}
    temporal = pd.DataFrame(S, columns=times[-S.shape[1] :]).assign(temporal_id=times)
    levels = {f"k{key}": times[S.sum(axis=1) == key] for key in KEYS}

    def run() -> Any:
        first = HierarchicalReconciliation([MinTraceSparse("ols", num_threads=cores())]).reconcile(frame, tags, matrix)
        first = first.assign(model=first.iloc[:, -1], temporal_id=times[first.ds])[[*frame, "temporal_id"]]
        return HierarchicalReconciliation([MinTrace("ols")]).reconcile(first, levels, temporal, temporal=True)

    return run


def across(cases: Cases) -> None:
    columns = "FlowRec", "Peer on arrays", "Ratio", "Largest difference", "Peer on frames", "Ratio", "Non-negative"
    heading("Across time: 28 days, 4 weeks and their sum, ℓ2", "Case", *columns)
    S = np.vstack([np.arange(28) // key == np.arange(28 // key)[:, None] for key in KEYS]) + 0.0
    for name, (net, _) in cases.items():
        rng = np.random.default_rng(0)
        table = net.aggregate(rng.gamma(1.0, 10.0, (net.n_bottom, 28))) @ S.T
        table *= (1 + 0.3 * rng.standard_normal(table.shape) / np.sqrt(S.sum(axis=1))).clip(0)
        base = {key: np.ascontiguousarray(table[:, S.sum(axis=1) == key]) for key in KEYS}
        seconds, result = fresh(reconcile_across_time, net, base)
        theirs, values = timed(partial(two_passes, net, table, S))
        framed, apart = timed(two_passes_on_frames(net, table, S))[0], np.abs(values[:, -28:] - result.values[1]).max()
        peers = (
            duration(theirs),
            f"{theirs / seconds:.1f}×",
            f"{apart:.0e}",
            duration(framed),
            f"{framed / seconds:.0f}×",
        )
        row([name, duration(seconds), *peers, duration(fresh(reconcile_across_time, net, base, lower=0)[0])])


def shared_capacities(net: Structure, base: Floats, count: int) -> tuple[list[Constraint], sparse.csr_matrix, Floats]:
    """Each sums two to five random aggregates, and its limit is within 10% of what they would carry."""
    rng, matrix = np.random.default_rng(0), sparse.lil_matrix((count, len(net)))
    for k in range(count):
        members = rng.choice(net.n_aggregates, rng.integers(2, 6), replace=False)
        matrix[k, members] = rng.choice([1, 1, 2, 0.9], len(members))
    upper = (matrix @ reconcile(net, base, lower=0).values) * rng.uniform(0.9, 1.1, (count, 1))
    terms = (
        dict(zip((net.ids[k] for k in rows), x, strict=True)) for rows, x in zip(matrix.rows, matrix.data, strict=True)
    )
    return [Constraint(one, upper=limit) for one, limit in zip(terms, upper, strict=True)], matrix.tocsr(), upper


def clarabel(net: Structure, base: Floats, matrix: sparse.csr_matrix, upper: Floats, nonnegative: bool) -> float:
    """With the aggregates as variables too, which is its quicker form."""
    y, forecast, limit, m = cp.Variable(len(net)), cp.Parameter(len(net)), cp.Parameter(len(upper)), net.n_aggregates
    rules = [y[:m] == net.A @ y[m:], matrix @ y <= limit, *[y[m:] >= 0] * nonnegative]
    problem, total = cp.Problem(cp.Minimize(cp.sum_squares(y - forecast)), rules), 0.0
    for forecast.value, limit.value in zip(base.T, upper.T, strict=True):
        total += problem.solve("CLARABEL")
    return total


def constraints(cases: Cases) -> None:
    columns = "Binding", "FlowRec", "Over the solve without them", "cvxpy", "Ratio", "cvxpy's excess"
    heading("300 shared capacities, ℓ2", "Case", "Bounds", *columns)
    for name, (net, base) in cases.items():
        given, matrix, upper = shared_capacities(net, base, 300)
        for lower in (0, None):
            seconds, result = fresh(reconcile, net, base, lower=lower, constraints=given)
            plain, peer = fresh(reconcile, net, base, lower=lower)[0], ["not run", "", ""]
            if name == "metro":
                theirs, total = timed(partial(clarabel, net, base, matrix, upper, lower == 0))
                peer = [duration(theirs), f"{theirs / seconds:.0f}×", f"{total / result.objective - 1:.0e}"]
            binding = len(result.shadow_prices) // base.shape[1]
            row(
                [
                    name,
                    "non-negative" if lower == 0 else "none",
                    binding,
                    duration(seconds),
                    f"{seconds / plain:.1f}×",
                    *peer,
                ]
            )


def integer(cases: Cases) -> None:
    columns = "Continuous", "Whole", "Gap", "Furthest aggregate", "Each path alone"
    heading("Whole numbers, non-negative ℓ2, on sparse flows", "Case", *columns)
    for name, (net, base) in cases.items():
        (plain, smooth), (seconds, whole) = (
            fresh(reconcile, net, base / 30, lower=0, integer=k) for k in (False, True)
        )
        alone = net.aggregate(smooth.values[net.n_aggregates :].round())
        far = (f"{np.abs(one - smooth.values)[: net.n_aggregates].max():,.1f}" for one in (whole.values, alone))
        row([name, duration(plain), duration(seconds), f"{whole.gap / smooth.objective:.1%}", *far])
    heading(
        "Against HiGHS: ℓ1 distance from coherent sparse flows, 20 networks",
        "Paths",
        "Mean excess",
        "Worst",
        "Each path alone",
    )
    for nodes, edges in ((6, 9), (9, 16)):
        excess, sizes = [], []
        for seed in range(20):
            net = random_network(nodes, edges, seed=seed)
            smooth, flows = (
                net.aggregate(np.random.default_rng(seed).gamma(1, 1, net.n_bottom)),
                cp.Variable(net.n_bottom, integer=True),
            )
            best = cp.Problem(cp.Minimize(cp.norm1(net.S @ flows - smooth)), [flows >= 0]).solve("HIGHS")
            ours, alone = (
                reconcile(net, smooth, "l1", lower=0, integer=True).values,
                net.S @ smooth[net.n_aggregates :].round(),
            )
            excess.append([np.abs(one - smooth).sum() / best - 1 for one in (ours, alone)])
            sizes.append(net.n_bottom)
        means = np.mean(excess, axis=0)
        row([f"{min(sizes)} to {max(sizes)}", f"{means[0]:.1%}", f"{np.max(excess, axis=0)[0]:.1%}", f"{means[1]:.0%}"])
