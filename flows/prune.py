"""Pruning as a Prefect flow, for `schedule.prune`."""

from prefect import flow

from flowrec.flows.step_wrapper import plain_errors
from flowrec.flows.steps import step
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.publish.prune import prune as prune_store


@flow(name="flowrec-prune", persist_result=False)
def prune(config: str) -> None:
    """Removes old versions, and the files that only they need. `config` is the path of the config file."""
    with plain_errors():
        loaded_config = load_config(config)
        with reporting(loaded_config, "prune") as report:
            removed = step(prune_store, loaded_config)
            report.message = f"removed {removed}"
