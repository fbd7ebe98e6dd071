"""The nightly flow."""

from typing import Any

from prefect import flow
from prefect.states import Completed

from flows.cluster import Cluster
from flows.pipeline import forecast_and_publish, working
from flows.steps import plain_errors, step
from tasks.config.loading import load_config
from tasks.ingest import ingest
from tasks.run import Run
from tasks.tracking.track import track


@flow(name="flowrec-nightly", persist_result=False)
def nightly(config: str, as_of: str | None = None) -> Any:
    """Ingests, forecasts, reconciles, scores, publishes and logs. `config` is a path, so no secret is a parameter."""
    with plain_errors():
        settings = load_config(config)
        with working(step(ingest, settings, as_of)) as inputs, Cluster(settings) as cluster:
            version = forecast_and_publish(Run(inputs, inputs.cutoffs[0]), cluster)
        step(track, settings)
    return Completed(name="Degraded" if version.degraded else "Completed", data=version)
