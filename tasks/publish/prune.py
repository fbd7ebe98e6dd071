"""Bounds the store's growth, and removes nothing that a kept version or a running command needs.

A running command lists its needs in a *claim* in its work folder. A rollback may claim a version that `prune` is about
to remove. So `prune` writes a *notice* of the versions that it will remove and then reads the claims again, while a
rollback writes its claim and then reads the notices. At least one of the two sees the other.
"""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import counted
from flowrec.tasks.run.context import CLAIM
from flowrec.tasks.store.disk import DRAFT
from flowrec.tasks.store.files import FileDetails, Store, StoreError
from flowrec.tasks.store.history import files_of, snapshot_file, snapshot_numbers
from flowrec.tasks.store.versions import (
    LOG_COPY,
    MANIFEST,
    Version,
    all_versions,
    ids_in_outbox,
    new_id,
    standing_version,
)

NOTICE = "pruning.json"
ABANDONED_SECONDS = 86_400  # After this many seconds, a file that nothing claims counts as left by a killed command.
PRUNED_FOLDERS = ("data", "cache", "history", "received", "outbox", "versions", "work")


@dataclass(frozen=True)
class Pruned:
    """How much `prune` removed, or would remove, and how many versions it kept."""

    versions: int
    kept: int
    files: int
    megabytes: float

    def __str__(self) -> str:
        amount = f"{counted(self.versions, 'version')}, {counted(self.files, 'file')}, {self.megabytes:,.1f} MB"
        return f"{amount}; {counted(self.kept, 'version')} kept"


@dataclass(frozen=True)
class _Survey:
    """What was in use in the store at one moment."""

    abandoned_before: float  # the time before which an unclaimed file counts as abandoned
    published_ids: set[str]
    kept_ids: set[str]
    known_history: set[str]  # the files of all snapshots
    needed_history: set[str]
    needed_caches: set[str]  # folders
    busy_folders: set[str]  # the work folders of commands that may still be running

    def is_unneeded(self, name: str, written_at: float) -> bool:
        """Tells whether a file may go. One that nothing refers to may be a running command's, until it is old."""
        is_old = written_at < self.abandoned_before
        folder, entry = name.split("/")[:2]
        if name.endswith(DRAFT) or folder == "received":
            return is_old
        if folder == "data":
            return entry not in self.kept_ids and (entry in self.published_ids or is_old)
        if folder == "cache":
            return _folder_of(name) not in self.needed_caches and name != LOG_COPY
        if folder == "history":
            return name not in self.needed_history and (name in self.known_history or is_old)
        if folder == "outbox":
            return entry not in self.published_ids and is_old
        if folder == "work":
            return f"work/{entry}" not in self.busy_folders
        return False

    def unneeded(self, files: dict[str, FileDetails]) -> list[str]:
        """Lists those of the files that may go. Records come first: a version stops being offered with its manifest."""
        names = [name for name, details in files.items() if self.is_unneeded(name, details.written_at)]
        return sorted(names, key=lambda name: not name.endswith(".json"))


def prune(config: Config, keep: int | None = None, dry_run: bool = False) -> Pruned:
    """Keeps the forecast that stands for each of the last `keep` as-ofs, and any that MLflow still lacks."""
    store = Store.of(config)
    keep = keep or config.keep
    work = f"work/{new_id()}"
    # The files are listed first, so whatever is written from here on cannot be removed.
    files: dict[str, FileDetails] = {}
    for folder in PRUNED_FOLDERS:
        files |= store.details(folder, deep=True)
    survey = _survey(store, keep)
    doomed = survey.unneeded(files)

    if not dry_run:
        doomed_ids = sorted({name.split("/")[1] for name in doomed if name.startswith("data/")})
        if doomed_ids:
            with suppress(StoreError):  # on a full disk, no rollback can write its claim either
                store.write_json(f"{work}/{NOTICE}", {"versions": doomed_ids})
            survey = _survey(store, keep)
            doomed = survey.unneeded({name: files[name] for name in doomed})
        for name in doomed:
            store.remove(name)
        store.remove_empty_folders({_folder_of(name) for name in doomed})
        if doomed_ids:
            store.discard(work)

    return Pruned(
        versions=sum(name.endswith(f"/{MANIFEST}") for name in doomed),
        kept=len(survey.kept_ids),
        files=len(doomed),
        megabytes=sum(files[name].size for name in doomed) / 2**20,
    )


