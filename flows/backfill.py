"""The backfill flow."""

from prefect import flow

from flowrec.errors import FlowRecError, InputError
from flows.cluster import Cluster, ClusterError
from flows.pipeline import forecast_and_publish, working
from flows.steps import plain_errors, step
from tasks.config.loading import load_config
from tasks.forecast import already_published
from tasks.ingest import ingest
from tasks.progress import warn
from tasks.run import Run
from tasks.tracking.track import track


@flow(name="flowrec-backfill", persist_result=False)
def backfill(config: str, start: str, end: str, every: int = 1) -> None:
    """Runs every `every`-th as-of from `start` to `end` on one cluster, each seeing only its own past."""
    with plain_errors():
        settings, failed, tracking = load_config(config), {}, True
        with working(step(ingest, settings, end, start, every)) as inputs, Cluster(settings) as cluster:
            for cutoff in inputs.cutoffs:
                run = Run(inputs, cutoff, "backfill")
                try:
                    print(f"{run.as_of}  {_fill(run, cluster)}", flush=True)
                except ClusterError:
                    raise
                except FlowRecError as error:
                    failed[run.as_of] = error
                    warn(f"{run.as_of}: {error}")
                    print(f"{run.as_of}  failed", flush=True)
                inputs.store.discard(run.work)
                tracking = tracking and step(track, settings)
    if failed:
        kind = InputError if all(isinstance(error, InputError) for error in failed.values()) else FlowRecError
        lines = [f"{as_of}: {error}" for as_of, error in failed.items()]
        raise kind(
            "\n".join([f"{len(failed)} of {len(inputs.cutoffs)} dates failed; the others are published", *lines])
        )


def _fill(run: Run, cluster: Cluster) -> str:
    if step(already_published, run):
        return "skipped, already done"
    version = forecast_and_publish(run, cluster)
    return f"published as version {version.number}{', degraded' * version.degraded}"
