"""The nightly run as a Prefect flow."""

from typing import Any

from prefect import flow
from prefect.states import Completed

from flowrec.flows.forecast_runs import run_nightly
from flowrec.flows.step_wrapper import plain_errors
from flowrec.tasks.config.loading import load_config


@flow(name="flowrec-nightly", persist_result=False)
def nightly(config: str, as_of: str | None = None) -> Any:
    """Ingests, forecasts, reconciles, scores, publishes and logs.

    `config` is the path of the config file and not its content, so that Prefect records no secret as a parameter.
    """
    with plain_errors():
        version = run_nightly(load_config(config), as_of)
    # Prefect shows the state's name, and gives the flow's caller the version.
    return Completed(name="Degraded" if version.degraded else "Completed", data=version)
