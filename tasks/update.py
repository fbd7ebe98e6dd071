"""Applies delivered events to the published forecast, each exactly once, and publishes the result."""

import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import FlowRecError, InputError
from flowrec.network import path_id, route_name
from flowrec.readers.events import Line, Record, read_events, to_event
from flowrec.updates.live import LiveForecast, Update
from tasks import inbox
from tasks.config.schema import Config
from tasks.inbox import Delivery
from tasks.store.files import Store, digest, to_json
from tasks.store.forecasts import Forecasts, read_forecasts, read_state, write_forecasts, write_state
from tasks.store.versions import Version, all_versions, commit, current, ledger, new_id

OURS = ("cutoff", "created", "twins")  # what the store adds to an event


@dataclass
class Outcome:
    version: Version | None = None
    repeats: list[str] = field(default_factory=list)
    rejected: list[Line] = field(default_factory=list)
    set_aside: str = ""  # the file that holds the rejected lines


def update(config: Config, file: str | None = None) -> Outcome:
    """From a file, or else from the inbox, which is cleared only after the version is published."""
    store = Store.of(config)
    deliveries = inbox.from_file(file) if file else inbox.waiting(store, config)
    outcome = None if deliveries else Outcome()
    while outcome is None:  # again, if another version was published meanwhile
        outcome = _attempt(store, config, deliveries)
    inbox.clear(store, deliveries)
    return outcome


def _attempt(store: Store, config: Config, deliveries: list[Delivery]) -> Outcome | None:
    versions, outcome = all_versions(store), Outcome()
    if not (parent := current(versions)):
        raise InputError(f"nothing is published in {store} yet, so there is no forecast to update; use `flowrec run`")
    done = {key for version in versions for key in version.deliveries}
    deliveries = [delivery for delivery in deliveries if delivery.key not in done]
    start, lines = read_forecasts(store, parent.run_file("forecast.parquet")), []
    for delivery in deliveries:
        try:
            lines += read_events(delivery.content, delivery.name, start.calendar, config.form(delivery.name))
        except InputError as error:
            lines.append(Line(delivery.name, delivery.content.decode(errors="backslashreplace"), None, str(error)))
    batch = Batch(read_state(store, parent, config.update.tolerance), parent.cutoff, outcome)
    batch.known = {event["id"]: event for event in ledger(versions)}
    batch.apply(lines)

    aside = f"rejected/{digest([(one.name, one.content.hex()) for one in deliveries])[:16]}.jsonl"
    if outcome.rejected:
        rows = [{"where": line.where, "reason": line.problem, "event": line.text} for line in outcome.rejected]
        store.write(aside, b"".join(to_json(row) + b"\n" for row in rows))
        outcome.set_aside = f"{store}/{aside}"
    if not batch.events:
        return outcome
    keys = [delivery.key for delivery in deliveries if delivery.key]
    draft = replace(parent, id=new_id(), kind="update", parent=parent.number, events=batch.events, deliveries=keys)
    draft = replace(draft, history_end=None)
    try:
        _write(store, draft, parent, start, batch)
    except Exception:
        store.discard(draft.file(""))
        raise
    outcome.version = commit(store, draft, versions)
    if outcome.version is None:
        store.discard(draft.file(""))
        store.discard(aside)
    return outcome if outcome.version else None


@dataclass
class Batch:
    live: LiveForecast
    cutoff: int
    outcome: Outcome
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
                self.outcome.rejected.append(line)
            elif (earlier := self.known.get(line.record["id"])) is None:
                burst.append(line)
                ids.add(line.record["id"])
            elif {key: value for key, value in earlier.items() if key not in OURS} == line.record:
                self.outcome.repeats.append(line.record["id"])
            else:
                problem = (
                    f"the id {line.record['id']!r} belongs to another event, applied earlier; give this one its own"
                )
                self.outcome.rejected.append(replace(line, problem=problem))
        self._burst(burst)

    def _burst(self, lines: list[Line]) -> None:
        records, topology = [dict(line.record or {}) for line in lines], self.live._routing.topology
        if not records:
            return
        before = set(topology.routes)
        try:
            result = self.live.apply(*(self._event(record) for record in records))
        except FlowRecError as error:
            if len(lines) == 1:
                self.outcome.rejected.append(replace(lines[0], problem=str(error)))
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
            if twins := [name for name in paths if path_id(route_name(paths[name])) in topology.origin._index]:
                record["twins"] = twins
        self.known |= {record["id"]: record for record in records}
        self.events += records
        self.updates.append(([record["id"] for record in records], result))

    def _event(self, record: Record) -> Any:
        horizon = self.live._routing.sheet.horizon
        if record["type"] == "forecast" and not 0 < record["ds"] - self.cutoff <= horizon:
            raise InputError(f"`ds` is not among the {horizon} steps of the published forecast")
        return to_event(record, self.cutoff)


def _write(store: Store, draft: Version, parent: Version, start: Forecasts, batch: Batch) -> None:
    live, earlier = batch.live, parent.manifest(store)
    tables = {"forecast": live.values, "base": live.base} | _carried(start, live)
    now = replace(start, ids=live.structure.ids, levels=live.structure.levels, tables=tables)
    write_forecasts(store, draft.file("forecast.parquet"), now)
    write_state(store, draft, live, earlier["updates"]["loss"])
    record = {key: earlier[key] for key in ("model", "reconciler", "updates")} | {
        "created": time.time(),
        "events": [*earlier["events"], *(event["id"] for event in batch.events)],
        "actions": [{"events": ids, **asdict(replace(result, stranded={}))} for ids, result in batch.updates],
        "rejected": len(batch.outcome.rejected),
        "stranded": live.stranded,
        "structure": str(live.structure),
        "intervals": earlier["intervals"] and "stale",
    }
    store.write_json(draft.file("manifest.json"), record)


def _carried(start: Forecasts, live: LiveForecast) -> dict[str, Floats]:
    """The run's intervals, moved with the forecast. A series that had none borrows those of one of its size."""
    ends = {
        name: table - start.tables["forecast"] for name, table in start.tables.items() if name[:3] in ("lo-", "hi-")
    }
    if not ends:
        return {}
    sheet, slots, values = live._routing.sheet, live._view()[1], live.values
    wide, rows = sum(np.abs(end).sum(axis=1) for end in ends.values()) > 0, start.rows(live.structure.ids)
    lenders = np.flatnonzero(wide) if np.any(wide) else np.zeros(1, int)
    sizes = np.abs(start.tables["forecast"]).mean(axis=1)
    lenders = lenders[np.argsort(sizes[lenders], kind="stable")]
    nearest = lenders[np.minimum(np.searchsorted(sizes[lenders], np.abs(values).mean(axis=1)), len(lenders) - 1)]
    rows = np.where((rows < 0) | ((sizes[rows] == 0) & values.any(axis=1)), nearest, rows)
    unused = live.structure.aggregate(1.0 - sheet.shut[slots[live.structure.n_aggregates :]]) == 0
    low, high = np.minimum(sheet.lower[slots], values), np.maximum(sheet.upper[slots], values)
    return {name: np.where(unused, values, np.clip(values + end[rows], low, high)) for name, end in ends.items()}
