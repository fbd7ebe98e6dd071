"""Writes a version into MLflow: a parent run, with a child run for each model × reconciler that was scored."""

import json
import math
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from flowrec.metrics import METRICS
from flowrec.tasks.store.versions import MANIFEST, Manifest, Version
from flowrec.tasks.tracking.connection import PARENT_TAG, is_child, safe_key

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

# Longer texts are cut, so that MLflow accepts them.
MAX_VALUE_LENGTH = 4000
MAX_RUN_NAME_LENGTH = 240

MAX_RUNS_PER_VERSION = 5000  # A search for a version's MLflow runs asks for this many.


class Point(NamedTuple):
    """One value of a metric."""

    key: str
    value: float | None
    step: int = 0


class Log:
    """Writes to one MLflow experiment."""

    def __init__(self, client: "MlflowClient", experiment_id: str) -> None:
        self.client = client
        self.experiment_id = experiment_id

    def runs_of(self, version_id: str) -> list["Run"]:
        """Lists the parent and child runs of a version."""
        where = f"tags.version_id = '{version_id}'"
        return list(self.client.search_runs([self.experiment_id], where, max_results=MAX_RUNS_PER_VERSION))

    def start_run(self, name: str, tags: Mapping[str, object], params: Mapping[str, object], at: float) -> str:
        """Creates a run that began `at` seconds since 1970, and returns its id. Tags that are None are left out."""
        from mlflow.entities import Param

        tag_texts = {key: str(value)[:MAX_VALUE_LENGTH] for key, value in tags.items() if value is not None}
        run = self.client.create_run(self.experiment_id, _milliseconds(at), tag_texts, name[:MAX_RUN_NAME_LENGTH])
        entries = [Param(safe_key(key), _parameter_text(value)) for key, value in params.items()]
        self.client.log_batch(run.info.run_id, params=entries)
        return str(run.info.run_id)

    def log_points(self, run_id: str, points: Sequence[tuple[str, float | None, int]]) -> None:
        """Logs values of metrics, each given as a `Point`. Those that are unknown or not finite are left out."""
        from mlflow.entities import Metric

        now = _milliseconds(time.time())
        metrics = [
            Metric(safe_key(key), float(value), now, step)
            for key, value, step in points
            if value is not None and math.isfinite(float(value))  # a manifest has infinity as text
        ]
        self.client.log_batch(run_id, metrics)

    def log_version(self, version: Version, manifest: Manifest, report: str) -> None:
        """Logs a version, unless MLflow has it. `report` is the HTML report of a version that is no update.

        The parent run is finished last. One that is unfinished marks an attempt that was cut short, which is replaced.
        """
        earlier_runs = self.runs_of(version.id)
        if any(run.info.status == "FINISHED" and not is_child(run) for run in earlier_runs):
            return
        for run in earlier_runs:
            self.client.delete_run(run.info.run_id)

        name = f"{version.shown_kind} {version.as_of}"
        started = manifest["created"] - manifest.get("seconds", 0)
        parent_id = self.start_run(
            name, _parent_tags(version, manifest), _parent_parameters(version, manifest), started
        )
        stranded = Point("stranded", sum(sum(amounts) for amounts in manifest["stranded"].values()))
        if version.kind == "update":
            self.log_points(parent_id, [stranded, *_update_points(version, manifest)])
        else:
            self.log_points(parent_id, [stranded, *_run_points(manifest)])
            for score in manifest["scores"]:
                self._log_child(parent_id, version, manifest, score)
            self._log_live_scores(manifest)
            self.client.log_text(parent_id, report, "report.html")
        self.client.log_text(parent_id, json.dumps(manifest, indent=1), MANIFEST)
        self.client.set_terminated(parent_id, end_time=_milliseconds(manifest["created"]))

    def _log_child(self, parent_id: str, version: Version, manifest: Manifest, score: dict[str, Any]) -> None:
        model = score["model"]
        reconciler = score["reconciler"]
        is_published = model == manifest["model"] and reconciler == manifest["reconciler"]
        tags = {
            **_version_tags(version),
            PARENT_TAG: parent_id,
            "published": str(is_published).lower(),
            "status": score["status"] or None,
        }
        params = _child_parameters(version, manifest, model, reconciler)
        run_id = self.start_run(f"{model} × {reconciler}", tags, params, manifest["created"])
        self.log_points(run_id, _child_points(score))
        ended = manifest["created"] + (score["seconds"] or 0)
        self.client.set_terminated(run_id, end_time=_milliseconds(ended))

    def _log_live_scores(self, manifest: Manifest) -> None:
        """Adds to the parent run of each earlier forecast how it has done, at the number of steps with actuals."""
        for score in manifest["live"]:
            metrics = {"steps": score["steps"], **score["metrics"]}
            points = [Point(f"live_{key}", value, score["steps"]) for key, value in metrics.items()]
            version_id = score["run"]
            for run in self.runs_of(version_id):
                if not is_child(run):
                    self.log_points(run.info.run_id, points)


