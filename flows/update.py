"""The update as a Prefect flow. It fits no model and starts no cluster."""

from functools import partial

from prefect import flow

from flowrec.flows.step_wrapper import plain_errors
from flowrec.flows.steps import Tasks
from flowrec.flows.update_runs import apply_events
from flowrec.tasks.config.loading import load_config


@flow(name="flowrec-update", persist_result=False)
def update(config: str, events: str | None = None) -> None:
    """Applies a file of events, or else all in the inbox. If any is bad, the flow fails after publishing the others.

    `config` and `events` are paths.
    """
    with plain_errors():
        apply_events(load_config(config), events, Tasks(), show=partial(print, flush=True))
