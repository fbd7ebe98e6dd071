"""The store's notes of which version each target under the config's `deliver` has received."""

from flowrec.tasks.config.databases import Target
from flowrec.tasks.secrets import redact_record
from flowrec.tasks.store.files import Store, digest
from flowrec.tasks.store.versions import Version


def delivery_note_file(target: Target) -> str:
    """Returns the name of the file that holds this target's note. A change of password keeps the name."""
    settings = redact_record(target.model_dump())
    return f"delivered/{digest(settings)[:16]}.json"


def undelivered_reason(store: Store, target: Target, version: Version) -> str | None:
    """Returns None if the target has this version, and otherwise the noted error, which is "" if there is none."""
    file = delivery_note_file(target)
    note = store.read_json(file) if store.exists(file) else {}
    if note.get("version") == version.id:
        return None
    return str(note.get("error", ""))