def _milliseconds(seconds: float) -> int:
    return int(seconds * 1000)


def _parameter_text(value: object) -> str:
    text = value if isinstance(value, str) else json.dumps(value)
    return text[:MAX_VALUE_LENGTH]


def _version_tags(version: Version) -> dict[str, object]:
    return {"version_id": version.id, "version": version.number, "kind": version.shown_kind, "as_of": version.as_of}


def _parent_tags(version: Version, manifest: Manifest) -> dict[str, object]:
    return {
        **_version_tags(version),
        "published": f"{manifest['model']} × {manifest['reconciler']}",
        "degraded": str(version.degraded).lower(),
        "intervals": manifest["intervals"],
        "parent_version": version.parent,
        "warnings": "\n".join(manifest.get("warnings", ())) or None,
        "failures": "\n".join(manifest.get("failures", ())) or None,
    }


def _parent_parameters(version: Version, manifest: Manifest) -> dict[str, object]:
    if version.kind == "update":
        return {
            "as_of": version.as_of,
            "events": [event["id"] for event in version.events],
            "loss": manifest["updates"]["loss"],
        }
    config = manifest["config"]
    return {
        "as_of": version.as_of,
        "structure": manifest["structure"],
        "windows": len(manifest["windows"]),
        **{key: config[key] for key in ("freq", "season", "horizon", "seed")},
        "models": list(config["models"]),
        "reconcilers": list(config["reconcilers"]),
    }


def _child_parameters(version: Version, manifest: Manifest, model: str, reconciler: str) -> dict[str, object]:
    config = manifest["config"]
    params = {"model": model, "reconciler": reconciler, "as_of": version.as_of, "horizon": config["horizon"]}
    for key, value in config["models"].get(model, {}).items():
        params[f"model/{key}"] = value
    for key, value in config["reconcilers"].get(reconciler, {}).items():
        if value not in (None, []):
            params[f"reconciler/{key}"] = value
    return params


def _child_points(score: dict[str, Any]) -> list[Point]:
    points = [
        Point("incoherence", score["incoherence"]),
        Point("runtime_seconds", score["seconds"]),
        Point("peak_memory_mb", score["peak_mb"]),
    ]
    if score.get("corrected"):  # A baseline's own answer was off, and the exact one took its place.
        points.append(Point("corrected", 1.0))
    points += [Point(key, value) for key, value in score["metrics"].items()]
    for metric in METRICS:
        points += [Point(f"{metric}_by_horizon", value, step) for step, value in enumerate(score["steps"][metric], 1)]
    points += [Point("rmse_by_window", window["rmse"], number) for number, window in enumerate(score["windows"], 1)]
    return points


def _run_points(manifest: Manifest) -> list[Point]:
    points = [Point(f"held_out_{key}", value) for key, value in manifest["held_out"].items()]
    points += [Point(key, value) for key, value in manifest["interval_scores"].items()]
    points += [Point("run_seconds", manifest["seconds"]), Point("series_fitted", manifest["fitted"])]
    for scores in manifest.get("frequencies", ()):
        points += [Point(f"temporal_{key}/{scores['freq']}", value) for key, value in scores.items() if key != "freq"]
    points += [Point(f"blend_weight/{model}", weight) for model, weight in manifest.get("weights", {}).items()]
    return points


def _update_points(version: Version, manifest: Manifest) -> list[Point]:
    points = [Point("events", len(version.events)), Point("rejected", manifest["rejected"])]
    for step, action in enumerate(manifest["actions"]):
        # `change` is the size of the move, and `bound` a proven limit on it.
        points += [Point(key, action[key], step) for key in ("change", "bound", "seconds")]
    return points
