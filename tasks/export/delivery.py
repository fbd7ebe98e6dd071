"""Hands the standing forecast to the targets under `deliver`. The store notes what each has, so none is missed."""

from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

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
from flowrec.tasks.store.deliveries import delivery_note_file, undelivered_reason
from flowrec.tasks.store.files import Store, StoreError
from flowrec.tasks.store.locks import machine_lock
from flowrec.tasks.store.versions import Version, all_versions, standing_version

LEADING_COLUMNS = ["unique_id", "level", "ds", "model", "reconciler", "forecast"]  # Every export begins with these.
HEADER_BYTES = 200  # This much of a CSV file's first line is searched for them.
LOCK_SECONDS = 3600  # how long to wait for another command that is delivering to the same target


def deliver(config: Config) -> bool:
    """Delivers to every target, and tells whether all have the standing version. A failure is only a warning."""
    outcomes = [_try_to_deliver(config, Store.named(config), target) for target in config.deliver]
    return all(outcomes)


def _try_to_deliver(config: Config, store: Store, target: Target) -> bool:
    note = delivery_note_file(target)
    try:
        with machine_lock(store.url, note, timeout=LOCK_SECONDS):
            _bring_up_to_date(config, store, target)
    except Exception as error:  # drivers and file systems fail with any class
        cause = redact(reason(error))
        warn(f"the forecast is not delivered to {target}, and a later run or update tries again: {cause}")
        with suppress(StoreError):
            store.write_json(note, {"version": None, "error": cause})
        return False
    return True


def _bring_up_to_date(config: Config, store: Store, target: Target) -> None:
    """Delivers the standing version, unless the target has it.

    A version that is published meanwhile is delivered too, whatever the note says: another machine may have delivered
    it first, only for this delivery to overwrite it.
    """
    version = standing_version(all_versions(store))
    if version is None or undelivered_reason(store, target, version) is None:
        return
    note = delivery_note_file(target)
    delivered_id = None
    while version and version.id != delivered_id:
        store.write_json(note, {"version": None})  # after a kill, nobody knows what the target holds
        _hand_over(config, store, target, version)
        store.write_json(note, {"version": version.id})
        say(f"Delivered version {version.number} to {target}")
        delivered_id = version.id
        version = standing_version(all_versions(store))


def _hand_over(config: Config, store: Store, target: Target, version: Version) -> None:
    frame = export_version(store, version, version.manifest(store), freq=target.freq)
    if not target.file:
        replace_rows(config, target, frame)
        return
    path = config.file(target.file)
    require_no_input(path, config)
    if path.is_file() and path.stat().st_size and not _is_export(path):
        raise InputError("FlowRec did not write that file, and leaves it alone; name another, or remove it")
    path.parent.mkdir(parents=True, exist_ok=True)
    workbook.write_export(frame, path)


def _is_export(path: Path) -> bool:
    """Tells whether a workbook, Parquet file or CSV file looks like one that FlowRec wrote."""
    if path.suffix.lower() == ".xlsx":
        return workbook.written_by_flowrec(path)
    with suppress(pa.ArrowException):  # it is not Parquet
        columns = pq.read_schema(path).names
        return bool(columns[: len(LEADING_COLUMNS)] == LEADING_COLUMNS)
    with path.open("rb") as file:
        return ",".join(LEADING_COLUMNS).encode() in file.readline(HEADER_BYTES)
