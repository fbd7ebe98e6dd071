"""Applies delivered events to a forecast, and tells the good ones from the repeats and the bad."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Mask
from flowrec.errors import FlowRecError, InputError, nearest
from flowrec.network import Network
from flowrec.tasks.events.arrival import Arrival, subject
from flowrec.tasks.events.timeline import Timeline, place_of, revoked, start_of
from flowrec.tasks.ingest.formats.event_schema import Record
from flowrec.tasks.ingest.formats.events import Line
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import MOST_MOVED, LiveState, Update
from flowrec.updates.events import AddEdge, Event, SetForecast
from flowrec.updates.topology import Place, place_id

OURS = ("cutoff", "filed", "arrived", "superseded", "created", "twins")  # what the store adds to an event


@dataclass
class Receipt:
    version: Version | None = None
    repeats: list[str] = field(default_factory=list)
    revoked: list[str] = field(default_factory=list)  # those of the repeats that no longer count
    rejected: list[Line] = field(default_factory=list)
    set_aside: str = ""  # the file that holds the rejected lines
    held: list[Line] = field(default_factory=list)  # they may depend on a file that is still being written
    held_files: set[str] = field(default_factory=set)


@dataclass
class Application:
    live: LiveState
    timeline: Timeline
    cutoff: int
    filed: int
    known: dict[str, Record]
    reroute: Callable[[Timeline], LiveState | None]  # the run's forecast under other events, if that can be had
    receipt: Receipt = field(default_factory=Receipt)
    events: list[Record] = field(default_factory=list)
    updates: list[tuple[list[str], Update]] = field(default_factory=list)
    parked: list[Arrival] = field(default_factory=list)

    def apply(self, arrivals: list[Arrival], patient: bool = False) -> Receipt:
        """An event that fails waits for the other files, which may hold what it needs; if `patient`, for a pass."""
        readable = [one for one in arrivals if one.record]
        ids = [one.record["id"] for one in readable]
        if len(set(ids) - self.known.keys()) < len(ids) or self._burst(readable):
            for _, file in groupby(readable, key=lambda one: one.delivery.key):
                count, earlier = len(self.events), bool(self.parked)
                self._offer(list(file))
                while earlier and len(self.events) > count:
                    count, again, self.parked = len(self.events), self.parked, []
                    self._offer(again)
        while self.parked and not patient:
            again, self.parked, heads = self.parked, [], set()
            for one in again:  # those that only queued behind a bad event get their turn
                if one.line.problem and _queue(one) not in heads:
                    self.receipt.rejected.append(one.line)
                else:
                    self._offer([one])
                heads.add(_queue(one))
        self.receipt.revoked = sorted(revoked(list(self.known.values())).intersection(self.receipt.repeats))
        self.receipt.held = [one.line for one in self.parked if one.line.problem]
        self.receipt.held_files = {one.delivery.key for one in self.parked}
        self.receipt.rejected += [one.line for one in arrivals if not one.record]
        order = {one.line.where: k for k, one in enumerate(arrivals) if one.delivery.key not in self.receipt.held_files}
        self.receipt.rejected = sorted(
            (one for one in self.receipt.rejected if one.where in order), key=lambda one: order[one.where]
        )
        return self.receipt

    def _offer(self, arrivals: list[Arrival]) -> None:
        burst: dict[str, Arrival] = {}
        for one in arrivals:
            if (name := one.record["id"]) in burst:  # a repeat only if the first of them is applied
                self._bisect(list(burst.values()))
                burst = {}
            if (earlier := self.known.get(name)) is None:
                burst[name] = one
            elif {key: value for key, value in earlier.items() if key not in OURS} == one.record:
                self.receipt.repeats.append(name)
            else:
                problem = f"the id {name!r} belongs to another event, applied earlier; give this one its own"
                self.receipt.rejected.append(replace(one.line, problem=problem))
        self._bisect(list(burst.values()))

    def _bisect(self, arrivals: list[Arrival]) -> None:
        """All in one burst if it can; otherwise in halves, until the bad events stand alone."""
        queues = set(map(_queue, self.parked))
        problem = "" if any(_queue(one) in queues for one in arrivals) else self._burst(arrivals)
        if problem is not None and len(arrivals) == 1:
            self.parked.append(replace(arrivals[0], line=replace(arrivals[0].line, problem=problem)))
        elif problem is not None:
            self._bisect(arrivals[: len(arrivals) // 2])
            self._bisect(arrivals[len(arrivals) // 2 :])

    def _burst(self, arrivals: list[Arrival]) -> str | None:
        """Applies all of them, or else none and says why."""
        if not arrivals:
            return None
        if any(one.record["type"] == "revoke" for one in arrivals):
            return self._revoke(arrivals[0]) if len(arrivals) == 1 else "a revoke is applied by itself"
        timeline, routing, events = self.timeline.copy(), self.live.routing, list[Event]()
        records, before, closed = list(map(self._stamped, arrivals)), set(routing.topology.routes), dict(routing.closed)
        try:
            for record in records:
                events += self._translate(record | {"cutoff": self.cutoff}, timeline, closed)
            result = self.live.apply(*events)
        except FlowRecError as error:
            return str(error)
        topology = self.live.routing.topology
        # Later history may name the paths that these events created.
        if created := {
            topology.id(s).removeprefix("path:"): list(r) for s, r in topology.routes.items() if s not in before
        }:
            records[-1]["created"] = created
        self.timeline = timeline
        self.known |= {record["id"]: record for record in records}
        self.events += records
        self.updates.append(([record["id"] for record in records], result))
        return None

    def _revoke(self, arrival: Arrival) -> str | None:
        record: Record = arrival.record | {"filed": min(self.filed, self.cutoff), "arrived": arrival.delivery.arrived}
        started = time.perf_counter()
        if (name := record["event"]) not in self.known:
            return f"there is no event {name!r} to revoke{nearest(name, self.known)}"
        if name in revoked(list(self.known.values())):
            return f"the event {name!r} is revoked already"
        timeline = Timeline({"cutoff": self.cutoff} | one for one in (*self.known.values(), record))
        try:
            live = self.reroute(timeline)
        except FlowRecError as error:
            return str(error)
        if live is None:
            return "this forecast is of an earlier release, which kept no state from before its events; run first"
        self.updates.append(([record["id"]], _between(self.live, live, time.perf_counter() - started)))
        self.live, self.timeline, self.known[record["id"]] = live, timeline, record
        self.events.append(record)
        return None

    def _stamped(self, arrival: Arrival) -> Record:
        record: Record = arrival.record | {"filed": self.filed, "arrived": arrival.delivery.arrived}
        routing = self.live.routing
        if isinstance(routing.topology.origin, Network) and "paths" in record:
            beside = {
                name: routing.topology.paths_along(tuple(nodes))
                for name, nodes in record["paths"].items()
                if len(nodes) > 1
            }
            record["twins"] = [name for name, slots in beside.items() if set(slots) - routing.detours]
        if (
            arrival.delivery.slow and record["type"] != "add_edge"
        ):  # had it been quick, a later event would have undone it
            later = (one for one in self.known.values() if one.get("arrived", 0) > record["arrived"])
            when = record.get("effective", -math.inf)
            if any(subject(one) == subject(record) and one.get("effective", -math.inf) <= when for one in later):
                record["superseded"] = True
        return record

    def _translate(self, record: Record, timeline: Timeline, closed: dict[Place, Mask]) -> list[Event]:
        """Adds it to the timeline, and returns the events that bring the forecast in line with that."""
        horizon, mode = self.live.routing.sheet.horizon, record["mode"]
        if record.get("superseded"):
            return []
        if record["type"].startswith("restore") and not timeline.restorable(record):
            raise InputError(f"{place_id(place_of(record))!r} is not closed, so it cannot be restored")
        timeline.add(record)
        if record["type"] == "forecast":
            if not 0 < record["ds"] - self.cutoff <= horizon:
                raise InputError(f"`ds` is not among the {horizon} steps of the published forecast")
            return [SetForecast(record["series"], record["ds"] - self.cutoff - 1, record["value"], mode=mode)]
        if record["type"] == "add_edge":
            given = {
                key: record[key]
                for key in ("source", "target", "paths", "forecast", "cost", "capacity")
                if key in record
            }
            return [AddEdge(**given, start=max(start_of(record) - self.cutoff - 1, 0), mode=mode)]
        switch = timeline.switch(place := place_of(record), self.cutoff, horizon)
        events: list[Event] = [*switch.events(closed.get(place), mode)]
        closed[place] = np.array(switch.closed)
        # A closure after the horizon moves nothing, but the place must exist.
        return events or [switch.event(True, horizon, mode)] * record["type"].startswith("remove")


def _between(before: LiveState, after: LiveState, seconds: float) -> Update:
    old, new = (pd.DataFrame(one.values, one.structure.ids) for one in (before, after))
    moves = new.sub(old, fill_value=0)
    peaks = pd.Series(moves.to_numpy()[np.arange(len(moves)), moves.abs().to_numpy().argmax(axis=1)], moves.index)
    top, change = peaks.abs().nlargest(MOST_MOVED), float(np.linalg.norm(moves))
    return Update(
        "solved",
        peaks[top.index[top > 1e-9 * np.abs(after.values).max()]].to_dict(),
        change,
        change,
        after.stranded,
        seconds,
    )


def _queue(arrival: Arrival) -> tuple[Any, ...]:
    """Within a file, the events on one subject keep their order."""
    return arrival.delivery.key, subject(arrival.record)
