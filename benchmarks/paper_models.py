"""Runs the paper's seven base models as a command, on simulated histories and (with --data) five hierarchies."""

import subprocess
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import yaml
from scipy.stats import gmean

from benchmarks import datasets
from benchmarks.harness import FLOWREC_COMMAND, argument_parser, print_heading, print_machine, print_row
from benchmarks.paper_simulated import simulated_network
from flowrec import random_history
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.export.frame import find_version
from flowrec.tasks.store.files import Store

FOLDER = datasets.RESULTS / "paper"
PAPER_CONFIG = yaml.safe_load((datasets.CONFIGS / "paper.yaml").read_text())
SHARED_SETTINGS = {key: PAPER_CONFIG[key] for key in ("models", "combinations", "reconcilers", "backtest")}
SHARED_SETTINGS["services"] = {"mlflow": datasets.PAPER_MLFLOW}

# The simulated histories.
SEEDS = (0, 1, 2)
PERIODS = 120
MAX_NODES = 12
MAX_PATHS = 40


class PairScore(NamedTuple):
    """How a model and a reconciler did in one set's backtest. The reconciler `base` has no costs."""

    dataset: str
    model: str
    reconciler: str
    rmse: float
    seconds: float | None
    peak_mb: float | None


def write_simulated(seed: int) -> Path:
    """Writes a project with a random network and history, and returns the path of its config."""
    folder = FOLDER / f"simulated-{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    network = simulated_network(seed, MAX_NODES, MAX_PATHS)
    routes = [">".join(nodes) for nodes in network.paths.values()]
    pd.DataFrame({"path_id": list(network.paths), "nodes": routes}).to_csv(folder / "paths.csv")
    history = pd.DataFrame(random_history(network, PERIODS, seed=seed).T, columns=network.ids)
    history.to_csv(folder / "history.csv", index_label="ds")

    settings = {
        "name": folder.name,
        "network": {"paths": "paths.csv"},
        "history": {"file": "history.csv"},
        "freq": 1,
        "season": 7,
        "horizon": 7,
    }
    config_path = folder / "flowrec.yaml"
    config_path.write_text(yaml.safe_dump(settings | SHARED_SETTINGS, sort_keys=False))
    return config_path


def run_and_score(config_path: Path) -> list[PairScore]:
    """Runs the command, and reads its backtest's scores. Exits if it failed, or any model or reconciler did."""
    finished = subprocess.run([*FLOWREC_COMMAND, "run", str(config_path)], capture_output=True, text=True)
    if finished.returncode:
        raise SystemExit(finished.stderr)
    config = load_config(config_path)
    manifest = find_version(config).manifest(Store.of(config))
    if manifest["failures"]:
        raise SystemExit("\n".join(manifest["failures"]))
    return [
        PairScore(
            config.name,
            score["model"],
            score["reconciler"],
            score["metrics"]["rmse"],
            score["seconds"],
            score["peak_mb"],
        )
        for score in manifest["scores"]
    ]


def mean_share_cells(shares: pd.DataFrame) -> list[str]:
    """Returns the geometric mean of each column."""
    return [f"{share:.3f}" for share in gmean(shares)]


def cost_cell(cost: pd.Series) -> str:
    return f"{1000 * cost.seconds:.1f} / {cost.peak_mb:.1f}"


def print_tables(scores: pd.DataFrame) -> None:
    """Prints the RMSE of each reconciler as a share of the base forecast's, by set and by model."""
    reconcilers = list(SHARED_SETTINGS["reconcilers"])
    rmse = scores.pivot(index=["dataset", "model"], columns="reconciler", values="rmse")
    shares = rmse[reconcilers].div(rmse["base"], axis=0)
    costs = scores.groupby(["dataset", "reconciler"])[["seconds", "peak_mb"]].median()

    title = "RMSE as a share of the base forecast's, by set"
    print_heading(title, "Set", *reconcilers, "flowrec, ms / MB", "mint, ms / MB")
    for dataset, dataset_shares in shares.groupby("dataset"):
        cost_cells = [cost_cell(costs.loc[dataset, reconciler]) for reconciler in ("flowrec", "mint")]
        print_row([dataset, *mean_share_cells(dataset_shares), *cost_cells])

    print_heading("By model", "Model", *reconcilers)
    for model, model_shares in shares.groupby("model"):
        print_row([model, *mean_share_cells(model_shares)])


def main() -> None:
    data = argument_parser(__doc__).parse_args().data
    print_machine()
    config_paths = [write_simulated(seed) for seed in SEEDS]
    if data:
        for name in datasets.HIERARCHIES:
            config_paths.append(datasets.write_config(name, data, FOLDER / name, **SHARED_SETTINGS))
    scores = [score for config_path in config_paths for score in run_and_score(config_path)]
    print_tables(pd.DataFrame(scores))


if __name__ == "__main__":
    main()
