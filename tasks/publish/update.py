"""Applies delivered events to the published forecast, each exactly once, and publishes the result."""

import time
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from flowrec.constraints import ConstraintSet
from flowrec.errors import InputError, SolverError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.events import inbox
from flowrec.tasks.events.admission import Receipt, admit
from flowrec.tasks.events.arrival import Arrival, arrivals
from flowrec.tasks.events.event import FiledEvent, revoked_ids
from flowrec.tasks.events.horizon import Horizon
from flowrec.tasks.events.inbox import Delivery, Events
from flowrec.tasks.events.rehearsal import NewEvent
from flowrec.tasks.publish.cautions import beyond_limits, ignored_keys, unheeded_events
from flowrec.tasks.publish.shifted_intervals import shifted_intervals
from flowrec.tasks.publish.standing import Advanced, Standing
from flowrec.tasks.publish.stored_state import resume
from flowrec.tasks.reconcile.limits import limits_on
from flowrec.tasks.store.files import Store, digest, to_json
from flowrec.tasks.store.forecasts import LIMITS, STATE, Forecasts, read_forecasts, write_forecasts, write_state
from flowrec.tasks.store.versions import (
    FORECAST,
    MANIFEST,
    Version,
    all_versions,
    commit,
    despite_pruning,
    new_id,
    standing_version,
)
from flowrec.updates.engine import LiveState
from flowrec.updates.joint_limits import JointLimits


@dataclass(frozen=True)
class Trial:
    """Events applied to the standing version, in memory.

    Attributes:
        versions: the log as the trial read it.
        parent: the version that stood.
        run_forecast: the forecast and intervals as the parent's run left them.
        deliveries: the files that no version had dealt with.
        ledger: the events that were filed before.
        new_events: those that it applied, in their order.
        live: the state under all of them.
        advanced: how that state came about, or None if no event was new.
    """

    versions: list[Version]
    parent: Version
    run_forecast: Forecasts
    deliveries: list[Delivery]
    ledger: list[FiledEvent]
    new_events: list[NewEvent]
    receipt: Receipt
    live: LiveState
    advanced: Advanced | None


def update(config: Config, events: Events | None = None) -> Receipt:
    """Applies these events, or else those in the inbox, which is cleared only after the version is published."""
    store = Store.of(config)
    if events is None:
        deliveries, still_writing = inbox.waiting(store, config)
    else:
        deliveries = inbox.given(events)
        still_writing = False
    if not deliveries:
        return Receipt()
    receipt = None
    while receipt is None:  # again, if another version was published meanwhile
        receipt = despite_pruning(store, partial(_attempt, store, config, deliveries, still_writing))
    inbox.clear(store, [delivery for delivery in deliveries if delivery.key not in receipt.held_files])
    return receipt


def try_out(store: Store, config: Config, deliveries: list[Delivery], patient: bool = False) -> Trial:
    """Applies the good events among these to the standing forecast, and writes nothing.

    If `patient`, an event that fails is held for the next pass instead of being rejected.
    """
    versions = all_versions(store)
    parent = standing_version(versions)
    if parent is None:
        raise InputError(f"nothing is published in {store} yet, so there is no forecast to update; use `flowrec run`")
    dealt_with = {key for version in versions for key in version.deliveries}
    deliveries = [delivery for delivery in deliveries if delivery.key not in dealt_with]
    run_forecast = read_forecasts(store, parent.run_file(FORECAST))
    horizon = Horizon(parent.cutoff, run_forecast.tables["forecast"].shape[1])
    standing = Standing(store, config, versions, parent, horizon, partial(resume, store, config, parent, STATE))

    arrived = arrivals(config, deliveries, run_forecast.calendar)
    new_events, receipt, advanced = _apply_good_events(standing, arrived, patient)
    live = advanced.live if advanced else standing.state
    return Trial(versions, parent, run_forecast, deliveries, standing.ledger, new_events, receipt, live, advanced)


def _apply_good_events(
    standing: Standing, arrived: list[Arrival], patient: bool
) -> tuple[list[NewEvent], Receipt, Advanced | None]:
    """The rehearsal finds most bad events. One that only a solve shows to be bad is refused, and all begins again."""
    refused: dict[int, str] = {}
    while True:
        admitted = admit(arrived, standing.rehearsal(), refused, patient)
        new_events = list(admitted.events.values())
        try:
            return new_events, admitted.receipt, standing.advance(new_events) if new_events else None
        except (InputError, SolverError) as error:
            index, problem = _find_unsolvable(standing, new_events, str(error))
            refused[list(admitted.events)[index]] = problem


