"""Records the last outcome of each kind of command, and which problems were posted.

Bad input must leave a store as it was, and a store may be full or out of reach. So a record can lie in two places: the
folder `.flowrec` beside the config, and the store. Of the two, the newer counts.
"""

import os
import socket
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import psutil

from flowrec.errors import FlowRecError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.secrets import redact
from flowrec.tasks.store.files import Store, digest

KINDS = ("nightly", "update", "backfill", "prune")
MAX_MESSAGE_LENGTH = 2000
# A process that began more than this many seconds after a record was written is another one with the same id.
CLOCK_TOLERANCE = 60


@dataclass(frozen=True)
class Outcome:
    """How a command ended, or that it is running. The fields' names are the stored keys."""

    state: str  # running, done, degraded, held, interrupted or failed
    message: str = ""
    at: float = field(default_factory=time.time)
    host: str = field(default_factory=socket.gethostname)
    process: int = field(default_factory=os.getpid)

    @property
    def killed(self) -> bool:
        """Whether the command is noted as running, but its process is gone. Only its own machine can tell."""
        if self.state != "running" or self.host != socket.gethostname():
            return False
        try:
            process = psutil.Process(self.process)
            id_was_reused = process.create_time() > self.at + CLOCK_TOLERANCE
            return bool(id_was_reused or process.status() == psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            return True


def _places(config: Config) -> list[tuple[Store, str]]:
    """Lists the journal's two folders, the preferred first. That is a remote store's, which other machines can see."""
    beside_config = (Store(str(config.file(".flowrec"))), f"journal-{digest(redact(config.store))[:8]}")
    store = Store.named(config)
    in_store = (store, "journal")
    return [beside_config, in_store] if store.local else [in_store, beside_config]


def write(config: Config, name: str, record: dict[str, Any]) -> None:
    """Writes a record, which has its time under `at`, to the first place that takes it, if any does."""
    for store, folder in _places(config):
        with suppress(FlowRecError):
            store.write_json(f"{folder}/{name}.json", record)
            return


def read(config: Config, name: str) -> dict[str, Any]:
    """Returns the newest record of this name, or an empty one."""
    records: list[dict[str, Any]] = [{}]
    for store, folder in _places(config):
        with suppress(FlowRecError):
            records.append(dict(store.read_json(f"{folder}/{name}.json")))
    return max(records, key=lambda record: record.get("at", 0))


def record(config: Config, kind: str, state: str, message: str = "") -> None:
    """Notes the state of this process's command, which is of one of the `KINDS`."""
    outcome = Outcome(state, redact(message)[:MAX_MESSAGE_LENGTH])
    write(config, kind, asdict(outcome))


def last(config: Config, kind: str) -> Outcome | None:
    """Returns the outcome of the last command of this kind. One that was killed counts as failed."""
    fields = read(config, kind)
    if not fields:
        return None
    outcome = Outcome(**fields)
    if outcome.killed:
        return Outcome("failed", "it was killed, or the machine went down", outcome.at)
    return outcome
