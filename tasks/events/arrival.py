"""Puts the events of several files in one order, in which the files' names have no part."""

from collections import defaultdict
from dataclasses import dataclass

from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.inbox import Delivery
from flowrec.tasks.events.timeline import place_of
from flowrec.tasks.ingest.formats.event_schema import Record
from flowrec.tasks.ingest.formats.events import Line, read_events
from flowrec.tasks.store.files import natural


@dataclass(frozen=True)
class Arrival:
    line: Line
    delivery: Delivery

    @property
    def record(self) -> Record:
        return self.line.record or {}


def subject(record: Record) -> tuple[str, ...]:
    """What an event is about. Two with the same subject must keep their order."""
    if record["type"] == "forecast":
        return "forecast", record["series"].removeprefix("path:"), str(record["ds"])
    if record["type"] == "revoke":
        return "revoke", record["event"]
    return "add" if record["type"] == "add_edge" else "switch", *place_of(record)


def arrivals(config: Config, deliveries: list[Delivery], calendar: Calendar) -> list[Arrival]:
    """Files go by their time of arrival, and then by their first id. A place's dated events go by their dates."""
    files = []
    for one in deliveries:
        try:
            lines = read_events(one.content, one.name, calendar, config.form(one.name))
        except InputError as error:
            lines = [Line(one.name, one.content.decode(errors="backslashreplace"), None, str(error))]
        first = next((line.record["id"] for line in lines if line.record), "")
        files.append(((one.arrived, natural(first)), [Arrival(line, one) for line in lines]))
    found = [arrival for _, own in sorted(files, key=lambda file: file[0]) for arrival in own]
    dated = defaultdict(list)
    for k, arrival in enumerate(found):
        if "effective" in arrival.record and subject(arrival.record)[0] == "switch":
            dated[subject(arrival.record)].append(k)
    for places in dated.values():
        own = [found[k] for k in places]
        if len({arrival.delivery.key for arrival in own}) > 1:
            for k, arrival in zip(places, sorted(own, key=lambda one: one.record["effective"]), strict=True):
                found[k] = arrival
    return found