def _find_unsolvable(standing: Standing, new_events: list[NewEvent], problem: str) -> tuple[int, str]:
    """Given why all these events fail together, finds by halving one that fails after those before it, and why."""
    good_count = 0
    bad_count = len(new_events)
    while bad_count - good_count > 1:
        count = (good_count + bad_count) // 2
        try:
            standing.advance(new_events[:count])
        except (InputError, SolverError) as error:
            bad_count = count
            problem = str(error)
        else:
            good_count = count
    return good_count, problem


def outcome(store: Store, trial: Trial) -> tuple[Forecasts, list[str]]:
    """Returns the forecast that the trial would publish, and what to warn of."""
    live = trial.live
    tables = {"forecast": live.values, "base": live.base} | shifted_intervals(trial.run_forecast, live)
    forecast = replace(trial.run_forecast, ids=live.structure.ids, levels=live.structure.levels, tables=tables)
    warnings = [
        *ignored_keys([new.filed.event for new in trial.new_events]),
        *(trial.advanced.warnings if trial.advanced else ()),
        *unheeded_events(live, trial.parent.cutoff, trial.new_events),
        *_limits_broken(store, trial.parent, live),
    ]
    return forecast, warnings


def _limits_broken(store: Store, parent: Version, live: LiveState) -> list[str]:
    """Warns if a pinned reconciler breaks the limits that its run stored. Series that are newer have no bounds."""
    if not store.exists(parent.run_file(LIMITS)):
        return []
    bounds = read_forecasts(store, parent.run_file(LIMITS))
    rows = bounds.rows(live.structure.ids)
    has_bounds = (rows >= 0)[:, None]
    lower = np.where(has_bounds, bounds.tables["lower"][rows], -np.inf)
    upper = np.where(has_bounds, bounds.tables["upper"][rows], np.inf)
    run = parent.run_manifest(store)
    stated = run.get("limits", {})
    sharing = JointLimits(ConstraintSet.of(stated.get("shared")), stated.get("whole", False))
    limits = limits_on(live, run["updates"]["limits"], lower, upper, sharing)
    return beyond_limits(run["reconciler"], limits, live.values)


def _attempt(store: Store, config: Config, deliveries: list[Delivery], patient: bool) -> Receipt | None:
    """Returns None if another version was published first."""
    trial = try_out(store, config, deliveries, patient)
    receipt = trial.receipt
    version_id = new_id()
    keys = [delivery.key for delivery in trial.deliveries if delivery.key and delivery.key not in receipt.held_files]
    if receipt.rejected or trial.advanced:
        store.mark_format()

    # Rivals that publish nothing share one record. Otherwise each has its own, and the loser takes that back.
    record_name = digest(keys)[:16] if keys and not trial.advanced else version_id
    rejected_file = f"rejected/{record_name}.jsonl"
    if receipt.rejected:
        rows = [{"where": line.where, "reason": line.problem, "event": line.text} for line in receipt.rejected]
        store.write(rejected_file, b"".join(to_json(row) + b"\n" for row in rows))
        receipt = replace(receipt, set_aside=f"{store}/{rejected_file}")
    if not trial.advanced:
        return receipt

    draft = replace(
        trial.parent,
        id=version_id,
        kind="update",
        parent=trial.parent.number,
        events=[new.filed.to_record() for new in trial.new_events],
        deliveries=keys,
        history_end=None,
        restores=None,
    )
    try:
        _write(store, draft, trial, trial.advanced)
    except Exception:
        _take_back(store, draft, rejected_file)
        raise
    version = commit(store, draft, trial.versions)
    if version is None:
        _take_back(store, draft, rejected_file)
        return None
    return replace(receipt, version=version)


def _take_back(store: Store, draft: Version, rejected_file: str) -> None:
    store.discard(draft.folder)
    store.discard(rejected_file)


def _write(store: Store, draft: Version, trial: Trial, advanced: Advanced) -> None:
    """Writes the draft's files, its manifest last."""
    forecast, warnings = outcome(store, trial)
    earlier = trial.parent.manifest(store)
    write_forecasts(store, draft.file(FORECAST), forecast)
    write_state(store, draft, trial.live, earlier["updates"]["loss"])

    filed = [new.filed for new in trial.new_events]
    new_ids = [event.id for event in filed]
    revoked = revoked_ids([*trial.ledger, *filed])
    manifest = {
        "model": earlier["model"],
        "reconciler": earlier["reconciler"],
        "updates": earlier["updates"] | {"replay_of": advanced.replay_of},
        "created": time.time(),
        "events": [event_id for event_id in (*earlier["events"], *new_ids) if event_id not in revoked],
        "actions": [{"events": new_ids, **asdict(replace(advanced.update, stranded={}))}],
        "rejected": len(trial.receipt.rejected),
        "warnings": warnings,
        "stranded": trial.live.stranded,
        "structure": str(trial.live.structure),
        "intervals": "stale" if earlier["intervals"] else None,
    }
    store.write_json(draft.file(MANIFEST), manifest)
