"""What an update does and prints, with or without Prefect."""

from flowrec.errors import InputError
from flows import terminal
from tasks.config.schema import Config
from tasks.execution import Executor
from tasks.health.reporting import reporting
from tasks.progress import stranded, warn
from tasks.release.update import update
from tasks.store.files import Store
from tasks.tracking.track import track


def apply_events(config: Config, events: str | None, executor: Executor) -> None:
    """If any event is bad, it fails after publishing the others."""
    with reporting(config, "update") as report:
        store, receipt = Store.of(config), executor.step(update, config, events)
        print(terminal.update(store, receipt), flush=True)
        if receipt.version:
            manifest = receipt.version.manifest(store)
            for text in manifest["warnings"]:
                warn(text)
            stranded(manifest["stranded"])
            report.published(receipt.version)
        report.message = report.message or "no events to apply"
        report.message += f"; {len(receipt.rejected):,} set aside in {receipt.set_aside}" * bool(receipt.rejected)
        executor.step(track, config)
    if receipt.rejected:
        lines = [f"{line.where}: {line.problem}" for line in receipt.rejected[:50]]
        raise InputError("\n".join([*lines, f"{len(receipt.rejected):,} set aside in {receipt.set_aside}"]))
