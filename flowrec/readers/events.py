"""Event files: JSON Lines, checked one line at a time so that a bad line does not stop the others."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest, some
from flowrec.readers.table import clean_label
from flowrec.readers.text import ReadOptions, decode, unpack
from flowrec.readers.times import moment, period_of
from flowrec.updates import events

Record = dict[str, Any]  # an event as the store keeps it: checked, with its times as periods

TYPES: dict[str, tuple[Callable[..., events.Event], tuple[str, ...], tuple[str, ...]]] = {
    "forecast": (events.SetForecast, ("series", "ds", "value"), ()),
    "add_edge": (events.AddEdge, ("source", "target", "paths", "forecast"), ("cost", "capacity")),
    "remove_edge": (events.RemoveEdge, ("source", "target"), ()),
    "remove_node": (events.RemoveNode, ("node",), ()),
    "restore_edge": (events.RestoreEdge, ("source", "target"), ()),
    "restore_node": (events.RestoreNode, ("node",), ()),
}
COMMON = ("id", "type", "mode", "effective", "note")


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
            given = json.loads(line.strip("\ufeff \t\u00a0"), object_pairs_hook=_once, parse_float=_Decimal)
            lines.append(Line(where, line, _record(given, calendar, options)))
        except InputError as error:
            lines.append(Line(where, line, None, str(error)))
        except (ValueError, RecursionError) as error:
            lines.append(Line(where, line, None, f"it is not JSON: {error}"))
    return lines


class _Decimal(float):
    """Remembers its spelling, because a node may be called 1.50."""

    def __init__(self, text: str) -> None:
        self.text = text


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        raise InputError(f"the key {some(key for key in found if keys.count(key) > 1)} is given twice")
    return found


def _name(value: Any, key: str) -> str:
    text = clean_label(getattr(value, "text", str(value)))
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not text:
        raise InputError(f"`{key}` must be a name, not {value!r}")
    return text


def _number(value: Any, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300 or math.isnan(value):
        raise InputError(f"`{key}` must be a finite JSON number, not {str(value)[:60]!r}")
    return float(value)


def _record(given: Any, calendar: Calendar, options: ReadOptions) -> Record:
    if not isinstance(given, dict):
        raise InputError("an event must be a JSON object")
    given = _once([(key.strip().lower(), value) for key, value in given.items() if value is not None])
    kind = str(given.get("type")).strip().lower()
    if kind not in TYPES:
        raise InputError(f"unknown type {given.get('type')!r} (known: {some(TYPES, 9)}){nearest(kind, TYPES)}")
    _, required, optional = TYPES[kind]
    for key in set(given) - set(known := (*COMMON, *required, *optional)):
        raise InputError(f"unknown key {key!r} for a {kind} event{nearest(key, known)}")
    if absent := [key for key in ("id", *required) if key not in given]:
        raise InputError(f"a {kind} event needs {some(absent)}")
    record: Record = {"type": kind, "mode": events.Event(mode=str(given.get("mode", "local")).strip().lower()).mode}
    for key, value in given.items():
        if key in ("id", "series", "source", "target", "node"):
            record[key] = _name(value, key)
        elif key == "ds":
            record[key] = period_of(value, calendar, options, "`ds`")
        elif key == "effective":  # the first period labelled no earlier
            record[key] = calendar.last_until(moment(value, calendar, options, "`effective`") - 1) + 1
        elif key == "paths":
            if not isinstance(value, dict) or not all(isinstance(nodes, list) for nodes in value.values()):
                raise InputError('`paths` must map each name to a list of nodes, as in {"p8": ["A", "C"]}')
            record[key] = _once([(_name(name, key), [_name(n, key) for n in nodes]) for name, nodes in value.items()])
        elif key == "forecast" and isinstance(value, list):
            record[key] = [_number(one, key) for one in value]
        elif key not in COMMON:
            record[key] = _number(value, key)
    return record


def to_event(record: Record, cutoff: int) -> events.Event:
    """The event in steps of the forecast that follows this cutoff."""
    kind, required, optional = TYPES[record["type"]]
    if kind is events.SetForecast:
        return kind(record["series"], record["ds"] - cutoff - 1, record["value"], mode=record["mode"])
    start = max(record.get("effective", cutoff + 1) - cutoff - 1, 0)
    return kind(**{key: record[key] for key in (*required, *optional, "mode") if key in record}, start=start)
