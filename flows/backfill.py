"""The backfill as a Prefect flow."""

from prefect import flow

from flowrec.flows.forecast_runs import run_backfill
from flowrec.flows.step_wrapper import plain_errors
from flowrec.tasks.config.loading import load_config


@flow(name="flowrec-backfill", persist_result=False)
def backfill(config: str, start: str, end: str, every: int = 1) -> list[int]:
    """Runs every `every`-th as-of from `start` to `end` on one cluster, each seeing only its own past.

    `config` is the path of the config file. Returns the numbers of the new versions.
    """
    with plain_errors():
        return run_backfill(load_config(config), start, end, every)
