"""Publishes an earlier version's state anew, and revokes the events since. Nothing is erased."""

import time
from dataclasses import replace
from functools import partial

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.events.timeline import revoked
from flowrec.tasks.export.frame import numbered
from flowrec.tasks.ingest.formats.event_schema import Record
from flowrec.tasks.publish.prune import claim
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import STATE
from flowrec.tasks.store.history import stored_end
from flowrec.tasks.store.versions import Version, all_versions, commit, current, despite_pruning, new_id


def rollback(config: Config, number: int) -> tuple[Version, bool]:
    """The version that then stands, and whether it is new."""
    store, found = Store.of(config), None
    while found is None:  # again, if another version was published meanwhile
        found = despite_pruning(store, partial(_attempt, store, number))
    return found


def _attempt(store: Store, number: int) -> tuple[Version, bool] | None:
    versions, name = all_versions(store), new_id()
    wanted, standing, end = numbered(store, number, versions), current(versions), stored_end(store)
    events = _revokes(versions, wanted, end)
    if standing and number in (standing.number, standing.restores) and not events:
        return standing, False
    if wanted.cutoff > end:
        raise InputError(
            f"version {number} is as of {wanted.as_of}, and the history has since been cut back before that"
        )
    draft = replace(
        wanted, id=name, kind="update", parent=standing.number if standing else None, events=events, deliveries=[]
    )
    draft = replace(draft, history_end=None, withdrawn_to=None, restores=number)
    try:
        claim(store, f"work/{name}", wanted)
        for file in ("forecast.parquet", STATE):
            store.write(draft.file(file), store.read(wanted.file(file)))
        earlier = wanted.manifest(store)
        record = {
            key: earlier[key]
            for key in ("model", "reconciler", "updates", "events", "stranded", "structure", "intervals")
        }
        store.write_json(
            draft.file("manifest.json"), record | {"created": time.time(), "actions": [], "rejected": 0, "warnings": []}
        )
        store.claim()
        published = commit(store, draft, versions)
    finally:
        store.discard(f"work/{name}")
    if not published:
        store.discard(draft.file(""))
    return (published, True) if published else None


def _revokes(versions: list[Version], wanted: Version, end: int) -> list[Record]:
    """Of every later event that still counts. Revoking a later revoke brings back what held then."""
    records, later = ledger(versions, end), [one for version in versions[wanted.number :] for one in version.events]
    undone, since = revoked(records), {one["id"] for one in later}
    names = [one["id"] for one in later if one["id"] not in undone and one.get("event") not in since]
    stamps = {"type": "revoke", "mode": "local", "filed": wanted.cutoff, "arrived": time.time()}
    return [{"id": f"{name} revoked by version {len(versions) + 1}", "event": name, **stamps} for name in names]
