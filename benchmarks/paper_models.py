"""The paper's seven base models through `flowrec run`, on simulated histories and (with --data) five hierarchies."""

from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from scipy.stats import gmean

from benchmarks import datasets
from benchmarks.harness import flowrec, heading, machine, options, row
from benchmarks.paper_simulated import network
from flowrec import random_history
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.export.frame import find_version
from flowrec.tasks.store.files import Store

FOLDER = datasets.RESULTS / "paper"
PAPER = yaml.safe_load((datasets.EXAMPLE.parent / "paper.yaml").read_text())
SHARED = {key: PAPER[key] for key in ("models", "combinations", "reconcilers", "backtest")}
SHARED["services"] = {"mlflow": datasets.PAPER_MLFLOW}
SEEDS, PERIODS = (0, 1, 2), 120


def simulated(seed: int) -> Path:
    net, folder = network(seed, most_nodes=12, max_paths=40), FOLDER / f"simulated-{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"path_id": list(net.paths), "nodes": map(">".join, net.paths.values())}).to_csv(folder / "paths.csv")
    pd.DataFrame(random_history(net, PERIODS, seed=seed).T, columns=net.ids).to_csv(
        folder / "history.csv", index_label="ds"
    )
    files = {"name": folder.name, "network": {"paths": "paths.csv"}, "history": {"file": "history.csv"}}
    (folder / "flowrec.yaml").write_text(
        yaml.safe_dump(files | {"freq": 1, "season": 7, "horizon": 7} | SHARED, sort_keys=False)
    )
    return folder / "flowrec.yaml"


def scores(path: Path) -> list[dict[str, Any]]:
    flowrec("run", path)
    config = load_config(path)
    manifest = find_version(config).manifest(Store.of(config))
    if manifest["failures"]:
        raise SystemExit("\n".join(manifest["failures"]))
    return [{"set": config.name, **score, "rmse": score["metrics"]["rmse"]} for score in manifest["scores"]]


def report(results: pd.DataFrame) -> None:
    names = list(SHARED["reconcilers"])
    rmse = results.pivot(index=["set", "model"], columns="reconciler", values="rmse")
    shares = rmse[names].div(rmse["base"], axis=0)
    costs = results.groupby(["set", "reconciler"])[["seconds", "peak_mb"]].median()
    heading("RMSE as a share of the base forecast's, by set", "Set", *names, "flowrec, ms / MB", "mint, ms / MB")
    for name, part in shares.groupby("set"):
        own = (costs.loc[name, one] for one in ("flowrec", "mint"))
        row([name, *(f"{x:.3f}" for x in gmean(part)), *(f"{1000 * c.seconds:.1f} / {c.peak_mb:.1f}" for c in own)])
    heading("By model", "Model", *names)
    for name, part in shares.groupby("model"):
        row([name, *(f"{x:.3f}" for x in gmean(part))])


if __name__ == "__main__":
    data = options(__doc__).parse_args().data
    print(machine())
    paths = [simulated(seed) for seed in SEEDS]
    paths += [datasets.write_config(name, data, FOLDER / name, **SHARED) for name in datasets.HIERARCHIES if data]
    report(pd.DataFrame([score for path in paths for score in scores(path)]))
