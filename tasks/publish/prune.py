"""Bounds the store's growth, and removes nothing that a kept version or a running command needs."""

import time
from contextlib import suppress
from dataclasses import dataclass

from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import counted
from flowrec.tasks.store.files import Store, StoreError
from flowrec.tasks.store.history import files_of, snapshot_file, snapshots
from flowrec.tasks.store.versions import ROLL, Version, all_versions, current, new_id

NOTICE = "pruning.json"
GRACE = 86_400  # seconds after which what no version claims counts as left by a killed command


@dataclass(frozen=True)
class Pruned:
    versions: int
    kept: int
    files: int
    megabytes: float

    def __str__(self) -> str:
        amount = f"{counted(self.versions, 'version')}, {counted(self.files, 'file')}, {self.megabytes:,.1f} MB"
        return f"{amount}; {counted(self.kept, 'version')} kept"


def prune(config: Config, keep: int | None = None, dry_run: bool = False) -> Pruned:
    """Keeps the forecast that stands for each of the last `keep` as-ofs, and any that MLflow still lacks."""
    store, notice = Store.of(config), f"work/{new_id()}"
    # Listed first: whatever is written from here on is out of reach.
    files = {name: info for top in ("data", "cache", "history", "received", "outbox", "versions", "work")
             for name, info in store.details(top, deep=True).items()}  # fmt: skip
    doomed, kept = _unneeded(store, files, keep or config.keep)
    if not dry_run and (ids := sorted({name.split("/")[1] for name in doomed if name.startswith("data/")})):
        # A rollback says what it needs and then looks for this notice, so one of the two sees the other.
        with suppress(StoreError):  # on a full disk no rollback can write either
            store.write_json(f"{notice}/{NOTICE}", {"versions": ids})
        doomed, kept = _unneeded(store, {name: files[name] for name in doomed}, keep or config.keep)
    for name in () if dry_run else doomed:
        store.remove(name)
    if not dry_run:
        store.sweep({name.rpartition("/")[0] for name in doomed})
        store.discard(notice) if ids else None
    gone = sum(name.endswith("/manifest.json") for name in doomed)
    return Pruned(gone, kept, len(doomed), sum(files[name][0] for name in doomed) / 2**20)


def claim(store: Store, work: str, version: Version) -> None:
    """Keeps `prune` off an earlier version and its run for as long as the folder `work` lasts."""
    ids = {version.id, version.origin}
    store.write_json(f"{work}/needs.json", {"snapshot": version.snapshot, "versions": sorted(ids)})
    notices = (_read(store, f"{folder}/{NOTICE}") for folder in _busy(store, time.time() - GRACE))
    if any(one and ids & set(one["versions"]) for one in notices) or not all(
        store.exists(f"data/{one}/manifest.json") for one in ids
    ):
        raise InputError(f"version {version.number} was pruned, or is being pruned")


def _unneeded(store: Store, files: dict[str, tuple[int, float]], keep: int) -> tuple[list[str], int]:
    """Of these files; and how many versions are kept."""
    old = time.time() - GRACE
    numbers, busy = snapshots(store), _busy(store, old)
    needs = [need for folder in busy if (need := _read(store, f"{folder}/needs.json"))]
    versions = all_versions(store)
    kept = _kept(store, versions, keep, {name for need in needs for name in need.get("versions", ())})
    needs += [_needs(store, version) for version in kept if version.kind != "update"]

    wanted = {need["snapshot"] for need in needs} | set(numbers[-1:])
    blocks = {number: _blocks(store, number) for number in numbers}
    used = {name for number in wanted for name in (snapshot_file(number), *blocks.get(number, ()))}
    known = {name for number in numbers for name in (snapshot_file(number), *blocks[number])}
    caches = {folder for need in needs for folder in need.get("caches", ())}
    ids, kept_ids = {version.id for version in versions}, {version.id for version in kept}

    def unneeded(name: str, written: float) -> bool:
        top, second = name.split("/")[:2]
        if name.endswith(".draft") or top == "received":
            return written < old
        return {
            "data": second not in kept_ids and (second in ids or written < old),
            "cache": name.rpartition("/")[0] not in caches and name != ROLL,
            "history": name not in used and (name in known or written < old),
            "outbox": second not in ids and written < old,
            "work": f"work/{second}" not in busy,
        }.get(top, False)

    # A version stops being offered with its manifest, so those go first.
    doomed = sorted((name for name in files if unneeded(name, files[name][1])), key=lambda n: not n.endswith(".json"))
    return doomed, len(kept)


def _kept(store: Store, versions: list[Version], keep: int, claimed: set[str]) -> list[Version]:
    whole = [version for version in versions if version.kept(store)]
    cutoffs = sorted({version.cutoff for version in whole if version.withdrawn_to is None})[-keep:]
    wanted = {name.removeprefix("outbox/") for name in store.list("outbox")} | claimed
    kept = [one for one in whole if one.id in wanted or (one.cutoff in cutoffs and one == current(whole, one.cutoff))]
    origins = {version.origin for version in kept}
    return [version for version in whole if version in kept or version.id in origins]


def _needs(store: Store, version: Version) -> dict:
    try:
        return dict(version.manifest(store)["inputs"])
    except StoreError as error:
        if error.passing:
            raise
        return {"snapshot": version.snapshot}  # damaged, or another `prune` was faster


def _busy(store: Store, old: float) -> set[str]:
    """The work folders of commands that may still be running."""
    return {"/".join(name.split("/")[:2]) for name, (_, at) in store.details("work", deep=True).items() if at >= old}


def _read(store: Store, name: str) -> dict | None:
    try:
        return dict(store.read_json(name))
    except StoreError:
        if store.exists(name):
            raise
        return None  # its command has just ended, or another `prune` was faster


def _blocks(store: Store, number: int) -> list[str]:
    return files_of(_read(store, snapshot_file(number)) or {"streams": {}})
