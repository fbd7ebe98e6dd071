"""The last outcome of each kind of command, and which problems were posted.

Bad input must leave a store as it was, and a store may be full or out of reach. So each record has two places, the
folder `.flowrec` beside the config and the store, and of the two the newer counts.
"""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import psutil

from flowrec.errors import FlowRecError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.secrets import redact
from flowrec.tasks.store.files import Store, digest

KINDS = ("nightly", "update", "backfill", "prune")


@dataclass(frozen=True)
class Outcome:
    state: str  # running, done, degraded, held, interrupted or failed
    message: str = ""
    at: float = field(default_factory=time.time)
    host: str = field(default_factory=socket.gethostname)
    process: int = field(default_factory=os.getpid)

    @property
    def killed(self) -> bool:
        """Known only on its own machine."""
        if self.state != "running" or self.host != socket.gethostname():
            return False
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(self.process)
            return bool(process.create_time() > self.at + 60 or process.status() == psutil.STATUS_ZOMBIE)
        return True


def _places(config: Config) -> Iterator[tuple[Store, str]]:
    """A remote store comes first, so that other machines can see it."""
    beside = Store(str(config.file(".flowrec"))), f"journal-{digest(redact(config.store))[:8]}"
    store = Store.named(config)
    yield from [beside, (store, "journal")][:: 1 if store.local else -1]


def write(config: Config, name: str, record: dict[str, Any]) -> None:
    for store, folder in _places(config):
        with suppress(FlowRecError):
            store.write_json(f"{folder}/{name}.json", record)
            return


def read(config: Config, name: str) -> dict[str, Any]:
    found: list[dict[str, Any]] = [{}]
    for store, folder in _places(config):
        with suppress(FlowRecError):
            found.append(dict(store.read_json(f"{folder}/{name}.json")))
    return max(found, key=lambda record: record.get("at", 0))


def record(config: Config, kind: str, state: str, message: str = "") -> None:
    write(config, kind, asdict(Outcome(state, redact(message)[:2000])))


def last(config: Config, kind: str) -> Outcome | None:
    found = read(config, kind)
    outcome = Outcome(**found) if found else None
    return (
        Outcome("failed", "it was killed, or the machine went down", outcome.at)
        if outcome and outcome.killed
        else outcome
    )
