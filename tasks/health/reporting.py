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
    config: Config
    state: str = "done"
    message: str = ""

    def published(self, version: Version) -> None:
        manifest = version.manifest(Store.named(self.config))
        notes = [*manifest.get("failures", ()), *(f"warning: {text}" for text in manifest.get("warnings", ()))]
        self.state = "degraded" if manifest.get("failures") else "done"
        self.message = "; ".join([f"published version {version.number} as of {version.as_of}", *notes])


_open: ContextVar[Report | None] = ContextVar("report", default=None)


@contextmanager
def reporting(config: Config, kind: str) -> Iterator[Report]:
    """A command and the flow within it share one report."""
    if outer := _open.get():
        yield outer
        return
    token = _open.set(report := Report(config))
    journal.record(config, kind, "running")
    try:
        yield report
    except Exception as error:
        if not report.message:  # once the work is done, Prefect's not hearing of it changes nothing
            report.state, report.message = "held" if isinstance(error, HeldBack) else "failed", reason(error)
        raise
    except BaseException:
        report.state = "interrupted"
        raise
    finally:
        _open.reset(token)
        journal.record(config, kind, report.state, report.message)
        notify(config)
