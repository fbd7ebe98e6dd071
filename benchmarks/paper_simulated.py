"""The paper's 100 simulated networks, with Gaussian noise on the true flows as base forecasts. Logs to MLflow."""

import os
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from hierarchicalforecast.methods import BottomUpSparse, MinTrace, MinTraceSparse

from benchmarks.datasets import PAPER_MLFLOW, RESULTS
from benchmarks.harness import heading, machine, options, row
from benchmarks.solvers import afresh
from flowrec import Network, random_history, random_network, reconcile
from flowrec.arrays import Floats
from flowrec.tasks.reconcile.measure import measure

MAX_PATHS, HORIZON, NOISE = 500, 4, 10.0
LEVELS = ("node", "edge", "path")
METHODS: dict[str, Callable[[Network, Floats], Floats]] = {
    "FlowRec ℓ2": lambda net, base: reconcile(net, base, lower=0).values,
    "FlowRec ℓ1": lambda net, base: reconcile(net, base, "l1", lower=0).values,
    "MinT, sparse": lambda net, base: MinTraceSparse("ols", nonnegative=True).fit_predict(net.S, base)["mean"],
    "MinT, dense": lambda net, base: MinTrace("ols", nonnegative=True).fit_predict(net.S.toarray(), base)["mean"],
    "Bottom-up": lambda net, base: BottomUpSparse().fit_predict(net.S, base)["mean"],
}


def network(seed: int, most_nodes: int = 50, max_paths: int = MAX_PATHS) -> Network:
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(5, most_nodes + 1))
    return random_network(nodes, int(rng.integers(nodes, nodes**2 + 1)), max_paths=max_paths, seed=seed)


def trial(seed: int) -> list[dict[str, Any]]:
    net = network(seed)
    truth = random_history(net, HORIZON, seed=seed)
    base = truth + np.random.default_rng([seed, 1]).normal(0, NOISE, truth.shape)
    shape = {"seed": seed, "density": len(net.edges) / len(net.nodes) / (len(net.nodes) - 1)}
    shape |= {"longest": max(map(len, net.paths.values())) - 1, "theory": np.sqrt(net.n_bottom / len(net))}

    def errors(values: Floats) -> dict[str, float]:
        parts = {"all": values - truth} | {level: (values - truth)[rows] for level, rows in net.tags.items()}
        found = {f"rmse/{level}": np.sqrt((part**2).mean()) for level, part in parts.items()}
        return found | {f"mae/{level}": np.abs(part).mean() for level, part in parts.items()}

    rows = [{"method": "Base", **shape, **errors(base)}]
    # Non-negative MinT raises negative base forecasts to zero first; this row shows what that alone gains.
    rows.append({"method": "FlowRec ℓ2, clipped", **shape, **errors(reconcile(net, base.clip(0), lower=0).values)})
    for name, method in METHODS.items():
        measured, traced = (partial(method, *afresh(net), base) for _ in range(2))
        values, cost = measure(measured)
        tracemalloc.start()  # it slows the call, so it gets one of its own
        traced()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        costs = {"ms": 1000 * cost.seconds, "peak_mb": cost.peak_mb, "tracemalloc_mb": most / 2**20}
        rows.append({"method": name, **shape, **errors(values), **costs})
    return rows


def log(results: pd.DataFrame) -> None:
    """A run for each method, with its means, and every network's figures as steps."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    from mlflow import MlflowClient

    from flowrec.tasks.tracking.track import Log

    RESULTS.mkdir(exist_ok=True)
    client, name = MlflowClient(PAPER_MLFLOW), "simulated"
    found = client.get_experiment_by_name(name)
    writer = Log(
        client, found.experiment_id if found else client.create_experiment(name, (RESULTS / "mlartifacts").as_uri())
    )
    for method, table in results.groupby("method", sort=False):
        run = writer.start(method, {}, {"max_paths": MAX_PATHS, "noise": NOISE}, pd.Timestamp.now("UTC").timestamp())
        table = table.drop(columns="method").set_index("seed")
        points = [(f"{key}_by_network", value, seed) for (seed, key), value in table.stack().items()]
        writer.points(run, [*points, *((key, value, 0) for key, value in table.mean().items())])
        client.set_terminated(run)


def report(results: pd.DataFrame) -> None:
    means = results.groupby("method", sort=False).mean()
    keys = {
        f"{metric}/{level}": f"{metric.upper()}, {level}" for metric in ("rmse", "mae") for level in ("all", *LEVELS)
    }
    keys |= {"ms": "Time, ms", "tracemalloc_mb": "tracemalloc, MB", "peak_mb": "Peak memory, MB"}
    heading("Means over the networks", "", *means.index)
    for key, label in keys.items():
        row([label, *("" if np.isnan(value) else f"{value:,.2f}" for value in means[key])])
    heading("RMSE / MAE by thirds of the networks", "", *means.index)
    for key, label, form in (("density", "Density", ".2f"), ("longest", "Longest path", "d")):
        for _, part in results.groupby(pd.qcut(results[key], 3, duplicates="drop"), observed=True):
            table = part.groupby("method", sort=False)[["rmse/all", "mae/all"]].mean().to_numpy()
            span = f"{part[key].min():{form}} to {part[key].max():{form}}"
            row([f"{label} {span}", *(f"{rmse:.2f} / {mae:.2f}" for rmse, mae in table)])
    print(f"\nThe mean of √(paths ÷ series) is {results.theory.mean():.3f}.")


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--networks", type=int, default=100)
    count = parser.parse_args().networks
    warnings.simplefilter("ignore")
    print(machine())
    trial(0)  # loads every method's code
    table = pd.DataFrame([found for seed in range(count) for found in trial(seed)])
    report(table)
    log(table)
