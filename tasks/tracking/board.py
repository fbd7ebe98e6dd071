"""The leaderboard across nights and backfills, as MLflow has it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from flowrec.errors import FlowRecError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.secrets import describe
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import all_versions
from flowrec.tasks.tracking.connection import all_runs, connect, experiment

METRICS = ["rmse", "mae", "mase", "runtime_seconds", "peak_memory_mb"]


@dataclass(frozen=True)
class Board:
    pairs: pd.DataFrame  # a row for each model × reconciler, best first
    nights: pd.DataFrame  # a row for each as-of: what was published, and how it did


def read_board(config: Config) -> Board:
    """Of several runs with one as-of, the last counts."""
    versions = all_versions(Store.of(config))
    last = {one.cutoff: one.id for one in versions if one.kind != "update" and one.withdrawn_to is None}
    order = {name: cutoff for cutoff, name in last.items()}
    pairs, nights = [], []
    for run in sorted(_runs(config), key=lambda run: order.get(run.data.tags.get("version_id"), 0)):
        tags, params, metrics = run.data.tags, run.data.params, run.data.metrics
        if tags.get("version_id") not in order:
            continue
        if "mlflow.parentRunId" in tags:
            labels = {key: params[key] for key in ("model", "reconciler", "as_of")}
            pairs.append({**labels, "published": tags["published"] == "true", **{k: metrics.get(k) for k in METRICS}})
        else:
            scores = {key: metrics.get(key) for key in ("held_out_rmse", "live_rmse", "live_steps")}
            nights.append({"as_of": tags["as_of"], "published": tags["published"], **scores})
    if not pairs:
        raise FlowRecError(f"MLflow has no runs of this store in the experiment {config.name!r}")
    frame = pd.DataFrame(pairs).astype(dict.fromkeys(METRICS, float))
    # Nights differ in difficulty, and a pair may be missing from some, so each is set against that night's best.
    best = frame[frame.reconciler != "base"].groupby("as_of").rmse.min().reindex(frame.as_of).to_numpy()
    frame["above_best"] = (frame.rmse / best - 1).where(frame.rmse != best, 0.0)
    means = {name: (name, "mean") for name in ("above_best", *METRICS)}
    table = frame.groupby(["model", "reconciler"], sort=False).agg(
        runs=("as_of", "size"), published=("published", "sum"), **means
    )
    scored = pd.DataFrame(nights, columns=["as_of", "published", "held_out_rmse", "live_rmse", "live_steps"])
    return Board(table.sort_values(["above_best", "rmse"], kind="stable").reset_index(), scored)


def _runs(config: Config) -> list[Any]:
    try:
        with connect(config) as client:
            runs = all_runs(client, experiment(client, config), "attributes.status = 'FINISHED'")
    except Exception as error:  # the client passes on whatever its transport raises
        raise FlowRecError(f"MLflow could not be reached: {describe(error)}") from None
    whole = {run.info.run_id for run in runs}
    return [run for run in runs if run.data.tags.get("mlflow.parentRunId", run.info.run_id) in whole]
