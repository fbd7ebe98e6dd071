"""The kinds of value that an event's keys hold, and how each is read from JSON.

Each is a pydantic annotation. The types of event that use them are in `flowrec.tasks.events.event_types`.
"""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, ValidationInfo

from flowrec.calendar import Calendar
from flowrec.errors import InputError, quote_some
from flowrec.tasks.ingest.formats.labels import clean_label
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.formats.times import period_of, seconds_of
from flowrec.updates import events as engine_events

Record = dict[str, Any]  # an event as a JSON object, in a file or in the store
Value = TypeVar("Value")

LARGEST_NUMBER = 1e300  # anything larger counts as infinite
CHARACTERS_QUOTED = 60  # of a value that an error refuses


@dataclass(frozen=True)
class TimeFormat:
    """What it takes to read an event's times as periods. It is the context of pydantic's validation."""

    calendar: Calendar
    options: ReadOptions


class SpeltFloat(float):
    """A JSON number that remembers its spelling, because a node may be called 1.50."""

    def __init__(self, text: str) -> None:
        self.text = text


def without_repeated_keys(pairs: list[tuple[str, Value]]) -> dict[str, Value]:
    """Returns the pairs as a dict, and refuses a key that comes twice."""
    by_key = dict(pairs)
    if len(by_key) < len(pairs):
        counts = Counter(key for key, _ in pairs)
        repeated = [key for key, count in counts.items() if count > 1]
        raise InputError(f"the key {quote_some(repeated)} is given twice")
    return by_key


def _read_name(value: object, info: ValidationInfo) -> str:
    name = clean_label(value.text if isinstance(value, SpeltFloat) else str(value))
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not name:
        raise InputError(f"`{info.field_name}` must be a name, not {value!r}")
    return name


def _read_text(value: object) -> str:
    """Takes any JSON value, and keeps one that is no string as its JSON text."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _read_mode(value: object) -> str:
    return engine_events.Event(mode=str(value).strip().lower()).mode


def _read_amount(value: object, info: ValidationInfo) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < LARGEST_NUMBER:
        raise InputError(f"`{info.field_name}` must be a finite JSON number, not {str(value)[:CHARACTERS_QUOTED]!r}")
    return float(value)


def _read_amounts(value: object, info: ValidationInfo) -> float | list[float]:
    if isinstance(value, list):
        return [_read_amount(amount, info) for amount in value]
    return _read_amount(value, info)


def _read_paths(value: object, info: ValidationInfo) -> dict[str, list[str]]:
    if not isinstance(value, dict) or not all(isinstance(nodes, list) for nodes in value.values()):
        raise InputError('`paths` must map each name to a list of nodes, as in {"p8": ["A", "C"]}')
    paths = []
    for name, nodes in value.items():
        paths.append((_read_name(name, info), [_read_name(node, info) for node in nodes]))
    return without_repeated_keys(paths)


def _time_format(info: ValidationInfo) -> TimeFormat:
    assert isinstance(info.context, TimeFormat)
    return info.context


def _read_period(value: object, info: ValidationInfo) -> int:
    times = _time_format(info)
    return period_of(value, times.calendar, times.options, f"`{info.field_name}`")


def _read_first_period(value: object, info: ValidationInfo) -> int:
    times = _time_format(info)
    instant = seconds_of(value, times.calendar, times.options, f"`{info.field_name}`")
    last_period_before = times.calendar.last_until(instant - 1)
    return int(last_period_before + 1)


Name = Annotated[str, BeforeValidator(_read_name)]
Text = Annotated[str, BeforeValidator(_read_text)]
Mode = Annotated[str, BeforeValidator(_read_mode)]  # "local" or "exact"
Amount = Annotated[float, BeforeValidator(_read_amount)]
Amounts = Annotated[float | Sequence[float], BeforeValidator(_read_amounts)]  # one number, or one for each step
Paths = Annotated[Mapping[str, Sequence[str]], BeforeValidator(_read_paths)]  # each path's nodes, by its name
Period = Annotated[int, BeforeValidator(_read_period)]
FirstPeriod = Annotated[int | None, BeforeValidator(_read_first_period)]  # the first that is labelled no earlier
