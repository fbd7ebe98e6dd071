"""Applies delivered events to the published forecast, each exactly once, and publishes the result."""

import time
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from flowrec.constraints import Shared
from flowrec.errors import InputError, SolverError
from flowrec.updates.sharing import Sharing
from tasks.config.schema import Config
from tasks.events import inbox
from tasks.events.applying import Application, Receipt
from tasks.events.arrival import arrivals
from tasks.events.inbox import Delivery
from tasks.events.ledger import ledger
from tasks.events.timeline import Timeline
from tasks.reconcile.limits import limits_on
from tasks.release.carrying import carried_intervals
from tasks.release.resuming import reaches_history, reroute, resume
from tasks.release.writing import beyond_limits, unheeded
from tasks.store.files import Store, digest, to_json
from tasks.store.forecasts import LIMITS, Forecasts, read_forecasts, write_forecasts, write_state
from tasks.store.history import stored_end
from tasks.store.versions import Version, all_versions, commit, current, despite_pruning, new_id


def update(config: Config, file: str | None = None) -> Receipt:
    """From a file, or else from the inbox, which is cleared only after the version is published."""
    store = Store.of(config)
    deliveries, unfinished = (inbox.from_file(file), False) if file else inbox.waiting(store, config)
    receipt = None if deliveries else Receipt()
    while receipt is None:  # again, if another version was published meanwhile
        receipt = despite_pruning(store, partial(_attempt, store, config, deliveries, unfinished))
    inbox.clear(store, [one for one in deliveries if one.key not in receipt.held_files])
    return receipt


def _attempt(store: Store, config: Config, deliveries: list[Delivery], unfinished: bool) -> Receipt | None:
    versions = all_versions(store)
    if not (parent := current(versions)):
        raise InputError(f"nothing is published in {store} yet, so there is no forecast to update; use `flowrec run`")
    done = {key for version in versions for key in version.deliveries}
    deliveries = [delivery for delivery in deliveries if delivery.key not in done]
    start, end = read_forecasts(store, parent.run_file("forecast.parquet")), stored_end(store)
    records, live = ledger(versions, end), resume(store, config, parent)
    timeline = Timeline(records)
    if parent.kind != "update" and any(record["filed"] > parent.cutoff for record in records):
        live = reroute(store, config, versions, parent, timeline) or live  # its run did not see them all
    applied = Application(live, timeline, parent.cutoff, end, {record["id"]: record for record in records})
    receipt = applied.apply(arrivals(config, deliveries, start.calendar), patient=unfinished)

    keys, name = [one.key for one in deliveries if one.key and one.key not in receipt.held_files], new_id()
    if receipt.rejected or applied.events:
        store.claim()
    # Rivals that publish nothing share one record. Otherwise each has its own, and the loser takes that back.
    aside = f"rejected/{digest(keys)[:16] if keys and not applied.events else name}.jsonl"
    if receipt.rejected:
        rows = [{"where": line.where, "reason": line.problem, "event": line.text} for line in receipt.rejected]
        store.write(aside, b"".join(to_json(row) + b"\n" for row in rows))
        receipt.set_aside = f"{store}/{aside}"
    if not applied.events:
        return receipt
    draft = replace(parent, id=name, kind="update", parent=parent.number, events=applied.events, deliveries=keys)
    draft = replace(draft, history_end=None)
    try:
        notes = _catch_up(store, config, versions, parent, applied)
        _write(store, draft, parent, start, applied, notes)
    except Exception:
        store.discard(draft.file(""))
        store.discard(aside)
        raise
    receipt.version = commit(store, draft, versions)
    if receipt.version is None:
        store.discard(draft.file(""))
        store.discard(aside)
    return receipt if receipt.version else None


def _catch_up(
    store: Store, config: Config, versions: list[Version], parent: Version, applied: Application
) -> list[str]:
    """The models may have learnt part of a late event, which the local rule would then count twice."""
    if not reaches_history(store, parent, [event | {"cutoff": parent.cutoff} for event in applied.events]):
        return []
    try:
        live = reroute(store, config, versions, parent, applied.timeline)
    except (InputError, SolverError):
        live = None
    if live is None:
        return ["the history may show these events already, and only the next run can tell; start one now"]
    applied.live = live
    return ["the history may show these events already, so the forecast was routed anew from the restated history"]


def _write(
    store: Store, draft: Version, parent: Version, start: Forecasts, applied: Application, warnings: list[str]
) -> None:
    live, earlier = applied.live, parent.manifest(store)
    overrides = (one for one in applied.events if one["type"] == "forecast" and not one.get("superseded"))
    latest = {(one["series"], one["ds"]): one for one in overrides}
    asked = {one["id"]: (*cell, one["value"]) for cell, one in latest.items()}
    warnings = [*warnings, *unheeded(live, parent.cutoff, asked)]
    tables = {"forecast": live.values, "base": live.base} | carried_intervals(start, live)
    now = replace(start, ids=live.structure.ids, levels=live.structure.levels, tables=tables)
    write_forecasts(store, draft.file("forecast.parquet"), now)
    write_state(store, draft, live, earlier["updates"]["loss"])
    if store.exists(parent.run_file(LIMITS)):
        given = read_forecasts(store, parent.run_file(LIMITS))
        rows = given.rows(now.ids)
        known = (rows >= 0)[:, None]
        stated = parent.run_manifest(store).get("limits", {})
        sharing = Sharing(Shared.of(stated.get("shared")), stated.get("whole", False))
        lower, upper = (
            np.where(known, given.tables["lower"][rows], -np.inf),
            np.where(known, given.tables["upper"][rows], np.inf),
        )
        limits = limits_on(live, earlier["updates"]["limits"], lower, upper, sharing)
        warnings = [*warnings, *beyond_limits(earlier["reconciler"], limits, live.values)]
    record = {key: earlier[key] for key in ("model", "reconciler", "updates")} | {
        "created": time.time(),
        "events": [*earlier["events"], *(event["id"] for event in applied.events)],
        "actions": [{"events": ids, **asdict(replace(result, stranded={}))} for ids, result in applied.updates],
        "rejected": len(applied.receipt.rejected),
        "warnings": warnings,
        "stranded": live.stranded,
        "structure": str(live.structure),
        "intervals": earlier["intervals"] and "stale",
    }
    store.write_json(draft.file("manifest.json"), record)
