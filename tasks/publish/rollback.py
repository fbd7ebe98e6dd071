"""Publishes an earlier version's state anew, and revokes the events since. Nothing is erased."""

import time
from dataclasses import replace
from functools import partial

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.event import FiledEvent, Filing, revoked_ids
from flowrec.tasks.events.event_types import Revoke
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.export.frame import version_numbered
from flowrec.tasks.publish.prune import claim_version
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import STATE
from flowrec.tasks.store.history import last_stored_period
from flowrec.tasks.store.versions import (
    FORECAST,
    MANIFEST,
    Version,
    all_versions,
    commit,
    despite_pruning,
    new_id,
    standing_version,
)

# The keys of a manifest that describe the forecast, and so hold for its copy too. `updates` holds the settings
# for updates, and `stranded` the demand that has no open route.
COPIED_KEYS = ("model", "reconciler", "updates", "events", "stranded", "structure", "intervals")


def rollback(config: Config, number: int) -> tuple[Version, bool]:
    """Brings back the version of this number. Returns the version that then stands, and whether it is new."""
    store = Store.of(config)
    standing_and_is_new = None
    while standing_and_is_new is None:  # again, if another version was published meanwhile
        standing_and_is_new = despite_pruning(store, partial(_attempt, store, number))
    return standing_and_is_new


def _attempt(store: Store, number: int) -> tuple[Version, bool] | None:
    """Returns None if another version was published first."""
    versions = all_versions(store)
    wanted = version_numbered(store, number, versions)
    standing = standing_version(versions)
    revokes = _revokes_since(wanted, versions)
    if standing and number in (standing.number, standing.restores) and not revokes:
        return standing, False
    if wanted.cutoff > last_stored_period(store):
        raise InputError(
            f"version {number} is as of {wanted.as_of}, and the history has since been cut back before that"
        )

    draft = replace(
        wanted,
        id=new_id(),
        kind="update",
        parent=standing.number if standing else None,
        events=[revoke.to_record() for revoke in revokes],
        deliveries=[],  # It came in no inbox file.
        history_end=None,
        withdrawn_to=None,
        restores=number,  # This makes it a rollback. Whoever reads the log then takes later as-ofs for withdrawn.
    )
    work = f"work/{draft.id}"
    try:
        claim_version(store, work, wanted)
        _copy_files(store, wanted, draft)
        store.mark_format()
        published = commit(store, draft, versions)
    finally:
        store.discard(work)
    if published is None:
        store.discard(draft.folder)
        return None
    return published, True


def _copy_files(store: Store, wanted: Version, draft: Version) -> None:
    for file in (FORECAST, STATE):
        store.write(draft.file(file), store.read(wanted.file(file)))
    earlier = wanted.manifest(store)
    manifest = {key: earlier[key] for key in COPIED_KEYS}
    manifest |= {"created": time.time(), "actions": [], "rejected": 0, "warnings": []}
    store.write_json(draft.file(MANIFEST), manifest)


def _revokes_since(wanted: Version, versions: list[Version]) -> list[FiledEvent]:
    """Makes a revoke for every later event that still counts.

    A later revoke of an older event is revoked too, which brings that event back. A later revoke of a later event is
    left alone, so that its event stays revoked.
    """
    later = ledger(versions[wanted.number :])  # Numbers start at 1, so these are the versions after it.
    later_ids = {filed.id for filed in later}
    revoked = revoked_ids(later)
    filing = Filing(filed=wanted.cutoff, cutoff=wanted.cutoff, arrived=time.time())
    revokes = []
    for filed in later:
        if filed.id not in revoked and filed.event.revokes not in later_ids:
            revoke_id = f"{filed.id} revoked by version {len(versions) + 1}"
            revokes.append(FiledEvent(Revoke.model_construct(id=revoke_id, type="revoke", event=filed.id), filing))
    return revokes
