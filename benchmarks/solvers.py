"""FlowRec's solvers beside hierarchicalforecast and cvxpy. Prints Markdown tables."""

import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import psutil
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace, MinTraceSparse
from hierarchicalforecast.utils import SMatrix

from benchmarks import beyond, cases
from benchmarks.harness import duration, heading, machine, options, row, timed
from flowrec import Huber, Network, reconcile
from flowrec.arrays import Floats
from flowrec.solvers.threads import cores
from flowrec.structure import Structure, unfactored
from flowrec.tasks.reconcile.measure import measure
from flowrec.weights import named

HORIZONS = {"metro": 12, "44k": 12, "m5": 28, "1m": 12}
SHAPES = ("deep", "hubs", "shops")


@cache
def case(name: str, data: Path) -> tuple[Structure, Floats]:
    net = cases.structure(name, data)
    return net, cases.base_forecasts(net, HORIZONS.get(name, 12))


def afresh(net: Structure) -> tuple[Structure]:
    """A copy that has kept no ordering or factor, so that each timing includes them."""
    return (unfactored(net),)


def ours(net: Structure, base: Any, **settings: Any) -> tuple[float, Any, str]:
    work = partial(reconcile, base=base, **settings)
    result, cost = measure(partial(work, *afresh(net)))
    seconds = cost.seconds if cost.seconds > 10 else timed(work, partial(afresh, net), budget=6)[0]
    if result.status not in ("solved", "relaxed"):
        raise SystemExit(f"{net}: {result.status}")
    return seconds, result, f"{cost.peak_mb:,.0f} MB"


def kkt(net: Structure, pull: Floats, values: Floats, nonnegative: bool = False) -> str:
    """The gradient over the bottom series, Sᵀ W⁻¹ (y − ŷ), where it should vanish; relative to its terms."""
    gradient = net.S.T @ pull
    if nonnegative:
        gradient = np.where(values[net.n_aggregates :] > 0, gradient, np.minimum(gradient, 0))
    return f"{np.abs(gradient).max() / (net.S.T @ np.abs(pull)).max():.0e}"


def versus(seconds: float, values: Floats, peer: Any) -> list[str]:
    if peer is None:
        return ["not run", "", ""]
    theirs, answer = timed(peer)
    return [duration(theirs), f"{theirs / seconds:.1f}×", f"{np.abs(answer['mean'] - values).max():.1e}"]


COLUMNS = ("Case", "FlowRec", "Memory", "Optimality", "Peer", "Ratio", "Peer's largest error")


def l2(names: list[str], data: Path) -> None:
    heading("ℓ2", *COLUMNS)
    for name in names:
        net, base = case(name, data)
        seconds, result, memory = ours(net, base)
        peer = partial(MinTraceSparse("ols", num_threads=cores()).fit_predict, net.S, base)
        check = kkt(net, result.values - base, result.values)
        row([name, duration(seconds), memory, check, *versus(seconds, result.values, peer)])


def nonnegative(names: list[str], data: Path) -> None:
    heading("Non-negative ℓ2", *COLUMNS, "At zero")
    for name in names:
        net, base = case(name, data)
        seconds, result, memory = ours(net, base, lower=0)
        method = MinTraceSparse("ols", nonnegative=True, qp=True, num_threads=cores())
        peer = None if name == "1m" else partial(method.fit_predict, net.S, base)
        check, held = kkt(net, result.values - base, result.values, True), f"{(result.values == 0).mean():.0%}"
        row([name, duration(seconds), memory, check, *versus(seconds, result.values, peer), held])


def bounded(names: list[str], data: Path) -> None:
    heading("Non-negative against unbounded ℓ2", "Case", "Unbounded", "Non-negative", "Ratio", "Optimality", "At zero")
    for name in (*SHAPES, "1m"):
        net, base = case(name, data)
        plain, (seconds, result, _) = ours(net, base)[0], ours(net, base, lower=0)
        check, held = kkt(net, result.values - base, result.values, True), f"{(result.values == 0).mean():.0%}"
        row([name, duration(plain), duration(seconds), f"{seconds / plain:.0f}×", check, held])


