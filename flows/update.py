"""The update flow. It trains nothing and starts no cluster."""

from prefect import flow

from flowrec.errors import InputError
from flows import terminal
from flows.steps import plain_errors, step
from tasks.config.loading import load_config
from tasks.health.reporting import reporting
from tasks.progress import stranded, warn
from tasks.release import update as updates
from tasks.store.files import Store
from tasks.tracking.track import track


@flow(name="flowrec-update", persist_result=False)
def update(config: str, events: str | None = None) -> None:
    """Applies a file of events, or else all in the inbox. If any is bad, it fails after publishing the others."""
    with plain_errors(), reporting(settings := load_config(config), "update") as report:
        store, receipt = Store.of(settings), step(updates.update, settings, events)
        print(terminal.update(store, receipt), flush=True)
        if receipt.version:
            manifest = receipt.version.manifest(store)
            for text in manifest["warnings"]:
                warn(text)
            stranded(manifest["stranded"])
            report.published(receipt.version)
        report.message = report.message or "no events to apply"
        report.message += f"; {len(receipt.rejected):,} set aside in {receipt.set_aside}" * bool(receipt.rejected)
        step(track, settings)
    if receipt.rejected:
        lines = [f"{line.where}: {line.problem}" for line in receipt.rejected[:50]]
        raise InputError("\n".join([*lines, f"{len(receipt.rejected):,} set aside in {receipt.set_aside}"]))
