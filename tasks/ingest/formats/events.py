"""Event files: JSON Lines, read one line at a time so that a bad line does not stop the others."""

import json
from dataclasses import dataclass

from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.events.event import Event
from flowrec.tasks.events.event_types import parse_event
from flowrec.tasks.ingest.formats.archives import unpack
from flowrec.tasks.ingest.formats.event_schema import SpeltFloat, TimeFormat, without_repeated_keys
from flowrec.tasks.ingest.formats.text import ReadOptions, decode

LONGEST_CHARACTER = 4  # bytes, in any encoding that is read
PADDING = "\ufeff \t\u00a0"  # a byte order mark and spaces, which may surround a line's JSON


@dataclass(frozen=True)
class Line:
    """One entry of an event file.

    Attributes:
        where: the file and the row, for messages.
        text: the entry as it was written.
        event: what it says, or None if it could not be read.
        problem: why it could not be read or applied.
    """

    where: str
    text: str
    event: Event | None
    problem: str = ""


def half_written(raw: bytes, name: str, options: ReadOptions) -> bool:
    """Tells whether a file is empty, or stops in the middle of its archive, its last character or its last line."""
    try:
        raw = unpack(raw, name)
    except InputError:
        return True
    for bytes_dropped in range(LONGEST_CHARACTER):
        try:
            text = _text_of(raw[: len(raw) - bytes_dropped], name, options)
        except InputError:
            continue
        if bytes_dropped or not text.strip():
            return True
        last_line = text.rsplit("\n", 1)[-1]
        return bool(last_line.strip()) and not _is_json(last_line) and not _is_json(text)
    return False  # it is no text at all, which reading it will report


def read_events(raw: bytes, name: str, calendar: Calendar, options: ReadOptions) -> list[Line]:
    """Reads a file of JSON Lines, or one JSON document that holds an event or a list of them."""
    text = _text_of(unpack(raw, name), name, options)
    times = TimeFormat(calendar, options)
    return [_read_line(where, entry, times) for where, entry in _entries(text, name).items()]


def _text_of(raw: bytes, name: str, options: ReadOptions) -> str:
    utf8 = decode(raw, name, options)[0]
    return utf8.decode().replace("\r\n", "\n").replace("\r", "\n")


def _entries(text: str, name: str) -> dict[str, str]:
    """Returns the text of each event, by where it stands."""
    rows = {f"{name}, row {number}": row for number, row in enumerate(text.split("\n"), 1) if row.strip()}
    may_be_one_document = len(rows) > 1 or text.lstrip().startswith("[")
    if not (may_be_one_document and _is_json(text)):
        return rows
    document = json.loads(text)
    objects = document if isinstance(document, list) else [document]
    return {f"{name}, event {number}": json.dumps(fields) for number, fields in enumerate(objects, 1)}


def _read_line(where: str, text: str, times: TimeFormat) -> Line:
    try:
        fields = json.loads(text.strip(PADDING), object_pairs_hook=without_repeated_keys, parse_float=SpeltFloat)
        return Line(where, text, parse_event(fields, times))
    except InputError as error:
        return Line(where, text, None, str(error))
    except (ValueError, RecursionError) as error:
        return Line(where, text, None, f"it is not JSON: {error}")


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True
