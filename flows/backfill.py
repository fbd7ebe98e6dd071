"""The backfill flow."""

from prefect import flow

from flowrec.errors import FlowRecError, InputError
from flowrec.flows.cluster import Cluster
from flowrec.flows.steps import plain_errors
from flowrec.tasks import pipeline
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.progress import counted, warn


@flow(name="flowrec-backfill", persist_result=False)
def backfill(config: str, start: str, end: str, every: int = 1) -> list[int]:
    """Runs every `every`-th as-of from `start` to `end` on one cluster, each seeing only its own past."""
    failed, numbers, count = {}, [], 0
    with plain_errors(), reporting(settings := load_config(config), "backfill") as report, Cluster(settings) as cluster:
        for as_of, result in pipeline.backfill(settings, cluster, start, end, every):
            if isinstance(result, FlowRecError):
                failed[as_of], text = result, "failed"
                warn(f"{as_of}: {result}")
            elif result:
                numbers.append(result.number)
                text = f"published as version {result.number}{', degraded' * result.degraded}"
            else:
                text = "skipped, already done"
            print(f"{as_of}  {text}", flush=True)
            count += 1
        if failed:
            kind = InputError if all(isinstance(error, InputError) for error in failed.values()) else FlowRecError
            lines = [f"{as_of}: {error}" for as_of, error in failed.items()]
            raise kind("\n".join([f"{len(failed)} of {count} dates failed; the others are published", *lines]))
        report.message = f"{counted(count, 'date')} from {start} to {end}"
    return numbers