def shrink(names: list[str], data: Path) -> None:
    heading("MinT-shrink, 100 residuals", *COLUMNS)
    for name in names:
        net, base = case(name, data)
        errors = cases.residuals(net)
        seconds, result, memory = ours(net, base, weights="shrink", residuals=errors)
        weighting = named("shrink", net.A, errors)
        U, w = weighting.factors, weighting.weights[:, None]
        pull = w * (result.values - base)
        pull -= w * (U @ np.linalg.solve(np.eye(U.shape[1]) + U.T @ (w * U), U.T @ pull))
        peer = None
        if 40 * len(net) ** 2 < psutil.virtual_memory().available:
            method = MinTrace("mint_shrink", num_threads=cores())
            peer = partial(method.fit_predict, net.S.toarray(), base, errors, 0 * errors)
        row([name, duration(seconds), memory, kkt(net, pull, result.values), *versus(seconds, result.values, peer)])


def robust(names: list[str], data: Path) -> None:
    net, base = case(names[0], data)
    heading(f"ℓ1 and Huber on {names[0]}", "Loss", "FlowRec", "Relative gap", "cvxpy", "Ratio", "cvxpy's excess")

    def peer(cost: Any) -> Floats:
        bottom, forecast = cp.Variable(net.n_bottom), cp.Parameter(len(net))
        problem = cp.Problem(cp.Minimize(cp.sum(cost(net.S @ bottom - forecast))))
        columns = []
        for forecast.value in base.T:
            problem.solve("CLARABEL")
            columns.append(net.S @ bottom.value)
        return np.column_stack(columns)

    for loss, cost in [("l1", cp.abs), *((Huber(d), lambda x, d=d: cp.huber(x, d) / 2) for d in (1, 10, 100))]:
        seconds, result, _ = ours(net, base, loss=loss)
        theirs, values = timed(partial(peer, cost))
        excess = cost(values - base).value.sum() / result.objective - 1
        gap = f"{result.gap / result.objective:.0e}"
        row([loss, duration(seconds), gap, duration(theirs), f"{theirs / seconds:.1f}×", f"{excess:.0e}"])


def frames(names: list[str], data: Path) -> None:
    heading("A long frame in and out, ℓ2", "Case", "FlowRec", "`HierarchicalReconciliation`", "Ratio")
    for name in [name for name in names if name != "1m"]:
        net, base = case(name, data)
        days = pd.date_range("2025-01-01", periods=base.shape[1])
        frame = pd.DataFrame({"unique_id": np.repeat(net.ids, len(days)), "ds": np.tile(days, len(net))})
        frame["model"], ids = base.ravel(), np.array(net.ids)
        seconds = ours(net, frame)[0]
        matrix = SMatrix(net.S.tocsc(), ids, ids[net.n_aggregates :])
        tags = {level: ids[rows] for level, rows in net.tags.items()}
        peer = HierarchicalReconciliation([MinTraceSparse("ols", num_threads=cores())])
        theirs = timed(partial(peer.reconcile, frame, tags, matrix))[0]
        row([name, duration(seconds), duration(theirs), f"{theirs / seconds:.1f}×"])


def growth(names: list[str], data: Path) -> None:
    heading("Ten times the paths on the same layers", "Paths", "Building the `Network`", "ℓ2", "Memory")
    for name in ("100k", "1m"):
        built = timed(partial(Network.from_paths, cases.layered_paths(name)))[0]
        seconds, _, memory = ours(*case(name, data))
        row([name, duration(built), duration(seconds), memory])


def relaxed(names: list[str], data: Path) -> None:
    heading("The ε-relaxation", "Case", "ε ÷ base incoherence", "Steps", "Time ÷ exact", "Memory", "Distance", "Bound")
    for name in [*names[:1], "100k", *names[-1:]]:
        net, base = case(name, data)
        exact_seconds, exact, _ = ours(net, base)
        for share in (1e-1, 1e-2, 1e-4):
            seconds, result, memory = ours(net, base, epsilon=share * net.incoherence(base))
            distances = (f"{d:.2g}" for d in (np.linalg.norm(result.values - exact.values), result.distance_bound))
            row([name, share, result.iterations, f"{seconds / exact_seconds:.2f}", memory, *distances])


def further(table: Any, names: list[str], data: Path) -> None:
    table({name: case(name, data) for name in names if name != "1m"})


TABLES: dict[str, Any] = {
    one.__name__: one for one in (l2, nonnegative, bounded, shrink, robust, frames, growth, relaxed)
}
TABLES |= {one.__name__: partial(further, one) for one in (beyond.across, beyond.constraints, beyond.integer)}

if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--cases", nargs="+", choices=HORIZONS, help="default: all that the data allows")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    chosen = arguments.cases or [name for name in HORIZONS if arguments.data or name in cases.LAYERED]
    reconcile(*case("44k", arguments.data))  # compiles or loads the kernels
    for table in arguments.tables:
        TABLES[table](chosen, arguments.data)
