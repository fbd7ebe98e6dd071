"""The flow that prunes on a schedule."""

from prefect import flow

from flowrec.flows.steps import plain_errors, step
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.publish import prune as pruning


@flow(name="flowrec-prune", persist_result=False)
def prune(config: str) -> None:
    """Removes old versions, and what only they need."""
    with plain_errors(), reporting(settings := load_config(config), "prune") as report:
        report.message = f"removed {step(pruning.prune, settings)}"
