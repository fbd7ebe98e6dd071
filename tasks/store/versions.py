"""Published versions: a numbered log of small records, each pointing to a folder that was written first.

Creating the next number's record is the one step that publishes. It fails if another writer took the
number, so no lock is needed and none can go stale. The records also hold the events, in their order.
"""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from flowrec.readers.events import Record
from tasks.store.files import Store, to_json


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
    events: list[Record] = field(default_factory=list)  # those that this version applied first
    deliveries: list[str] = field(default_factory=list)  # the inbox files that they came in
    history_end: int | None = None  # given if the history was cut back, which withdraws the versions beyond it
    number: int = 0
    withdrawn_to: int | None = None  # not stored: the `history_end` of a later version that withdrew this one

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
    with ThreadPoolExecutor(1 if store.local else 16) as pool:
        versions = [Version(**record) for record in pool.map(store.read_json, names)]
    return withdrawing(versions, None)


def withdrawing(versions: list[Version], end: int | None) -> list[Version]:
    """With those marked that lie beyond this end of the history, or beyond one that a later version gives."""
    versions = list(versions)
    for k, version in reversed(list(enumerate(versions))):
        if end is not None and version.cutoff > end:
            versions[k] = replace(version, withdrawn_to=end)
        if version.history_end is not None and (end is None or version.history_end < end):
            end = version.history_end
    return versions


def current(versions: list[Version], cutoff: int | None = None) -> Version | None:
    """The last version of the latest as-of, or of the latest that is not after a cutoff."""
    eligible = (one for one in versions if one.withdrawn_to is None and (cutoff is None or one.cutoff <= cutoff))
    return max(eligible, key=lambda one: (one.cutoff, one.number), default=None)


def ledger(versions: list[Version]) -> list[Record]:
    """Every event ever applied, in order, each with the cutoff that it was recorded against."""
    return [
        {**event, "cutoff": version.cutoff if version.withdrawn_to is None else version.withdrawn_to}
        for version in versions
        for event in version.events
    ]


def commit(store: Store, version: Version, after: list[Version]) -> Version | None:
    """Publishes the version as the next after these; None if another was published since."""
    numbered = replace(version, number=after[-1].number + 1 if after else 1)
    store.write(f"outbox/{version.id}", b"")  # until MLflow has it
    record = {key: value for key, value in asdict(numbered).items() if key != "withdrawn_to"}
    return numbered if store.create(f"versions/{numbered.number:08}.json", to_json(record)) else None
