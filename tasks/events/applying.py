"""Applies delivered events to a forecast, and tells the good ones from the repeats and the bad."""

from dataclasses import dataclass, field, replace
from typing import Any

from flowrec.errors import FlowRecError, InputError
from flowrec.network import path_id, route_name
from flowrec.readers.events import Line, Record, to_event
from flowrec.structure import id_index
from flowrec.updates.engine import LiveState, Update
from tasks.store.versions import Version

OURS = ("cutoff", "created", "twins")  # what the store adds to an event


@dataclass
class Receipt:
    version: Version | None = None
    repeats: list[str] = field(default_factory=list)
    rejected: list[Line] = field(default_factory=list)
    set_aside: str = ""  # the file that holds the rejected lines


@dataclass
class Application:
    live: LiveState
    cutoff: int
    receipt: Receipt
    known: dict[str, Record] = field(default_factory=dict)
    events: list[Record] = field(default_factory=list)
    updates: list[tuple[list[str], Update]] = field(default_factory=list)

    def apply(self, lines: list[Line]) -> None:
        """All in one burst if it can; otherwise in halves, until the bad events stand alone."""
        burst: list[Line] = []
        ids: set[str] = set()
        for line in lines:
            if line.record and line.record["id"] in ids:  # a repeat only if the first of them is applied
                self._burst(burst)
                burst, ids = [], set()
            if line.record is None:
                self.receipt.rejected.append(line)
            elif (earlier := self.known.get(line.record["id"])) is None:
                burst.append(line)
                ids.add(line.record["id"])
            elif {key: value for key, value in earlier.items() if key not in OURS} == line.record:
                self.receipt.repeats.append(line.record["id"])
            else:
                problem = (
                    f"the id {line.record['id']!r} belongs to another event, applied earlier; give this one its own"
                )
                self.receipt.rejected.append(replace(line, problem=problem))
        self._burst(burst)

    def _burst(self, lines: list[Line]) -> None:
        records, topology = [dict(line.record or {}) for line in lines], self.live.routing.topology
        if not records:
            return
        before = set(topology.routes)
        try:
            result = self.live.apply(*(self._event(record) for record in records))
        except FlowRecError as error:
            if len(lines) == 1:
                self.receipt.rejected.append(replace(lines[0], problem=str(error)))
            else:
                self._burst(lines[: len(lines) // 2])
                self._burst(lines[len(lines) // 2 :])
            return
        # Later history may name the paths that these events created.
        if created := {
            topology.id(s).removeprefix("path:"): list(r) for s, r in topology.routes.items() if s not in before
        }:
            records[-1]["created"] = created
        for record in records:
            paths = record.get("paths", {})
            if twins := [name for name in paths if path_id(route_name(paths[name])) in id_index(topology.origin)]:
                record["twins"] = twins
        self.known |= {record["id"]: record for record in records}
        self.events += records
        self.updates.append(([record["id"] for record in records], result))

    def _event(self, record: Record) -> Any:
        horizon = self.live.routing.sheet.horizon
        if record["type"] == "forecast" and not 0 < record["ds"] - self.cutoff <= horizon:
            raise InputError(f"`ds` is not among the {horizon} steps of the published forecast")
        return to_event(record, self.cutoff)
