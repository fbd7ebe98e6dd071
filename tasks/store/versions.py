"""The log of published versions: small numbered records, each pointing to a folder that was written first.

Creating the next number's record is the one step that publishes. It fails if another writer took the number, so no
lock is needed and none can go stale. The records also hold the events, in their order.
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

Result = TypeVar("Result")
Manifest = dict[str, Any]  # what a run or an update recorded about itself, as stored

FORECAST = "forecast.parquet"  # the published forecast, its base forecast and its intervals
MANIFEST = "manifest.json"
LOG_COPY = "cache/versions.json"  # a copy of the records so far, which spares opening each
MIN_COPIED_VERSIONS = 20  # Fewer records are as quickly opened one by one.
REMOTE_READ_THREADS = 16
ID_TIME_FORMAT = "%Y%m%dT%H%M%S"  # An id begins with its time in UTC, so ids sort by age.


@dataclass(frozen=True)
class Version:
    """One record of the log. Its fields' names are the stored keys."""

    id: str  # names its folder under `data/`
    kind: str  # "nightly", "backfill" or "update"
    cutoff: int
    as_of: str
    origin: str  # the id of the run that an update goes back to; for a run, its own id
    fingerprint: str = ""  # a digest of a run's history, settings and code
    degraded: bool = False
    parent: int | None = None  # the number of the version that an update changed
    events: list[dict[str, Any]] = field(default_factory=list)  # those that this version applied first
    deliveries: list[str] = field(default_factory=list)  # the inbox files that they came in
    history_end: int | None = None  # given if the history was cut back, which withdraws the versions beyond it
    number: int = 0  # counted from 1, and 0 until it is published
    snapshot: int = 0  # the history that its run read
    read_at: float = 0.0  # when its run began to read the config's files
    restores: int | None = None  # the version that a rollback brought back, which withdraws those of later as-ofs
    withdrawn_to: int | None = None  # not stored: if this version is withdrawn, the last cutoff that was left standing

    @property
    def shown_kind(self) -> str:
        """The kind that users are told, in which a rollback has a name of its own."""
        return "rollback" if self.restores else self.kind

    @property
    def folder(self) -> str:
        return f"data/{self.id}"

    def file(self, name: str) -> str:
        """Names a file in this version's folder."""
        return f"data/{self.id}/{name}"

    def run_file(self, name: str) -> str:
        """Names a file in the folder of the run that this version goes back to."""
        return f"data/{self.origin}/{name}"

    def manifest(self, store: Store) -> Manifest:
        return dict(store.read_json(self.file(MANIFEST)))

    def run_manifest(self, store: Store) -> Manifest:
        return dict(store.read_json(self.run_file(MANIFEST)))

    def kept(self, store: Store) -> bool:
        """Tells whether the version has not been pruned."""
        return store.exists(self.file(MANIFEST))


def new_id() -> str:
    return f"{time.strftime(ID_TIME_FORMAT, time.gmtime())}-{uuid.uuid4().hex[:8]}"


def all_versions(store: Store) -> list[Version]:
    """Reads the whole log, oldest first, with the withdrawn versions marked."""
    names = [name for name in store.list("versions") if name.endswith(".json")]
    records = _copied_records(store, names)
    unread = names[len(records) :]
    if store.local:
        records += map(store.read_json, unread)
    else:
        with ThreadPoolExecutor(REMOTE_READ_THREADS) as pool:
            records += pool.map(store.read_json, unread)
    return mark_withdrawn([Version(**record) for record in records])


def _copied_records(store: Store, names: list[str]) -> list[dict[str, Any]]:
    """Returns the log's first records from its copy, or none if the copy is missing, damaged or of another log."""
    if len(names) < MIN_COPIED_VERSIONS:
        return []
    with suppress(StoreError, KeyError, TypeError):
        records = list(store.read_json(LOG_COPY)["versions"])[: len(names)]
        if records:
            original = store.read_json(names[len(records) - 1])
            if Version(**original) == Version(**records[-1]):
                return records
    return []


def write_log_copy(store: Store, versions: list[Version]) -> None:
    """Writes the copy of a long log. Readers can do without it, so a failure is ignored."""
    if len(versions) >= MIN_COPIED_VERSIONS:
        records = [_record(version) for version in versions]
        with suppress(StoreError):
            store.write(LOG_COPY, json.dumps({"versions": records}).encode())


def _record(version: Version) -> dict[str, Any]:
    return {key: value for key, value in vars(version).items() if key != "withdrawn_to"}


def despite_pruning(store: Store, read: Callable[[], Result]) -> Result:
    """Calls `read`, and again whenever it fails after a new version or history has appeared.

    What it was reading may then have been overtaken, and so pruned.
    """
    while True:
        listed_before = _versions_and_history(store)
        try:
            return read()
        except StoreError:
            if _versions_and_history(store) == listed_before:
                raise


def _versions_and_history(store: Store) -> tuple[list[str], list[str]]:
    return store.list("versions"), store.list("history")


def mark_withdrawn(versions: list[Version]) -> list[Version]:
    """Sets `withdrawn_to` on each version whose cutoff lies beyond an end that a later version gives.

    A run on a history that was cut back gives that history's end, and a rollback gives its own cutoff. A rollback also
    undoes the rollbacks since the version that it restores.
    """
    marked = []
    end: int | None = None  # the earliest end that a later version gives
    restored_number = math.inf  # rollbacks with a higher number are undone
    for version in reversed(versions):
        if end is not None and version.cutoff > end:
            marked.append(replace(version, withdrawn_to=end))
        else:
            marked.append(version)
        version_end = version.history_end
        if version.restores and version.number <= restored_number:
            version_end = version.cutoff
            restored_number = version.restores
        if version_end is not None and (end is None or version_end < end):
            end = version_end
    return marked[::-1]


def standing_version(versions: list[Version], cutoff: int | None = None) -> Version | None:
    """Returns the version that stands: the last of the latest as-of, or of the latest that is not after `cutoff`."""
    eligible = [version for version in versions if version.withdrawn_to is None]
    if cutoff is not None:
        eligible = [version for version in eligible if version.cutoff <= cutoff]
    return max(eligible, key=lambda version: (version.cutoff, version.number), default=None)


def commit(store: Store, version: Version, after: list[Version]) -> Version | None:
    """Publishes the version as the next after these, and returns it with its number; or None if that is taken."""
    number = after[-1].number + 1 if after else 1
    numbered = replace(version, number=number)
    store.write(f"outbox/{version.id}", b"")  # it stays there until MLflow has the version
    created = store.create(f"versions/{number:08}.json", to_json(_record(numbered)))
    return numbered if created else None


def ids_in_outbox(store: Store) -> set[str]:
    """Returns the ids of the versions that MLflow still lacks, and of any that were about to be published."""
    return {name.removeprefix("outbox/") for name in store.list("outbox")}
