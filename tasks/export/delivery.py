"""Hands the standing forecast to the places under `deliver`. The store notes what each has, so none is missed."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock

from flowrec.errors import InputError
from flowrec.tasks.config.databases import Target
from flowrec.tasks.config.outputs import require_no_input
from flowrec.tasks.config.schema import Config
from flowrec.tasks.export import workbook
from flowrec.tasks.export.frame import export_version
from flowrec.tasks.export.tables import replace_rows
from flowrec.tasks.progress import say, warn
from flowrec.tasks.run.executor import reason
from flowrec.tasks.secrets import redact
from flowrec.tasks.store.deliveries import note_of, owed
from flowrec.tasks.store.files import Store, StoreError, digest
from flowrec.tasks.store.versions import Version, all_versions, current

COLUMNS = ["unique_id", "level", "ds", "model", "reconciler", "forecast"]


def deliver(config: Config) -> bool:
    """Whether every place now has the standing version. One that fails never fails the command."""
    return all([_deliver(config, Store.named(config), target) for target in config.deliver])  # noqa: C419


def _deliver(config: Config, store: Store, target: Target) -> bool:
    note = note_of(target)
    try:
        with FileLock(Path(tempfile.gettempdir()) / f"flowrec-{digest(store.url, note)[:16]}.lock", 3600):
            written = None
            # Again if another was published meanwhile, since its delivery from elsewhere may have come first.
            while (version := current(all_versions(store))) and version.id != written:
                if not written and owed(store, target, version) is None:
                    break
                store.write_json(note, {"version": None})
                _hand_over(config, store, target, version)
                store.write_json(note, {"version": (written := version.id)})
                say(f"Delivered version {version.number} to {target}")
    except Exception as error:  # drivers and file systems fail with any class
        record: dict[str, Any] = {"version": None, "error": redact(reason(error))}
        warn(f"the forecast is not delivered to {target}, and a later run or update tries again: {record['error']}")
        with suppress(StoreError):
            store.write_json(note, record)
        return False
    return True


def _hand_over(config: Config, store: Store, target: Target, version: Version) -> None:
    frame = export_version(store, version, freq=target.freq)
    if not target.file:
        replace_rows(config, target, frame)
        return
    require_no_input(path := config.file(target.file), config)
    if path.is_file() and path.stat().st_size and not _is_export(path):
        raise InputError("FlowRec did not write that file, and leaves it alone; name another, or remove it")
    path.parent.mkdir(parents=True, exist_ok=True)
    workbook.write_export(frame, path)


def _is_export(path: Path) -> bool:
    if path.suffix.lower() == ".xlsx":
        return workbook.is_ours(path)
    with suppress(pa.ArrowException):
        return bool(pq.read_schema(path).names[: len(COLUMNS)] == COLUMNS)
    with path.open("rb") as file:
        return ",".join(COLUMNS).encode() in file.readline(200)
