"""Notes how a command ended, and tells the webhook what is new."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from flowrec.tasks.config.schema import Config
from flowrec.tasks.health import journal
from flowrec.tasks.health.notify import notify
from flowrec.tasks.run.executor import HeldBack, reason
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version


@dataclass
class Report:
    """The outcome that the journal will get. A command sets `message` once its work is done."""

    config: Config
    state: str = "done"
    message: str = ""

    def published(self, version: Version) -> None:
        """Notes that the command published this version, with its failures and warnings."""
        manifest = version.manifest(Store.named(self.config))
        failures = manifest.get("failures", ())
        warnings = [f"warning: {text}" for text in manifest.get("warnings", ())]
        self.state = "degraded" if failures else "done"
        self.message = "; ".join([f"published version {version.number} as of {version.as_of}", *failures, *warnings])


_open_report: ContextVar[Report | None] = ContextVar("report", default=None)


@contextmanager
def reporting(config: Config, kind: str) -> Iterator[Report]:
    """Notes in the journal that a command runs, and then how it ended. A command and its flow share one report."""
    outer_report = _open_report.get()
    if outer_report:
        yield outer_report
        return
    report = Report(config)
    token = _open_report.set(report)
    journal.record(config, kind, "running")
    try:
        yield report
    except Exception as error:
        work_is_done = bool(report.message)  # after that, an error such as Prefect's not hearing of it changes nothing
        if not work_is_done:
            report.state = "held" if isinstance(error, HeldBack) else "failed"
            report.message = reason(error)
        raise
    except BaseException:
        report.state = "interrupted"
        raise
    finally:
        _open_report.reset(token)
        journal.record(config, kind, report.state, report.message)
        notify(config)
