"""Logs published versions to MLflow. A version waits in the outbox until that has worked, so none is missed."""

import json
import math
import time
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any

from flowrec.metrics import METRICS
from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import warn
from flowrec.tasks.secrets import describe
from flowrec.tasks.store.files import Store, StoreError
from flowrec.tasks.store.versions import Version, all_versions
from flowrec.tasks.tracking.connection import connect, experiment, safe_key

Point = tuple[str, float | None, int]  # a metric's key, value and step
# Has another process do the work, and gives its answer; or None.
DEPUTY: ContextVar[Callable[[], object]] = ContextVar("deputy", default=lambda: None)


def track(config: Config) -> bool:
    """Whether MLflow now has everything. Its being down never fails a run."""
    if (answer := DEPUTY.get()()) is not None:
        return bool(answer)
    store = Store.of(config)
    try:
        waiting = {name.removeprefix("outbox/") for name in store.list("outbox")}
        if due := [version for version in all_versions(store) if version.id in waiting]:
            with connect(config) as client:
                log = Log(client, experiment(client, config))
                for version in due:
                    if store.exists(f"outbox/{version.id}"):
                        _deliver(store, log, version)
    except Exception as error:  # the client passes on whatever its transport raises
        what = "the store could not be read" if isinstance(error, StoreError) else "MLflow could not be reached"
        warn(f"{what}, so this is logged with a later run or update ({describe(error)[:200]})")
        return False
    return True


def _deliver(store: Store, log: "Log", version: Version) -> None:
    """One that can never be logged is set aside, so that those after it are."""
    fault: Exception | None = None
    try:
        manifest = version.manifest(store)
        report = _report(store, version) if version.kind != "update" else ""
    except (StoreError, LookupError, TypeError, ValueError, AttributeError) as error:
        if getattr(error, "passing", False):
            raise
        fault = error
    else:
        try:
            log.version(version, manifest, report)
        except Exception as error:
            if getattr(error, "error_code", "") != "INVALID_PARAMETER_VALUE" or "state" in str(error):
                raise
            fault = error
    if fault:
        store.write(
            f"damaged/{version.id}", f"version {version.number} as of {version.as_of}: {describe(fault)}".encode()
        )
        warn(f"version {version.number} cannot be logged, and is set aside as damaged/{version.id}: {describe(fault)}")
    store.remove(f"outbox/{version.id}")


def _report(store: Store, version: Version) -> str:
    from flowrec.tasks.views.report.page import render  # slow to load, and an update has none

    return render(store, version)


