"""The types of event. A new type is one subclass of `Event` here, and one line in `EVENT_TYPES`."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from pydantic import ValidationError

from flowrec.errors import FlowRecError, InputError, did_you_mean, quote_some
from flowrec.tasks.events.changes import BaseChange, NewEdge, switch_event
from flowrec.tasks.events.event import Event, Filing
from flowrec.tasks.events.horizon import Horizon
from flowrec.tasks.events.openings import Opening
from flowrec.tasks.events.recent_flows import RecentFlows
from flowrec.tasks.events.schedule import Schedule
from flowrec.tasks.ingest.formats.event_schema import (
    Amount,
    Amounts,
    Name,
    Paths,
    Period,
    Record,
    TimeFormat,
    without_repeated_keys,
)
from flowrec.updates import events as engine
from flowrec.updates.routing import Routing
from flowrec.updates.topology import Place, place_id


class Forecast(Event):
    """Changes one series' base forecast for the period `ds`."""

    series: Name
    ds: Period
    value: Amount

    ignored_keys: ClassVar[Mapping[str, str]] = {"effective": "a forecast event changes only the period `ds`"}
    replaceable: ClassVar[bool] = True

    @property
    def subject(self) -> tuple[str, ...]:
        return "forecast", self.series.removeprefix("path:"), str(self.ds)

    def check(self, filing: Filing, horizon: Horizon, routing: Routing, schedule: Schedule) -> None:
        if self.ds not in horizon:
            raise InputError(f"`ds` is not among the {horizon.steps} steps of the published forecast")

    def change(self, filing: Filing, horizon: Horizon) -> BaseChange | None:
        return BaseChange(self.id, self.series, self.ds, self.value) if self.ds in horizon else None

    def has_expired(self, cutoff: int) -> bool:
        return self.ds <= cutoff


class AddEdge(Event):
    """Adds paths over an edge, which may be new. `forecast` is the whole edge's, until the paths have history."""

    source: Name
    target: Name
    paths: Paths
    forecast: Amounts
    cost: Amount | None = None
    capacity: Amount | None = None

    shapes_network: ClassVar[bool] = True

    @property
    def subject(self) -> tuple[str, ...]:
        return "add", self.source, self.target

    def check(self, filing: Filing, horizon: Horizon, routing: Routing, schedule: Schedule) -> None:
        step = max(horizon.step_of(self.start(filing)), 0)
        event = engine.AddEdge(
            self.source, self.target, self.paths, self.forecast, cost=self.cost, capacity=self.capacity, start=step
        )
        _require_applicable(event, routing)

    def change(self, filing: Filing, horizon: Horizon) -> NewEdge:
        return NewEdge(self.opening(filing))

    def opening(self, filing: Filing) -> Opening:
        return Opening(
            id=self.id,
            source=self.source,
            target=self.target,
            paths={name.removeprefix("path:"): list(nodes) for name, nodes in self.paths.items()},
            start=self.start(filing),
            forecast=np.atleast_1d(self.forecast).tolist(),
            forecast_start=filing.cutoff + 1,
            cost=self.cost,
            capacity=self.capacity,
            twins=[name.removeprefix("path:") for name in filing.twins or ()],
        )

    def twins(self, routing: Routing) -> list[str]:
        paths_along = routing.topology.paths_along
        return [name for name, nodes in self.paths.items() if set(paths_along(tuple(nodes))) - routing.detours]

    def reaches_history(self, filing: Filing, recent: RecentFlows) -> bool:
        if self.start(filing) <= recent.cutoff:
            return True
        # A run takes a listed path that has no history for the new one, if their routes are the same.
        return any(recent.has_unused_path(tuple(nodes)) for nodes in self.paths.values())


class _PlaceEvent(Event):
    """Closes or opens one node or edge."""

    shapes_network: ClassVar[bool] = True
    replaceable: ClassVar[bool] = True

    @property
    def place(self) -> Place:
        raise NotImplementedError

    @property
    def subject(self) -> tuple[str, ...]:
        return "switch", *self.place

    @property
    def subject_date(self) -> int | None:
        return self.effective

    def reaches_history(self, filing: Filing, recent: RecentFlows) -> bool:
        return self.start(filing) <= recent.cutoff


class _OnNode(_PlaceEvent):
    node: Name

    @property
    def place(self) -> Place:
        return (self.node,)


class _OnEdge(_PlaceEvent):
    source: Name
    target: Name

    @property
    def place(self) -> Place:
        return self.source, self.target


