"""Event files: JSON Lines, checked one line at a time so that a bad line does not stop the others."""

import json
from dataclasses import dataclass

from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.ingest.formats.archives import unpack
from flowrec.tasks.ingest.formats.event_schema import Record, ensure_record, once
from flowrec.tasks.ingest.formats.text import ReadOptions, decode


@dataclass(frozen=True)
class Line:
    where: str
    text: str
    record: Record | None
    problem: str = ""


def half_written(raw: bytes, name: str, options: ReadOptions) -> bool:
    """Whether the content is empty, or stops in the middle of its last line."""
    try:
        raw = unpack(raw, name)
    except InputError:
        return True
    for cut in range(4):  # the last character may be incomplete too
        try:
            text = decode(raw[: len(raw) - cut], name, options)[0].decode()
        except InputError:
            continue
        if cut or not text.strip():
            return True
        last = text.replace("\r", "\n").rsplit("\n", 1)[-1]
        return bool(last.strip()) and not _is_json(last) and not _is_json(text)
    return False


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def read_events(raw: bytes, name: str, calendar: Calendar, options: ReadOptions) -> list[Line]:
    text = decode(unpack(raw, name), name, options)[0].decode().replace("\r\n", "\n").replace("\r", "\n")
    entries = [(f"{name}, row {number}", line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if (len(entries) > 1 or text.lstrip().startswith("[")) and _is_json(text):  # one document, not lines
        whole = json.loads(text)
        items = whole if isinstance(whole, list) else [whole]
        entries = [(f"{name}, event {number}", json.dumps(item)) for number, item in enumerate(items, 1)]
    lines = []
    for where, line in entries:
        try:
            given = json.loads(line.strip("\ufeff \t\u00a0"), object_pairs_hook=once, parse_float=_Decimal)
            lines.append(Line(where, line, ensure_record(given, calendar, options)))
        except InputError as error:
            lines.append(Line(where, line, None, str(error)))
        except (ValueError, RecursionError) as error:
            lines.append(Line(where, line, None, f"it is not JSON: {error}"))
    return lines


class _Decimal(float):
    """Remembers its spelling, because a node may be called 1.50."""

    def __init__(self, text: str) -> None:
        self.text = text
