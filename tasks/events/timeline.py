"""Which routes were open at each time. History, runs, backfills and updates ask here, and never read events."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flowrec.arrays import Mask
from flowrec.network import Route
from flowrec.tasks.events.changes import Change, Opening, Override, Switch
from flowrec.tasks.ingest.formats.event_schema import Record
from flowrec.tasks.store.files import digest
from flowrec.updates.topology import Place


@dataclass(frozen=True)
class Closure:
    id: str
    start: int
    end: float = math.inf  # the first period at which it is open again


def place_of(record: Record) -> Place:
    return (record["node"],) if "node" in record else (record["source"], record["target"])


def start_of(record: Record) -> int:
    return int(record.get("effective", record["cutoff"] + 1))


def revoked(records: Sequence[Record]) -> set[str]:
    """The ids of the events that count as never filed. A revoke that is itself revoked does nothing."""
    found: set[str] = set()
    for record in reversed(records):
        if record["type"] == "revoke" and record["id"] not in found:
            found.add(record["event"])
    return found


def _orphans(records: list[Record], undone: set[str]) -> set[str]:
    """The restores all of whose closures have been revoked since. They must not call off another instead."""
    places = {place_of(one) for one in records if one["id"] in undone and one["type"].startswith("remove")}
    if not any(one["type"].startswith("restore") and place_of(one) in places for one in records):
        return set()
    found, then = set[str](), Timeline()
    for k, record in enumerate(records):
        if record["type"] == "revoke":  # each restore is judged by what held when it was filed
            then, gone = Timeline(), revoked(records[: k + 1])
            for one in (one for one in records[:k] if one["id"] not in gone):
                then.add(one)
            continue
        if record["type"].startswith("restore") and place_of(record) in places:
            hit = {one.id for one in then.hit_by(record)}
            found.update([record["id"]] if hit <= undone else [])
        then.add(record)
    return found


class Timeline:
    """The ledger's events, folded. Closures that were undone before they began leave next to nothing."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.records: list[Record] = []
        self.openings: list[Opening] = []
        self.created: dict[str, Route] = {}  # paths that updates made, by name
        self.ever_closed: set[Place] = set()
        self.undone: dict[Place, frozenset[int]] = {}  # when it closed and opened at once, perhaps both filed late
        self._lasting: dict[Place, tuple[Closure, ...]] = {}
        self._ended: dict[Place, dict[tuple[int, float], Closure]] = {}
        self._last_end: dict[Place, float] = {}
        records = list(records)
        undone = revoked(records)
        self._filed = records if undone else []  # kept, since an earlier as-of has not seen the revoke
        undone |= _orphans(records, undone)
        for record in records:
            self.add(record | {"revoked": True} if record["id"] in undone else record)

    def copy(self) -> "Timeline":
        twin = copy.copy(self)
        vars(twin).update({name: part.copy() for name, part in vars(self).items()})
        vars(twin).update(_ended={place: closures.copy() for place, closures in self._ended.items()})
        return twin

    def known_at(self, cutoff: int) -> "Timeline":
        """What had been filed when the history ended there. Names stay, since they only let the history be read."""
        known = Timeline(one for one in self._filed or self.records if one["filed"] <= cutoff < one.get("ds", math.inf))
        known.created, known.ever_closed = self.created, self.ever_closed
        return known

    @property
    def key(self) -> str:
        return digest([(one["id"], one["filed"], one["cutoff"]) for one in self.records])

    @property
    def content_key(self) -> str:
        """A digest of all that the events contribute to a prepared history or a forecast."""
        incidental = ("note", "author", "arrived", "created")
        return digest([{key: record[key] for key in record if key not in incidental} for record in self.records])

    @property
    def names_key(self) -> str:
        """A digest of the paths that events created and the places that they closed, by which history is read."""
        return digest(self.created, sorted(self.ever_closed))

    @property
    def has_events(self) -> bool:
        return bool(self.records)

    def ids_filed_after(self, cutoff: int) -> list[str]:
        """Lists the events that count, but that a run as of this cutoff does not see."""
        return [record["id"] for record in self.records if record["filed"] > cutoff]

    def add(self, record: Record) -> None:
        self.created |= {name: tuple(route) for name, route in record.get("created", {}).items()}
        if record.get("superseded") or record["type"] == "revoke":
            return
        if record["type"] == "add_edge":
            self.created |= {name: tuple(route) for name, route in _opening(record).paths.items()}
        elif record["type"].startswith("remove"):
            self.ever_closed.add(place_of(record))
        if record.get("revoked"):  # only its names stay, by which history may have been delivered
            return
        self.records.append(record)
        if record["type"] == "add_edge":
            self.openings.append(_opening(record))
        elif record["type"].startswith("remove"):
            place = place_of(record)
            self._lasting[place] = (*self._lasting.get(place, ()), Closure(record["id"], start_of(record)))
        elif record["type"].startswith("restore"):
            self._restore(record)

    def hit_by(self, restore: Record) -> list[Closure]:
        """The closures that hold at its time; or, if there is none, the next that is planned."""
        unfinished = self._closures(place_of(restore), time := start_of(restore))
        first = max(time, min((one.start for one in unfinished), default=time))
        return [one for one in unfinished if one.start <= first]

    def _restore(self, record: Record) -> None:
        place, time, hit = place_of(record), start_of(record), self.hit_by(record)
        ended = self._ended.setdefault(place, {})
        self._lasting[place] = tuple(one for one in self._lasting.get(place, ()) if one not in hit)
        for closure in hit:
            ended.pop((closure.start, closure.end), None)
            if closure.start < time:
                ended[closure.start, time] = replace(closure, end=time)
                self._last_end[place] = max(self._last_end.get(place, time), time)
        if any(one.start == time for one in hit) and time not in self.undone.get(place, ()):
            self.undone[place] = self.undone.get(place, frozenset()) | {time}
        elif len(hit) == 1 and hit[0].start >= time and hit[0].end == math.inf:
            before = self.records[-2]
            if (before["id"], before["filed"]) == (hit[0].id, record["filed"]):
                del self.records[-2:]

    def _closures(self, place: Place, time: float) -> list[Closure]:
        """Those that have not ended by this time."""
        ended = self._ended[place].values() if time < self._last_end.get(place, -math.inf) else ()
        return [*(one for one in ended if one.end > time), *self._lasting.get(place, ())]

    def restorable(self, record: Record) -> bool:
        return bool(self._closures(place_of(record), min(start_of(record), record["cutoff"] + 1)))

    def closed(self, place: Place, first: int, count: int) -> Mask:
        """For `count` periods from the first."""
        closed = np.zeros(count, dtype=bool)
        for one in self._closures(place, first):
            closed[max(one.start - first, 0) : int(min(one.end - first, count))] = True
        return closed

    def closed_at(self, period: int) -> list[list[str]]:
        return sorted(list(place) for place in self.ever_closed if self.closed(place, period, 1)[0])

    def switch(self, place: Place, cutoff: int, horizon: int) -> Switch:
        ids = [one.id for one in self._closures(place, cutoff + 1) if one.start <= cutoff + horizon]
        return Switch(ids, list(place), self.closed(place, cutoff + 1, horizon).tolist())

    def changes(self, cutoff: int, horizon: int) -> list[Change]:
        """What bears on the forecast after this cutoff, in the order of filing.

        An override or a new edge means what it did on the network of its day. Between two of them, only the net effect
        of the closures counts.
        """
        then, found = Timeline(), list[Change]()
        touched: dict[Place, None] = {}
        told: dict[Place, list[bool]] = {}

        def settle() -> None:
            for place in touched:
                switch = then.switch(place, cutoff, horizon)
                if switch.closed != told.get(place, [False] * horizon):
                    found.append(switch)
                    told[place] = switch.closed
            touched.clear()

        for record in self.records:
            if record["type"] == "forecast":
                if 0 < record["ds"] - cutoff <= horizon:
                    settle()
                    found.append(Override(record["id"], record["series"], record["ds"], record["value"]))
            elif record["type"] == "add_edge":
                settle()
                found.append(_opening(record))
            else:
                then.add(record)
                touched[place_of(record)] = None
        settle()
        return found


def _opening(record: Record) -> Opening:
    paths = {name.removeprefix("path:"): route for name, route in record["paths"].items()}
    forecast, twins = np.atleast_1d(record["forecast"]).tolist(), record.get("twins", ())
    return Opening(
        *(record["id"], record["source"], record["target"], paths, start_of(record), forecast, record["cutoff"] + 1),
        *(record.get("cost"), record.get("capacity"), [name.removeprefix("path:") for name in twins]),
    )
