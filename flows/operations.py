"""An update and a rollback from start to end, with or without Prefect."""

from collections.abc import Callable

from flowrec.errors import InputError
from flowrec.flows import terminal
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.inbox import Events
from flowrec.tasks.export.delivery import deliver
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.progress import stranded, warn
from flowrec.tasks.publish.rollback import rollback
from flowrec.tasks.publish.update import update
from flowrec.tasks.run.executor import Executor
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version
from flowrec.tasks.tracking.track import track


def apply_events(
    config: Config, events: Events | None, executor: Executor, show: Callable[[str], None]
) -> Version | None:
    """If any event is bad, it fails after publishing the others."""
    with reporting(config, "update") as report:
        store, receipt = Store.of(config), executor.step(update, config, events)
        show(terminal.update(store, receipt))
        if receipt.version:
            manifest = receipt.version.manifest(store)
            for text in manifest["warnings"]:
                warn(text)
            stranded(manifest["stranded"])
            report.published(receipt.version)
        report.message = report.message or "no events to apply"
        report.message += f"; {len(receipt.rejected):,} set aside in {receipt.set_aside}" * bool(receipt.rejected)
        _hand_on(config, executor)
    if receipt.rejected:
        lines = [f"{line.where}: {line.problem}" for line in receipt.rejected[:50]]
        raise InputError("\n".join([*lines, f"{len(receipt.rejected):,} set aside in {receipt.set_aside}"]))
    return receipt.version


def roll_back(config: Config, number: int, executor: Executor) -> tuple[Version, bool]:
    """A number that cannot be had is a slip of the finger, and nothing for `status` to report."""
    version, new = executor.step(rollback, config, number)
    with reporting(config, "update") as report:
        report.published(version)
        _hand_on(config, executor)
    return version, new


def _hand_on(config: Config, executor: Executor) -> None:
    if config.deliver:
        executor.step(deliver, config)
    executor.step(track, config)