def claim_version(store: Store, work: str, version: Version) -> None:
    """Keeps `prune` off an earlier version and its run for as long as the folder `work` lasts."""
    ids = {version.id, version.origin}
    store.write_json(f"{work}/{CLAIM}", {"snapshot": version.snapshot, "versions": sorted(ids)})
    if _is_being_pruned(store, ids) or not all(store.exists(f"data/{claimed}/{MANIFEST}") for claimed in ids):
        raise InputError(f"version {version.number} was pruned, or is being pruned")


def _is_being_pruned(store: Store, ids: set[str]) -> bool:
    for folder in _busy_folders(store, since=time.time() - ABANDONED_SECONDS):
        notice = _read_unless_gone(store, f"{folder}/{NOTICE}")
        if notice and ids.intersection(notice["versions"]):
            return True
    return False


def _survey(store: Store, keep: int) -> _Survey:
    """Finds out what running commands and kept versions need.

    The order of reading matters. A command that ends meanwhile publishes before it drops its claim, so it is seen
    either in the claims or in the versions, which are read after them.
    """
    abandoned_before = time.time() - ABANDONED_SECONDS
    snapshot_list = snapshot_numbers(store)
    busy_folders = _busy_folders(store, since=abandoned_before)
    claims = _read_claims(store, busy_folders)
    versions = all_versions(store)

    claimed_ids = {version_id for record in claims for version_id in record.get("versions", ())}
    kept = _kept_versions(store, versions, keep, claimed_ids)
    needs = claims + [_inputs_of(store, version) for version in kept if version.kind != "update"]

    needed_snapshots = {need["snapshot"] for need in needs} | set(snapshot_list[-1:])  # the latest always stays
    known_history: set[str] = set()
    needed_history = {snapshot_file(number) for number in needed_snapshots}
    for number in snapshot_list:
        blocks = _blocks_of(store, number)
        known_history.update([snapshot_file(number), *blocks])
        if number in needed_snapshots:
            needed_history.update(blocks)

    return _Survey(
        abandoned_before=abandoned_before,
        published_ids={version.id for version in versions},
        kept_ids={version.id for version in kept},
        known_history=known_history,
        needed_history=needed_history,
        needed_caches={folder for need in needs for folder in need.get("caches", ())},
        busy_folders=busy_folders,
    )


def _kept_versions(store: Store, versions: list[Version], keep: int, claimed_ids: set[str]) -> list[Version]:
    """Lists the versions that stand for the last `keep` as-ofs, are claimed or are in the outbox, and their runs."""
    unpruned = [version for version in versions if version.kept(store)]
    cutoffs = sorted({version.cutoff for version in unpruned if version.withdrawn_to is None})
    standing = [standing_version(unpruned, cutoff) for cutoff in cutoffs[-keep:]]
    wanted_ids = ids_in_outbox(store) | claimed_ids | {version.id for version in standing if version}
    run_ids = {version.origin for version in unpruned if version.id in wanted_ids}
    return [version for version in unpruned if version.id in wanted_ids or version.id in run_ids]


def _inputs_of(store: Store, run: Version) -> dict[str, Any]:
    """Returns the snapshot and the cache folders that a run read, in the form of a claim."""
    try:
        return dict(run.manifest(store)["inputs"])
    except StoreError as error:
        if error.passing:
            raise
        return {"snapshot": run.snapshot}  # the manifest is damaged, or another `prune` was faster


def _busy_folders(store: Store, since: float) -> set[str]:
    """Returns the work folders that were written to since that time, whose commands may still be running."""
    files = store.details("work", deep=True)
    recent_names = [name for name, details in files.items() if details.written_at >= since]
    return {"/".join(name.split("/")[:2]) for name in recent_names}


def _read_claims(store: Store, work_folders: set[str]) -> list[dict[str, Any]]:
    claims = [_read_unless_gone(store, f"{folder}/{CLAIM}") for folder in work_folders]
    return [record for record in claims if record]


def _blocks_of(store: Store, snapshot: int) -> list[str]:
    record = _read_unless_gone(store, snapshot_file(snapshot))
    return files_of(record) if record else []


def _read_unless_gone(store: Store, name: str) -> dict[str, Any] | None:
    try:
        return dict(store.read_json(name))
    except StoreError:
        if store.exists(name):
            raise
        return None  # its command has just ended, or another `prune` was faster


def _folder_of(name: str) -> str:
    return name.rpartition("/")[0]
