"""Reconciles the paper's 100 simulated networks, with Gaussian noise on the true flows as base forecasts.

The results are printed, and logged to MLflow.
"""

import os
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from hierarchicalforecast.methods import BottomUpSparse, MinTrace, MinTraceSparse

from benchmarks.datasets import PAPER_MLFLOW, RESULTS
from benchmarks.harness import argument_parser, print_heading, print_machine, print_row
from flowrec import Network, random_history, random_network, reconcile
from flowrec.arrays import Floats
from flowrec.structure import unfactored
from flowrec.tasks.reconcile.measure import measure

MIN_NODES = 5
MAX_NODES = 50
MAX_PATHS = 500
HORIZON = 4
NOISE = 10.0  # the standard deviation of every base forecast's error
EXPERIMENT = "simulated"

METHODS: dict[str, Callable[[Network, Floats], Floats]] = {
    "FlowRec ℓ2": lambda network, base: reconcile(network, base, lower=0).values,
    "FlowRec ℓ1": lambda network, base: reconcile(network, base, "l1", lower=0).values,
    "MinT, sparse": lambda network, base: MinTraceSparse("ols", nonnegative=True).fit_predict(network.S, base)["mean"],
    "MinT, dense": lambda network, base: MinTrace("ols", nonnegative=True).fit_predict(network.S.toarray(), base)[
        "mean"
    ],
    "Bottom-up": lambda network, base: BottomUpSparse().fit_predict(network.S, base)["mean"],
}
COST_LABELS = {"ms": "Time, ms", "tracemalloc_mb": "tracemalloc, MB", "peak_mb": "Peak memory, MB"}


def simulated_network(seed: int, max_nodes: int = MAX_NODES, max_paths: int = MAX_PATHS) -> Network:
    """Draws a number of nodes n, asks for between n and n² edges, and draws such a network."""
    rng = np.random.default_rng(seed)
    node_count = int(rng.integers(MIN_NODES, max_nodes + 1))
    edge_count = int(rng.integers(node_count, node_count**2 + 1))
    return random_network(node_count, edge_count, max_paths=max_paths, seed=seed)


def network_figures(network: Network) -> dict[str, float]:
    node_count = len(network.nodes)
    return {
        "density": len(network.edges) / node_count / (node_count - 1),
        "longest": max(map(len, network.paths.values())) - 1,  # in edges
        # The share of the RMSE of independent, equal errors that a projection onto the coherent flows leaves.
        "theory": np.sqrt(network.n_bottom / len(network)),
    }


def error_figures(network: Network, errors: Floats) -> dict[str, float]:
    """Returns the RMSE and MAE of `errors`, (series, steps), over all series and over each level."""
    by_level = {"all": errors} | {level: errors[rows] for level, rows in network.tags.items()}
    rmse = {f"rmse/{level}": np.sqrt((level_errors**2).mean()) for level, level_errors in by_level.items()}
    mae = {f"mae/{level}": np.abs(level_errors).mean() for level, level_errors in by_level.items()}
    return rmse | mae


def traced_peak_mb(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 2**20


def trial(seed: int) -> pd.DataFrame:
    """Runs every method on one network, and returns a row for each with the network's figures, errors and costs."""
    network = simulated_network(seed)
    truth = random_history(network, HORIZON, seed=seed)
    base = truth + np.random.default_rng([seed, 1]).normal(0, NOISE, truth.shape)
    shared = {"seed": seed} | network_figures(network)

    def row(method: str, forecast: Floats) -> dict[str, str | float]:
        return {"method": method} | shared | error_figures(network, forecast - truth)

    rows = [row("Base", base)]
    # Non-negative MinT raises negative base forecasts to zero first; this row shows what that alone gains.
    rows.append(row("FlowRec ℓ2, clipped", reconcile(network, base.clip(0), lower=0).values))
    for name, method in METHODS.items():
        # Each call gets a network that has kept no factor. Tracing slows a call, so it has one of its own.
        forecast, cost = measure(partial(method, unfactored(network), base))
        traced_mb = traced_peak_mb(partial(method, unfactored(network), base))
        costs = {"ms": 1000 * cost.seconds, "peak_mb": cost.peak_mb, "tracemalloc_mb": traced_mb}
        rows.append(row(name, forecast) | costs)
    return pd.DataFrame(rows)


def log_to_mlflow(trials: pd.DataFrame) -> None:
    """Logs a run for each method, with its means, and with every network's figures as steps."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    from mlflow import MlflowClient

    from flowrec.tasks.tracking.log import Log

    RESULTS.mkdir(exist_ok=True)
    client = MlflowClient(PAPER_MLFLOW)
    experiment = client.get_experiment_by_name(EXPERIMENT)
    if experiment:
        experiment_id = experiment.experiment_id
    else:
        experiment_id = client.create_experiment(EXPERIMENT, (RESULTS / "mlartifacts").as_uri())
    log = Log(client, experiment_id)

    for method, rows in trials.groupby("method", sort=False):
        run_id = log.start_run(
            method, {}, {"max_paths": MAX_PATHS, "noise": NOISE}, pd.Timestamp.now("UTC").timestamp()
        )
        figures = rows.drop(columns="method").set_index("seed")
        by_network = [(f"{key}_by_network", value, seed) for (seed, key), value in figures.stack().items()]
        means = [(key, value, 0) for key, value in figures.mean().items()]
        log.log_points(run_id, by_network + means)
        client.set_terminated(run_id)


def print_means(trials: pd.DataFrame) -> None:
    means = trials.groupby("method", sort=False).mean()
    labels = {}
    for metric in ("rmse", "mae"):
        for level in ("all", "node", "edge", "path"):
            labels[f"{metric}/{level}"] = f"{metric.upper()}, {level}"
    print_heading("Means over the networks", "", *means.index)
    for key, label in (labels | COST_LABELS).items():
        cells = ["" if np.isnan(mean) else f"{mean:,.2f}" for mean in means[key]]
        print_row([label, *cells])


def print_thirds(trials: pd.DataFrame) -> None:
    """Prints the errors for the lowest, middle and highest third of the networks, by density and by longest path."""
    print_heading("RMSE / MAE by thirds of the networks", "", *trials.method.unique())
    for key, label, number_format in (("density", "Density", ".2f"), ("longest", "Longest path", "d")):
        for _, third in trials.groupby(pd.qcut(trials[key], 3, duplicates="drop"), observed=True):
            errors = third.groupby("method", sort=False)[["rmse/all", "mae/all"]].mean()
            cells = [f"{rmse:.2f} / {mae:.2f}" for rmse, mae in errors.to_numpy()]
            span = f"{third[key].min():{number_format}} to {third[key].max():{number_format}}"
            print_row([f"{label} {span}", *cells])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--networks", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()

    trial(0)  # loads every method's code
    trials = pd.concat([trial(seed) for seed in range(arguments.networks)], ignore_index=True)
    print_means(trials)
    print_thirds(trials)
    print(f"\nThe mean of √(paths ÷ series) is {trials.theory.mean():.3f}.")
    log_to_mlflow(trials)


if __name__ == "__main__":
    main()
