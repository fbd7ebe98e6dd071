"""Which version each place under `deliver` has."""

from flowrec.tasks.config.databases import Target
from flowrec.tasks.secrets import redact_record
from flowrec.tasks.store.files import Store, digest
from flowrec.tasks.store.versions import Version


def note_of(target: Target) -> str:
    return f"delivered/{digest(redact_record(target.model_dump()))[:16]}.json"


def owed(store: Store, target: Target, version: Version) -> str | None:
    """None if it has this version; and else why not, as far as that is known."""
    record = store.read_json(note_of(target)) if store.exists(note_of(target)) else {}
    return None if record.get("version") == version.id else str(record.get("error", ""))
