"""Event files on their way in: which are ready, and where they go once they are dealt with."""

import uuid
from dataclasses import dataclass
from pathlib import Path

from flowrec.readers.events import half_written
from flowrec.readers.text import read_bytes
from tasks.config.schema import Config
from tasks.progress import say
from tasks.store.files import Store, StoreError, digest, natural

DRAFTS = (".tmp", ".part", ".partial", "~")


@dataclass(frozen=True)
class Delivery:
    name: str
    content: bytes
    place: str | None = None  # in the inbox
    key: str = ""  # differs between two deliveries of the same file


def from_file(path: str) -> list[Delivery]:
    return [Delivery(Path(path).name, read_bytes(Path(path)))]


def waiting(store: Store, config: Config) -> list[Delivery]:
    """The finished files, in order of name."""
    for name, (size, _) in store.details("received").items():
        if not name.startswith(f"received/{size}-"):  # its writer still had it open, and went on
            _return(store, name)
    found, files = [], store.details("inbox")
    for place in sorted(files, key=natural):
        name = place.removeprefix("inbox/")
        if not name or name.startswith(".") or name.endswith(DRAFTS):
            continue
        try:
            content = store.read(place)
        except StoreError:
            if store.exists(place):
                raise
            continue  # another update has taken it
        if half_written(content, name, config.form(name)):
            say(f"{place} is half written, and is left for the next pass")
        else:
            found.append(Delivery(name, content, place, digest(name, content.hex(), files[place][1])))
    return found


def clear(store: Store, deliveries: list[Delivery]) -> None:
    for delivery in deliveries:
        kept = f"received/{len(delivery.content)}-{uuid.uuid4().hex[:8]}-{delivery.name[-150:]}"
        if delivery.place and store.move(delivery.place, kept) and store.read(kept) != delivery.content:
            _return(store, kept)


def _return(store: Store, kept: str) -> None:
    _, mark, name = kept.split("-", 2) if kept.count("-") > 1 else ("", "", kept.removeprefix("received/"))
    store.move(kept, f"inbox/{name}.{mark}")
