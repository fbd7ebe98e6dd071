"""Event files on their way in: which are ready, and where they go once they are dealt with."""

import json
import re
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.archives import read_bytes
from flowrec.tasks.ingest.formats.events import half_written
from flowrec.tasks.progress import say
from flowrec.tasks.store.files import Store, StoreError, digest, to_json

Events = str | Sequence[Mapping[str, Any]]
DRAFTS = (".tmp", ".part", ".partial", "~")
ABANDONED = 3600  # seconds without a write, after which nothing waits for an unfinished file


@dataclass(frozen=True)
class Delivery:
    name: str
    content: bytes
    arrived: float  # when its writing began, as far as that was seen
    place: str | None = None  # in the inbox
    key: str = ""  # differs between two deliveries of the same file
    slow: bool = False  # an earlier pass found it unfinished


def given(events: Events) -> list[Delivery]:
    """A file's name, or the events themselves."""
    if isinstance(events, str):
        return [Delivery(Path(events).name, read_bytes(Path(events)), time.time())]
    lines = (
        json.dumps(dict(one), default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
        for one in events
    )
    return [Delivery("events", "\n".join(lines).encode(), time.time())]


def peek(store: Store, config: Config) -> list[Delivery]:
    """The finished files, without a write to the store."""
    found = []
    for place, (_, written) in store.details("inbox").items():
        if (name := place.removeprefix("inbox/")) and not name.startswith(".") and not name.endswith(DRAFTS):
            content = store.read(place)
            if not half_written(content, name, config.form(name)):
                found.append(Delivery(name, content, written, place, digest(name, content.hex(), written)))
    return found


def waiting(store: Store, config: Config) -> tuple[list[Delivery], bool]:
    """The finished files, and whether another is still being written."""
    for name, (size, _) in store.details("received").items():
        if not name.startswith(f"received/{size}-"):  # its writer still had it open, and went on
            _return(store, name)
    marks, files, found, unfinished = set(store.list("begun")), store.details("inbox"), [], False
    for place, (_, written) in files.items():
        name, mark = place.removeprefix("inbox/"), _mark(place)
        if not name or name.startswith("."):
            continue
        try:
            content = None if name.endswith(DRAFTS) else store.read(place)
            begun = float(store.read_json(mark)["at"]) if mark in marks else written
        except StoreError as error:
            if not error.missing:
                raise
            continue  # another update has taken it
        if content is not None and not half_written(content, name, config.form(name)):
            found.append(Delivery(name, content, begun, place, digest(name, content.hex(), written), mark in marks))
            continue
        if content is not None:
            say(f"{place} is half written, and is left for the next pass")
        if time.time() - written > ABANDONED:
            store.discard(mark)
        elif not name.endswith("~"):  # an editor's backup will never be finished
            unfinished = True
            store.create(mark, to_json({"at": written}))
    for mark in marks - set(map(_mark, files)):
        store.discard(mark)
    return found, unfinished


def _mark(place: str) -> str:
    """Notes when a file was first seen. A draft keeps its mark when it is renamed."""
    stem = re.sub(r"(\.(jsonl?|tmp|part|partial))+$", "", place)
    return f"begun/{digest(stem)}.json"


def clear(store: Store, deliveries: list[Delivery]) -> None:
    for delivery in deliveries:
        kept = f"received/{len(delivery.content)}-{uuid.uuid4().hex[:8]}-{delivery.name[-150:]}"
        if delivery.place and store.move(delivery.place, kept) and store.read(kept) != delivery.content:
            _return(store, kept)
        elif delivery.slow:
            store.discard(_mark(str(delivery.place)))


def _return(store: Store, kept: str) -> None:
    _, mark, name = kept.split("-", 2) if kept.count("-") > 1 else ("", "", kept.removeprefix("received/"))
    store.move(kept, f"inbox/{name}.{mark}")
