"""Applies delivered events to the published forecast, each exactly once, and publishes the result."""

import time
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from flowrec.constraints import Shared
from flowrec.errors import InputError, SolverError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events import inbox
from flowrec.tasks.events.applying import Application, Receipt
from flowrec.tasks.events.arrival import arrivals
from flowrec.tasks.events.inbox import Delivery, Events
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.events.timeline import Timeline, revoked
from flowrec.tasks.publish.cautions import beyond_limits, unheeded
from flowrec.tasks.publish.shifted_intervals import carried_intervals
from flowrec.tasks.publish.stored_state import reaches_history, reroute, resume
from flowrec.tasks.reconcile.limits import limits_on
from flowrec.tasks.store.files import Store, digest, to_json
from flowrec.tasks.store.forecasts import LIMITS, Forecasts, read_forecasts, write_forecasts, write_state
from flowrec.tasks.store.history import stored_end
from flowrec.tasks.store.versions import Version, all_versions, commit, current, despite_pruning, new_id
from flowrec.updates.sharing import Sharing


def update(config: Config, events: Events | None = None) -> Receipt:
    """Those that are given, or else from the inbox, which is cleared only after the version is published."""
    store = Store.of(config)
    deliveries, unfinished = (inbox.given(events), False) if events is not None else inbox.waiting(store, config)
    receipt = None if deliveries else Receipt()
    while receipt is None:  # again, if another version was published meanwhile
        receipt = despite_pruning(store, partial(_attempt, store, config, deliveries, unfinished))
    inbox.clear(store, [one for one in deliveries if one.key not in receipt.held_files])
    return receipt


@dataclass(frozen=True)
class Trial:
    """Events applied to the standing version, in memory."""

    versions: list[Version]
    parent: Version
    start: Forecasts  # as its run left it
    applied: Application
    deliveries: list[Delivery]  # those that no version has dealt with


def try_out(store: Store, config: Config, deliveries: list[Delivery], unfinished: bool = False) -> Trial:
    versions = all_versions(store)
    if not (parent := current(versions)):
        raise InputError(f"nothing is published in {store} yet, so there is no forecast to update; use `flowrec run`")
    done = {key for version in versions for key in version.deliveries}
    deliveries = [delivery for delivery in deliveries if delivery.key not in done]
    start, end = read_forecasts(store, parent.run_file("forecast.parquet")), stored_end(store)
    records, live = ledger(versions, end), resume(store, config, parent)
    timeline = Timeline(records)
    anew, source = partial(reroute, store, config, versions, parent), parent
    while source.restores:
        source = versions[source.restores - 1]
    # A rollback has revoked all that came after the version which it brought back.
    filed = ledger(versions[: source.number], end) if parent.restores else records
    if source.kind != "update" and any(record["filed"] > parent.cutoff for record in filed):
        live = anew(timeline) or live  # its run did not see them all
    applied = Application(live, timeline, parent.cutoff, end, {record["id"]: record for record in records}, anew)
    applied.apply(arrivals(config, deliveries, start.calendar), patient=unfinished)
    return Trial(versions, parent, start, applied, deliveries)


def _attempt(store: Store, config: Config, deliveries: list[Delivery], unfinished: bool) -> Receipt | None:
    trial = try_out(store, config, deliveries, unfinished)
    parent, applied, receipt = trial.parent, trial.applied, trial.applied.receipt
    keys, name = [one.key for one in trial.deliveries if one.key and one.key not in receipt.held_files], new_id()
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
    draft = replace(draft, history_end=None, restores=None)
    try:
        _write(store, draft, trial, *outcome(store, trial))
    except Exception:
        store.discard(draft.file(""))
        store.discard(aside)
        raise
    receipt.version = commit(store, draft, trial.versions)
    if receipt.version is None:
        store.discard(draft.file(""))
        store.discard(aside)
    return receipt if receipt.version else None


def _catch_up(store: Store, parent: Version, applied: Application) -> list[str]:
    """The models may have learnt part of a late event, which the local rule would then count twice."""
    if not reaches_history(store, parent, [event | {"cutoff": parent.cutoff} for event in applied.events]):
        return []
    try:
        live = applied.reroute(applied.timeline)
    except (InputError, SolverError):
        live = None
    if live is None:
        return ["the history may show these events already, and only the next run can tell; start one now"]
    applied.live = live
    return ["the history may show these events already, so the forecast was routed anew from the restated history"]


def outcome(store: Store, trial: Trial) -> tuple[Forecasts, list[str]]:
    """The forecast that the trial would publish, and what to warn of."""
    parent, start, applied = trial.parent, trial.start, trial.applied
    warnings, undone = _catch_up(store, parent, applied), revoked(applied.events)
    live, earlier = applied.live, parent.manifest(store)
    overrides = (
        one
        for one in applied.events
        if one["type"] == "forecast" and not one.get("superseded") and one["id"] not in undone
    )
    latest = {(one["series"], one["ds"]): one for one in overrides}
    asked = {one["id"]: (*cell, one["value"]) for cell, one in latest.items()}
    warnings = [*warnings, *unheeded(live, parent.cutoff, asked)]
    tables = {"forecast": live.values, "base": live.base} | carried_intervals(start, live)
    now = replace(start, ids=live.structure.ids, levels=live.structure.levels, tables=tables)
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
    return now, warnings


def _write(store: Store, draft: Version, trial: Trial, now: Forecasts, warnings: list[str]) -> None:
    applied, earlier = trial.applied, trial.parent.manifest(store)
    live, undone = applied.live, revoked(list(applied.known.values()))
    write_forecasts(store, draft.file("forecast.parquet"), now)
    write_state(store, draft, live, earlier["updates"]["loss"])
    record = {key: earlier[key] for key in ("model", "reconciler", "updates")} | {
        "created": time.time(),
        "events": [
            one for one in (*earlier["events"], *(event["id"] for event in applied.events)) if one not in undone
        ],
        "actions": [{"events": ids, **asdict(replace(result, stranded={}))} for ids, result in applied.updates],
        "rejected": len(applied.receipt.rejected),
        "warnings": warnings,
        "stranded": live.stranded,
        "structure": str(live.structure),
        "intervals": earlier["intervals"] and "stale",
    }
    store.write_json(draft.file("manifest.json"), record)
