"""The keys of each type of event in a file. A new type is one class here and one line in `TYPES`."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, ValidationInfo

from flowrec.calendar import Calendar
from flowrec.errors import InputError, nearest, some
from flowrec.tasks.ingest.formats.table import clean_label
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.times import moment, period_of
from flowrec.updates import events

Record = dict[str, Any]  # an event as the store keeps it: checked, with its times as periods


def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        raise InputError(f"the key {some(key for key in found if keys.count(key) > 1)} is given twice")
    return found


def _name(value: Any, info: ValidationInfo) -> str:
    text = clean_label(getattr(value, "text", str(value)))
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not text:
        raise InputError(f"`{info.field_name}` must be a name, not {value!r}")
    return text


def _number(value: Any, info: ValidationInfo) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise InputError(f"`{info.field_name}` must be a finite JSON number, not {str(value)[:60]!r}")
    return float(value)


def _numbers(value: Any, info: ValidationInfo) -> float | list[float]:
    return [_number(one, info) for one in value] if isinstance(value, list) else _number(value, info)


def _paths(value: Any, info: ValidationInfo) -> dict[str, list[str]]:
    if not isinstance(value, dict) or not all(isinstance(nodes, list) for nodes in value.values()):
        raise InputError('`paths` must map each name to a list of nodes, as in {"p8": ["A", "C"]}')
    return once([(_name(name, info), [_name(node, info) for node in nodes]) for name, nodes in value.items()])


def _period(value: Any, info: Any) -> int:
    return period_of(value, info.context["calendar"], info.context["options"], "`ds`")


def _first_period(value: Any, info: Any) -> int:
    """The first period that is labelled no earlier."""
    calendar = info.context["calendar"]
    return int(calendar.last_until(moment(value, calendar, info.context["options"], "`effective`") - 1) + 1)


Name = Annotated[str, BeforeValidator(_name)]
Amount = Annotated[float, BeforeValidator(_number)]


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    id: Name
    type: str
    mode: Annotated[str, BeforeValidator(lambda mode: events.Event(mode=str(mode).strip().lower()).mode)] = "local"
    effective: Annotated[int | None, BeforeValidator(_first_period)] = None
    note: Any = None


class ForecastEntry(Entry):
    series: Name
    ds: Annotated[int, BeforeValidator(_period)]
    value: Amount


class NodeEntry(Entry):
    node: Name


class EdgeEntry(Entry):
    source: Name
    target: Name


class NewEdgeEntry(EdgeEntry):
    paths: Annotated[dict[str, list[str]], BeforeValidator(_paths)]
    forecast: Annotated[float | list[float], BeforeValidator(_numbers)]
    cost: Amount | None = None
    capacity: Amount | None = None


class RevokeEntry(Entry):
    event: Name


TYPES: dict[str, type[Entry]] = {
    "forecast": ForecastEntry,
    "add_edge": NewEdgeEntry,
    "remove_edge": EdgeEntry,
    "remove_node": NodeEntry,
    "restore_edge": EdgeEntry,
    "restore_node": NodeEntry,
    "revoke": RevokeEntry,
}


def ensure_record(given: Any, calendar: Calendar, options: ReadOptions) -> Record:
    if not isinstance(given, dict):
        raise InputError("an event must be a JSON object")
    given = once([(key.strip().lower(), value) for key, value in given.items() if value is not None])
    kind = str(given.get("type")).strip().lower()
    if kind not in TYPES:
        raise InputError(f"unknown type {given.get('type')!r} (known: {some(TYPES, 9)}){nearest(kind, TYPES)}")
    if kind == "revoke" and "effective" in given:
        raise InputError("a revoke has no `effective`, since it undoes an event whole; to end a closure, restore it")
    try:
        entry = TYPES[kind].model_validate(given | {"type": kind}, context={"calendar": calendar, "options": options})
    except ValidationError as error:
        raise InputError(_cause(error, kind)) from None
    return entry.model_dump(exclude={"note"}, exclude_none=True)


def _cause(error: ValidationError, kind: str) -> str:
    """A misspelt key first, since it also leaves one missing."""
    problems = error.errors()
    if unknown := [one["loc"][0] for one in problems if one["type"] == "extra_forbidden"]:
        return f"unknown key {unknown[0]!r} for a {kind} event{nearest(unknown[0], TYPES[kind].model_fields)}"
    if absent := [one["loc"][0] for one in problems if one["type"] == "missing"]:
        return f"a {kind} event needs {some(absent)}"
    return "; ".join(str(one.get("ctx", {}).get("error", one["msg"])) for one in problems)
