"""Published versions: a numbered log of small records, each pointing to a folder that was written first.

Creating the next number's record is the one step that publishes. It fails if another writer took the
number, so no lock is needed and none can go stale. The records also hold the events, in their order.
"""

import json
import math
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from flowrec.tasks.store.files import Store, StoreError, to_json

Read = TypeVar("Read")

FEW = 20  # versions, which are as quickly opened one by one
ROLL = "cache/versions.json"  # a copy of the records so far, which spares opening each


@dataclass(frozen=True)
class Version:
    id: str
    kind: str  # "nightly", "backfill" or "update"
    cutoff: int
    as_of: str
    origin: str  # the id of the run that an update goes back to; a run's own
    fingerprint: str = ""
    degraded: bool = False
    parent: int | None = None  # the version that an update changed
    events: list[dict[str, Any]] = field(default_factory=list)  # those that this version applied first
    deliveries: list[str] = field(default_factory=list)  # the inbox files that they came in
    history_end: int | None = None  # given if the history was cut back, which withdraws the versions beyond it
    number: int = 0
    snapshot: int = 0  # the history that its run read
    read_at: float = 0.0  # when its run began to read the config's files
    restores: int | None = None  # the version that a rollback brought back, which withdraws those of later as-ofs
    withdrawn_to: int | None = None  # not stored: the last as-of that a later version left standing

    @property
    def label(self) -> str:
        return "rollback" if self.restores else self.kind

    def file(self, name: str) -> str:
        return f"data/{self.id}/{name}"

    def run_file(self, name: str) -> str:
        return f"data/{self.origin}/{name}"

    def manifest(self, store: Store) -> dict[str, Any]:
        return dict(store.read_json(self.file("manifest.json")))

    def run_manifest(self, store: Store) -> dict[str, Any]:
        return dict(store.read_json(self.run_file("manifest.json")))

    def kept(self, store: Store) -> bool:
        """False once it is pruned."""
        return store.exists(self.file("manifest.json"))


def new_id() -> str:
    return f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:8]}"


def all_versions(store: Store) -> list[Version]:
    names = [name for name in store.list("versions") if name.endswith(".json")]
    records = _rolled(store, names)
    with ThreadPoolExecutor(1 if store.local else 16) as pool:
        records += pool.map(store.read_json, names[len(records) :])
    return withdrawing([Version(**record) for record in records], None)


def _rolled(store: Store, names: list[str]) -> list[dict[str, Any]]:
    """Nothing if the copy is missing, damaged, or not of this log."""
    with suppress(StoreError, KeyError, TypeError):
        records = list(store.read_json(ROLL)["versions"])[: len(names)] if len(names) >= FEW else []
        if records and Version(**store.read_json(names[len(records) - 1])) == Version(**records[-1]):
            return records
    return []


def roll(store: Store, versions: list[Version]) -> None:
    if len(versions) >= FEW:
        with suppress(StoreError):
            store.write(ROLL, json.dumps({"versions": list(map(_record, versions))}).encode())


def _record(version: Version) -> dict[str, Any]:
    return {key: value for key, value in vars(version).items() if key != "withdrawn_to"}


def despite_pruning(store: Store, read: Callable[[], Read]) -> Read:
    """Tries again if what it was reading was overtaken, and so could be pruned."""
    while True:
        before = store.list("versions"), store.list("history")
        try:
            return read()
        except StoreError:
            if before == (store.list("versions"), store.list("history")):
                raise


def withdrawing(versions: list[Version], end: int | None) -> list[Version]:
    """With those marked that lie beyond this end of the history, or beyond one that a later version gives."""
    versions, restored = list(versions), math.inf  # a rollback also undoes those since the version that it restores
    for k, version in reversed(list(enumerate(versions))):
        if end is not None and version.cutoff > end:
            versions[k] = replace(version, withdrawn_to=end)
        last = version.history_end
        if version.restores and version.number <= restored:
            last, restored = version.cutoff, version.restores
        if last is not None and (end is None or last < end):
            end = last
    return versions


def current(versions: list[Version], cutoff: int | None = None) -> Version | None:
    """The last version of the latest as-of, or of the latest that is not after a cutoff."""
    eligible = (one for one in versions if one.withdrawn_to is None and (cutoff is None or one.cutoff <= cutoff))
    return max(eligible, key=lambda one: (one.cutoff, one.number), default=None)


def commit(store: Store, version: Version, after: list[Version]) -> Version | None:
    """Publishes the version as the next after these; None if another was published since."""
    numbered = replace(version, number=after[-1].number + 1 if after else 1)
    store.write(f"outbox/{version.id}", b"")  # until MLflow has it
    return numbered if store.create(f"versions/{numbered.number:08}.json", to_json(_record(numbered))) else None
