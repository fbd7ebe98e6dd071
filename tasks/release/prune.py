"""Bounds the store's growth, and removes nothing that a kept version or a running command needs."""

import time
from dataclasses import dataclass

from tasks.config.schema import Config
from tasks.progress import counted
from tasks.store.files import Store, StoreError
from tasks.store.history import snapshot_file, snapshots
from tasks.store.versions import ROLL, Version, all_versions, current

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
    store, old = Store.of(config), time.time() - GRACE
    # Listed first: whatever is written from here on is out of reach.
    files = {name: info for top in ("data", "cache", "history", "received", "outbox", "versions", "work")
             for name, info in store.details(top, deep=True).items()}  # fmt: skip
    numbers, busy = snapshots(store), _busy(store, old)
    needs = [need for folder in busy if (need := _read(store, f"{folder}/needs.json"))]
    versions = all_versions(store)
    kept = _kept(store, versions, keep or config.keep)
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
    for name in () if dry_run else doomed:
        store.remove(name)
    if not dry_run:
        store.sweep({name.rpartition("/")[0] for name in doomed})
    gone = sum(name.endswith("/manifest.json") for name in doomed)
    return Pruned(gone, len(kept), len(doomed), sum(files[name][0] for name in doomed) / 2**20)


def _kept(store: Store, versions: list[Version], keep: int) -> list[Version]:
    whole = [version for version in versions if version.kept(store)]
    cutoffs = sorted({version.cutoff for version in whole if version.withdrawn_to is None})[-keep:]
    unlogged = {name.removeprefix("outbox/") for name in store.list("outbox")}
    kept = [one for one in whole if one.id in unlogged or (one.cutoff in cutoffs and one == current(whole, one.cutoff))]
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
    snapshot = _read(store, snapshot_file(number)) or {"streams": {}}
    return [name for names in snapshot["streams"].values() for name in names]
