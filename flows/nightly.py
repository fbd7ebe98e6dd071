"""The nightly flow."""

from typing import Any

from prefect import flow
from prefect.states import Completed

from flowrec.flows.cluster import Cluster
from flowrec.flows.steps import plain_errors
from flowrec.tasks import pipeline
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.health.reporting import reporting


@flow(name="flowrec-nightly", persist_result=False)
def nightly(config: str, as_of: str | None = None) -> Any:
    """Ingests, forecasts, reconciles, scores, publishes and logs. `config` is a path, so no secret is a parameter."""
    with plain_errors(), reporting(settings := load_config(config), "nightly") as report, Cluster(settings) as cluster:
        report.published(version := pipeline.nightly(settings, cluster, as_of))
    return Completed(name="Degraded" if version.degraded else "Completed", data=version)