class _Remove(_PlaceEvent):
    @property
    def closes(self) -> Place:
        return self.place

    def check(self, filing: Filing, horizon: Horizon, routing: Routing, schedule: Schedule) -> None:
        # A closure after the horizon moves nothing, but its place must exist.
        _require_applicable(switch_event(self.place, True, horizon.steps), routing)

    def write_into(self, schedule: Schedule, filing: Filing) -> None:
        schedule.close(self.place, self.id, self.start(filing))

    def bears_on(self, filing: Filing, horizon: Horizon, schedule: Schedule) -> bool:
        return self.id in schedule.ids_within(self.place, horizon)

    def reaches_history(self, filing: Filing, recent: RecentFlows) -> bool:
        # A run takes a silence just before a closure for the closure's real start.
        return super().reaches_history(filing, recent) or recent.place_fell_silent(self.place)


class _Restore(_PlaceEvent):
    def check(self, filing: Filing, horizon: Horizon, routing: Routing, schedule: Schedule) -> None:
        if not schedule.unfinished(self.place, min(self.start(filing), horizon.first_period)):
            raise InputError(f"{place_id(self.place)!r} is not closed, so it cannot be restored")

    def write_into(self, schedule: Schedule, filing: Filing) -> None:
        schedule.restore(self.place, self.id, self.start(filing))

    def bears_on(self, filing: Filing, horizon: Horizon, schedule: Schedule) -> bool:
        return self.start(filing) in horizon


class RemoveEdge(_OnEdge, _Remove):
    """Closes an edge. Each path on it takes the shortest route that is left."""


class RemoveNode(_OnNode, _Remove):
    """Closes a node. Each path through it takes the shortest route that is left."""


class RestoreEdge(_OnEdge, _Restore):
    """Opens a closed edge, and its flow returns."""


class RestoreNode(_OnNode, _Restore):
    """Opens a closed node, and its flow returns."""


class Revoke(Event):
    """Makes the event with the id `event` count as never filed."""

    event: Name

    ignored_keys: ClassVar[Mapping[str, str]] = {"mode": "after a revoke, each other event keeps its own mode"}
    refused_keys: ClassVar[Mapping[str, str]] = {
        "effective": "a revoke has no `effective`, since it undoes an event whole; to end a closure, restore it"
    }
    shapes_network: ClassVar[bool] = True

    @property
    def subject(self) -> tuple[str, ...]:
        return "revoke", self.event

    @property
    def revokes(self) -> str:
        return self.event


EVENT_TYPES: dict[str, type[Event]] = {
    "forecast": Forecast,
    "add_edge": AddEdge,
    "remove_edge": RemoveEdge,
    "remove_node": RemoveNode,
    "restore_edge": RestoreEdge,
    "restore_node": RestoreNode,
    "revoke": Revoke,
}


def _require_applicable(event: engine.Structural, routing: Routing) -> None:
    """Lets the engine try the event, so that it raises for a bad one, and then puts the numbers back."""
    routing.sheet.begin()
    try:
        routing.copy().apply(event)
    finally:
        routing.sheet.undo()
        routing.sheet.begin()


def parse_event(fields: object, times: TimeFormat) -> Event:
    """Checks a JSON value from a file. Keys and the type may be in any case, and a null key counts as absent."""
    if not isinstance(fields, dict):
        raise InputError("an event must be a JSON object")
    fields = without_repeated_keys([(key.strip().lower(), value) for key, value in fields.items() if value is not None])
    type_name = str(fields.get("type")).strip().lower()
    if type_name not in EVENT_TYPES:
        known = quote_some(EVENT_TYPES, len(EVENT_TYPES))
        raise InputError(f"unknown type {fields.get('type')!r} (known: {known}){did_you_mean(type_name, EVENT_TYPES)}")
    event_class = EVENT_TYPES[type_name]
    for key, message in event_class.refused_keys.items():
        if key in fields:
            raise InputError(message)
    try:
        return event_class.model_validate(fields | {"type": type_name}, context=times)
    except ValidationError as error:
        raise InputError(_describe(error, type_name)) from None


def _describe(error: ValidationError, type_name: str) -> str:
    """Names a misspelt key first, since it also leaves one missing."""
    problems = error.errors()
    unknown = [problem["loc"][0] for problem in problems if problem["type"] == "extra_forbidden"]
    if unknown:
        suggestion = did_you_mean(unknown[0], EVENT_TYPES[type_name].model_fields)
        return f"unknown key {unknown[0]!r} for a {type_name} event{suggestion}"
    missing = [problem["loc"][0] for problem in problems if problem["type"] == "missing"]
    if missing:
        return f"a {type_name} event needs {quote_some(missing)}"
    return "; ".join(str(problem.get("ctx", {}).get("error", problem["msg"])) for problem in problems)


def stored_event(record: Record) -> Event:
    """Reads an event from a version. It was checked when it was filed, and its times are periods already."""
    if record["type"] not in EVENT_TYPES:
        raise FlowRecError(f"the store holds an event of the unknown type {record['type']!r}; upgrade FlowRec")
    return EVENT_TYPES[record["type"]].model_construct(**record)
