"""Reads the leaderboard across nights and backfills back from MLflow."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from flowrec.errors import FlowRecError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.secrets import describe_error
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import all_versions
from flowrec.tasks.tracking.connection import all_runs, connect, ensure_experiment, is_child, top_run_id

if TYPE_CHECKING:
    from mlflow.entities import Run

PAIR_METRICS = ["rmse", "mae", "mase", "runtime_seconds", "peak_memory_mb"]
NIGHT_METRICS = ["held_out_rmse", "live_rmse", "live_steps"]


@dataclass(frozen=True)
class Board:
    pairs: pd.DataFrame  # a row for each model × reconciler, best first
    nights: pd.DataFrame  # a row for each as-of: what was published, and how it did


def read_board(config: Config) -> Board:
    """Reads the scores of every as-of. Of several versions with one as-of, the last that is no update counts."""
    last_ids = {
        version.cutoff: version.id
        for version in all_versions(Store.of(config))
        if version.kind != "update" and version.withdrawn_to is None
    }
    cutoff_of_id = {version_id: cutoff for cutoff, version_id in last_ids.items()}
    runs = [run for run in _finished_runs(config) if run.data.tags.get("version_id") in cutoff_of_id]
    runs.sort(key=lambda run: cutoff_of_id[run.data.tags["version_id"]])

    pair_rows = [_pair_row(run) for run in runs if is_child(run)]
    if not pair_rows:
        raise FlowRecError(f"MLflow has no runs of this store in the experiment {config.name!r}")
    night_rows = [_night_row(run) for run in runs if not is_child(run)]
    nights = pd.DataFrame(night_rows, columns=["as_of", "published", *NIGHT_METRICS])
    return Board(_rank_pairs(pd.DataFrame(pair_rows)), nights)


def _finished_runs(config: Config) -> list["Run"]:
    """Lists the MLflow runs of the versions that were logged completely."""
    try:
        with connect(config) as client:
            runs = all_runs(client, ensure_experiment(client, config), "attributes.status = 'FINISHED'")
    except Exception as error:  # the client passes on whatever its transport raises
        raise FlowRecError(f"MLflow could not be reached: {describe_error(error)}") from None
    finished_ids = {run.info.run_id for run in runs}
    return [run for run in runs if top_run_id(run) in finished_ids]


def _pair_row(child: "Run") -> dict[str, object]:
    labels = {key: child.data.params[key] for key in ("model", "reconciler", "as_of")}
    scores = {key: child.data.metrics.get(key) for key in PAIR_METRICS}
    return {**labels, "published": child.data.tags["published"] == "true", **scores}


def _night_row(parent: "Run") -> dict[str, object]:
    scores = {key: parent.data.metrics.get(key) for key in NIGHT_METRICS}
    return {"as_of": parent.data.tags["as_of"], "published": parent.data.tags["published"], **scores}


def _rank_pairs(scores: pd.DataFrame) -> pd.DataFrame:
    """Averages each pair's scores over the nights, and ranks the pairs by `above_best`.

    That is the share by which a pair's RMSE exceeds the night's best reconciled one. Plain means would mislead, since
    nights differ in difficulty and a pair may be missing from some.
    """
    scores = scores.astype(dict.fromkeys(PAIR_METRICS, float))
    best_by_night = scores[scores.reconciler != "base"].groupby("as_of").rmse.min()
    best = best_by_night.reindex(scores.as_of).to_numpy()
    scores["above_best"] = (scores.rmse / best - 1).where(scores.rmse != best, 0.0)  # the best may be zero
    means = {name: (name, "mean") for name in ("above_best", *PAIR_METRICS)}
    by_pair = scores.groupby(["model", "reconciler"], sort=False)
    pairs = by_pair.agg(runs=("as_of", "size"), published=("published", "sum"), **means)
    return pairs.sort_values(["above_best", "rmse"], kind="stable").reset_index()