class Log:
    def __init__(self, client: Any, experiment_id: str) -> None:
        self.client, self.experiment_id = client, experiment_id

    def find(self, version_id: str) -> list[Any]:
        return list(
            self.client.search_runs([self.experiment_id], f"tags.version_id = '{version_id}'", max_results=5000)
        )

    def start(self, name: str, tags: Mapping[str, Any], params: Mapping[str, Any], at: float) -> str:
        from mlflow.entities import Param

        texts = {key: str(value)[:4000] for key, value in tags.items() if value is not None}
        run = self.client.create_run(self.experiment_id, int(at * 1000), texts, name[:240]).info.run_id
        shown = {safe_key(key): one if isinstance(one, str) else json.dumps(one) for key, one in params.items()}
        self.client.log_batch(run, params=[Param(key, value[:4000]) for key, value in shown.items()])
        return str(run)

    def points(self, run: str, points: list[Point]) -> None:
        from mlflow.entities import Metric

        now = int(time.time() * 1000)
        known = [(key, float(value), step) for key, value, step in points if value is not None]
        self.client.log_batch(run, [Metric(safe_key(key), v, now, step) for key, v, step in known if math.isfinite(v)])

    def version(self, version: Version, manifest: dict[str, Any], report: str) -> None:
        """A parent run is finished last, so one that is not marks an attempt that was cut short."""
        earlier = self.find(version.id)
        if any(run.info.status == "FINISHED" and "mlflow.parentRunId" not in run.data.tags for run in earlier):
            return
        for run in earlier:
            self.client.delete_run(run.info.run_id)
        tags = {"version_id": version.id, "version": version.number, "kind": version.label, "as_of": version.as_of}
        chosen = f"{manifest['model']} × {manifest['reconciler']}"
        own = {"published": chosen, "degraded": str(version.degraded).lower(), "intervals": manifest["intervals"]}
        own |= {"parent_version": version.parent, "warnings": "\n".join(manifest.get("warnings", ())) or None}
        own |= {"failures": "\n".join(manifest.get("failures", ())) or None}
        started = manifest["created"] - manifest.get("seconds", 0)
        parent = self.start(f"{version.label} {version.as_of}", tags | own, _parameters(version, manifest), started)
        stranded = sum(sum(amounts) for amounts in manifest["stranded"].values())
        if version.kind == "update":
            self.points(parent, [("stranded", stranded, 0), *_update_points(version, manifest)])
        else:
            self.points(parent, [("stranded", stranded, 0), *_run_points(manifest)])
            for score in manifest["scores"]:
                self._child(tags | {"mlflow.parentRunId": parent}, version, manifest, score)
            self._live(manifest)
            self.client.log_text(parent, report, "report.html")
        self.client.log_text(parent, json.dumps(manifest, indent=1), "manifest.json")
        self.client.set_terminated(parent, end_time=int(manifest["created"] * 1000))

    def _child(self, tags: dict[str, Any], version: Version, manifest: dict[str, Any], score: dict[str, Any]) -> None:
        model, name, config = score["model"], score["reconciler"], manifest["config"]
        chosen = (model, name) == (manifest["model"], manifest["reconciler"])
        params = {"model": model, "reconciler": name, "as_of": version.as_of, "horizon": config["horizon"]}
        params |= {f"model/{key}": value for key, value in config["models"].get(model, {}).items()}
        options = config["reconcilers"].get(name, {})
        params |= {f"reconciler/{key}": value for key, value in options.items() if value not in (None, [])}
        own = {"published": str(chosen).lower(), "status": score["status"] or None}
        run = self.start(f"{model} × {name}", tags | own, params, manifest["created"])
        single = {
            "incoherence": score["incoherence"],
            "runtime_seconds": score["seconds"],
            "peak_memory_mb": score["peak_mb"],
            **({"corrected": 1.0} if score.get("corrected") else {}),
        }
        points: list[Point] = [(key, value, 0) for key, value in (single | score["metrics"]).items()]
        for metric in METRICS:
            points += [(f"{metric}_by_horizon", value, step) for step, value in enumerate(score["steps"][metric], 1)]
        points += [("rmse_by_window", window["rmse"], step) for step, window in enumerate(score["windows"], 1)]
        self.points(run, points)
        self.client.set_terminated(run, end_time=int((manifest["created"] + (score["seconds"] or 0)) * 1000))

    def _live(self, manifest: dict[str, Any]) -> None:
        """On the run that published each forecast, at the number of steps that have actuals."""
        for score in manifest["live"]:
            for run in self.find(score["run"]):
                if "mlflow.parentRunId" not in run.data.tags:
                    metrics = {"steps": score["steps"], **score["metrics"]}
                    self.points(
                        run.info.run_id, [(f"live_{key}", value, score["steps"]) for key, value in metrics.items()]
                    )


def _parameters(version: Version, manifest: dict[str, Any]) -> dict[str, Any]:
    if version.kind == "update":
        return {
            "as_of": version.as_of,
            "events": [event["id"] for event in version.events],
            "loss": manifest["updates"]["loss"],
        }
    config = manifest["config"]
    settings = {key: config[key] for key in ("freq", "season", "horizon", "seed")}
    names = {key: list(config[key]) for key in ("models", "reconcilers")}
    return {
        "as_of": version.as_of,
        "structure": manifest["structure"],
        "windows": len(manifest["windows"]),
        **settings,
        **names,
    }


def _run_points(manifest: dict[str, Any]) -> list[Point]:
    single = {f"held_out_{key}": value for key, value in manifest["held_out"].items()} | manifest["interval_scores"]
    single |= {"run_seconds": manifest["seconds"], "series_fitted": manifest["fitted"]}
    for one in manifest.get("frequencies", ()):
        single |= {f"temporal_{key}/{one['freq']}": value for key, value in one.items() if key != "freq"}
    single |= {f"blend_weight/{name}": weight for name, weight in manifest.get("weights", {}).items()}
    return [(key, value, 0) for key, value in single.items()]


def _update_points(version: Version, manifest: dict[str, Any]) -> list[Point]:
    points: list[Point] = [("events", len(version.events), 0), ("rejected", manifest["rejected"], 0)]
    for step, action in enumerate(manifest["actions"]):
        points += [(key, action[key], step) for key in ("change", "bound", "seconds")]
    return points
