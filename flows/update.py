"""The update flow. It trains nothing and starts no cluster."""

from prefect import flow

from flowrec.errors import InputError
from flows import terminal
from flows.steps import plain_errors, step
from tasks import update as updates
from tasks.config.loading import load_config
from tasks.progress import stranded
from tasks.store.files import Store
from tasks.tracking.track import track


@flow(name="flowrec-update", persist_result=False)
def update(config: str, events: str | None = None) -> None:
    """Applies a file of events, or else all in the inbox. If any is bad, it fails after publishing the others."""
    with plain_errors():
        settings = load_config(config)
        store, outcome = Store.of(settings), step(updates.update, settings, events)
        print(terminal.update(store, outcome), flush=True)
        if outcome.version:
            stranded(outcome.version.manifest(store)["stranded"])
        step(track, settings)
    if outcome.rejected:
        lines = [f"{line.where}: {line.problem}" for line in outcome.rejected[:50]]
        raise InputError("\n".join([*lines, f"{len(outcome.rejected):,} set aside in {outcome.set_aside}"]))
