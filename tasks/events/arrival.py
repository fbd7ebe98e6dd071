"""Puts the events of several files in one order, in which the files' names have no part."""

from collections import defaultdict
from dataclasses import dataclass

from flowrec.calendar import Calendar
from flowrec.errors import InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events.inbox import Delivery
from flowrec.tasks.ingest.formats.events import Line, read_events
from flowrec.tasks.store.files import natural_sort_key


@dataclass(frozen=True)
class Arrival:
    """One entry of a delivered file."""

    line: Line
    delivery: Delivery


def arrivals(config: Config, deliveries: list[Delivery], calendar: Calendar) -> list[Arrival]:
    """Reads the files, and lists their entries in the order in which they are to be applied.

    Files go by their time of arrival, and then by their first id. A place's dated events go by their dates.
    """
    files = [(delivery, _read(config, delivery, calendar)) for delivery in deliveries]
    files.sort(key=lambda file: (file[0].arrived, natural_sort_key(_first_id(file[1]))))
    return _dated_in_order([Arrival(line, delivery) for delivery, lines in files for line in lines])


def _read(config: Config, delivery: Delivery, calendar: Calendar) -> list[Line]:
    """A file that cannot be read at all becomes one bad line."""
    try:
        return read_events(delivery.content, delivery.name, calendar, config.read_options(delivery.name))
    except InputError as error:
        return [Line(delivery.name, delivery.content.decode(errors="backslashreplace"), None, str(error))]


def _first_id(lines: list[Line]) -> str:
    return next((line.event.id for line in lines if line.event), "")


def _dated_in_order(arrived: list[Arrival]) -> list[Arrival]:
    """Lets the dated events on one subject swap places until they go by date, unless one file holds them all."""
    dates_by_subject: dict[tuple[str, ...], dict[int, int]] = defaultdict(dict)  # each date, by its event's position
    for position, arrival in enumerate(arrived):
        event = arrival.line.event
        if event and event.subject_date is not None:
            dates_by_subject[event.subject][position] = event.subject_date

    ordered = list(arrived)
    for dates in dates_by_subject.values():
        files = {arrived[position].delivery.key for position in dates}
        if len(files) > 1:
            by_date = sorted(dates, key=dates.__getitem__)
            for position, source in zip(dates, by_date, strict=True):
                ordered[position] = arrived[source]
    return ordered
