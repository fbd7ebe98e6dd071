"""An update and a rollback from start to end: publishing, delivery, MLflow, and the report of the outcome.

The executor that is passed in decides whether the steps are Prefect tasks.
"""

from collections.abc import Callable

from flowrec.errors import InputError
from flowrec.flows.printouts.updates import MAX_REJECTED_LINES, receipt_text
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.inbox import Events
from flowrec.tasks.export.delivery import deliver
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.progress import warn, warn_of_stranded_flow
from flowrec.tasks.publish.rollback import rollback
from flowrec.tasks.publish.update import update
from flowrec.tasks.run.executor import Executor
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version
from flowrec.tasks.tracking.track import track


def apply_events(
    config: Config, events: Events | None, executor: Executor, show: Callable[[str], None]
) -> Version | None:
    """Applies the events, or else those in the inbox, and returns the new version if there is one.

    `show` is given the text that says what was done. If any event is bad, this raises after publishing the others.
    """
    with reporting(config, "update") as report:
        store = Store.of(config)
        receipt = executor.step(update, config, events)
        show(receipt_text(store, receipt))
        if receipt.version:
            _log_warnings(store, receipt.version)
            report.published(receipt.version)
        else:
            report.message = "no events to apply"
        set_aside = f"{len(receipt.rejected):,} set aside in {receipt.set_aside}"
        if receipt.rejected:
            report.message += f"; {set_aside}"
        _deliver_and_track(config, executor)
    if receipt.rejected:
        problems = [f"{line.where}: {line.problem}" for line in receipt.rejected[:MAX_REJECTED_LINES]]
        raise InputError("\n".join([*problems, set_aside]))
    return receipt.version


def roll_back(config: Config, number: int, executor: Executor) -> tuple[Version, bool]:
    """Publishes the forecast of version `number` anew. Returns the version that stands, and whether it is new."""
    # This comes before the report opens: a wrong number is a typing mistake, and no problem for `status` to show.
    version, is_new = executor.step(rollback, config, number)
    with reporting(config, "update") as report:
        report.published(version)
        _deliver_and_track(config, executor)
    return version, is_new


def _log_warnings(store: Store, version: Version) -> None:
    manifest = version.manifest(store)
    for warning in manifest["warnings"]:
        warn(warning)
    warn_of_stranded_flow(manifest["stranded"])


def _deliver_and_track(config: Config, executor: Executor) -> None:
    if config.deliver:
        executor.step(deliver, config)
    executor.step(track, config)
