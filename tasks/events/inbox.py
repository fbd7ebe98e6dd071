"""Event files on their way in: which are ready, and where they go once they are dealt with.

A file is dropped into the store's `inbox/`, and is moved to `received/` once its events are published. While it is
unfinished, a mark in `begun/` keeps the time at which it was first seen, so that it keeps its place in the order.
"""

import json
import re
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from flowrec.tasks.config.schema import Config
from flowrec.tasks.ingest.formats.archives import read_bytes
from flowrec.tasks.ingest.formats.events import half_written
from flowrec.tasks.progress import say
from flowrec.tasks.store.files import Store, StoreError, digest, to_json

Events = str | Sequence[Mapping[str, Any]]  # a file's name, or the events themselves

BACKUP_SUFFIX = "~"  # of an editor's backup, which will never be finished
DRAFT_SUFFIXES = (".tmp", ".part", ".partial", BACKUP_SUFFIX)
ABANDONED_SECONDS = 3600  # without a write, after which nothing waits for an unfinished file
NAME_CHARACTERS_KEPT = 150  # in `received/`, where a prefix must fit within the longest name of a file


@dataclass(frozen=True)
class Delivery:
    """One file of events.

    Attributes:
        arrived: when its writing began, as far as that was seen, in seconds since 1970.
        place: its name in the store, if it came through the inbox.
        key: differs between two deliveries of the same file. It is empty for events that were given directly.
        slow: whether an earlier pass found it unfinished.
    """

    name: str
    content: bytes
    arrived: float
    place: str | None = None
    key: str = ""
    slow: bool = False


def given(events: Events) -> list[Delivery]:
    """Returns the delivery of events that did not come through the inbox."""
    if isinstance(events, str):
        return [Delivery(Path(events).name, read_bytes(Path(events)), time.time())]
    lines = [json.dumps(dict(event), default=_as_json) for event in events]
    return [Delivery("events", "\n".join(lines).encode(), time.time())]


def _as_json(value: Any) -> Any:
    """Converts what JSON has no form for: NumPy's values to Python's, and anything else, such as a time, to text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


class _Unfinished(NamedTuple):
    place: str
    written: float  # the time of its last write


def peek(store: Store, config: Config) -> list[Delivery]:
    """Lists the finished files, without a write to the store."""
    files = _read_inbox(store, config, set(store.list("begun")))
    return [file for file in files if isinstance(file, Delivery)]


def waiting(store: Store, config: Config) -> tuple[list[Delivery], bool]:
    """Lists the finished files, and tells whether another is still being written. It keeps the marks up to date."""
    _return_grown_files(store)
    marks = set(store.list("begun"))
    deliveries = []
    marks_in_use = set()
    still_writing = False
    for file in _read_inbox(store, config, marks):
        marks_in_use.add(_mark_of(str(file.place)))
        if isinstance(file, Delivery):
            deliveries.append(file)
        else:
            still_writing |= _wait_for(store, file)
    for mark in marks - marks_in_use:
        store.discard(mark)
    return deliveries, still_writing


def _read_inbox(store: Store, config: Config, marks: set[str]) -> Iterator[Delivery | _Unfinished]:
    for place, (_, written) in store.details("inbox").items():
        name = place.removeprefix("inbox/")
        if not name or name.startswith("."):
            continue
        if name.endswith(DRAFT_SUFFIXES):
            yield _Unfinished(place, written)
            continue
        slow = _mark_of(place) in marks
        try:
            content = store.read(place)
            arrived = float(store.read_json(_mark_of(place))["at"]) if slow else written
        except StoreError as error:
            if not error.missing:
                raise
            continue  # another update has taken it
        if half_written(content, name, config.read_options(name)):
            yield _Unfinished(place, written)
        else:
            yield Delivery(name, content, arrived, place, digest(name, content.hex(), written), slow)


def _wait_for(store: Store, file: _Unfinished) -> bool:
    """Marks an unfinished file, and returns whether it is worth waiting for."""
    if not file.place.endswith(DRAFT_SUFFIXES):
        say(f"{file.place} is half written, and is left for the next pass")
    if time.time() - file.written > ABANDONED_SECONDS:
        store.discard(_mark_of(file.place))
        return False
    if file.place.endswith(BACKUP_SUFFIX):
        return False
    store.create(_mark_of(file.place), to_json({"at": file.written}))
    return True


def _mark_of(place: str) -> str:
    """Returns the name of a file's mark. Suffixes do not count, so that a draft keeps its mark when it is renamed."""
    stem = re.sub(r"(\.(jsonl?|tmp|part|partial))+$", "", place)
    return f"begun/{digest(stem)}.json"


def clear(store: Store, deliveries: list[Delivery]) -> None:
    """Moves these files to `received/<size>-<token>-<name>`. One that has changed since it was read comes back."""
    for delivery in deliveries:
        if delivery.place is None:
            continue
        received = f"received/{len(delivery.content)}-{uuid.uuid4().hex[:8]}-{delivery.name[-NAME_CHARACTERS_KEPT:]}"
        if store.move(delivery.place, received) and store.read(received) != delivery.content:
            _return_to_inbox(store, received)
        elif delivery.slow:
            store.discard(_mark_of(delivery.place))


def _return_grown_files(store: Store) -> None:
    """A writer that still had its file open may have gone on after the file was moved."""
    for received, (size, _) in store.details("received").items():
        if not received.startswith(f"received/{size}-"):
            _return_to_inbox(store, received)


def _return_to_inbox(store: Store, received: str) -> None:
    """The token goes at the end of the name, so that the file replaces no other."""
    name = received.removeprefix("received/")
    token = ""
    if name.count("-") > 1:
        _, token, name = name.split("-", 2)
    store.move(received, f"inbox/{name}.{token}")
