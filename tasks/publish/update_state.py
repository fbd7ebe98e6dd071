"""Writes the state that updates of a run go on from."""

from typing import Any

from flowrec.arrays import Floats
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.events.driver import apply_changes
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.reconcile.limits import within_limits
from flowrec.tasks.reconcile.settings import unrouted
from flowrec.tasks.store.forecasts import (
    PAST,
    UNROUTED,
    Forecasts,
    write_forecasts,
    write_state,
)
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import LiveState


def write_update_state(
    prepared: PreparedData,
    draft: Version,
    name: str,
    base: ModelForecast,
    values: Floats,
    live: LiveState,
    solved: bool,
) -> dict[str, Any]:
    """Returns the manifest's record `updates`. `values` are the forecast before the events, and `live` after them."""
    run, config = prepared.run, prepared.run.config
    updater = config.update.reconciler or name
    options = config.reconcilers[updater]
    loss = options.loss if isinstance(options, FlowRecOptions) else "l2"
    if not isinstance(options, FlowRecOptions) and baselines.needs_past(options):
        structure, tables = prepared.structure, {"residuals": base.residuals, "history": prepared.history}
        past = Forecasts(structure.ids, structure.levels, run.inputs.calendar, run.cutoff, tables)
        write_forecasts(run.store, draft.file(PAST), past)
    state = _for_updates(prepared, name, base, live, True)
    state.drift = [{} if solved or updater != name else None for _ in state.drift]
    write_state(run.store, draft, state, loss)
    if prepared.changes:
        start = within_limits(prepared, name, unrouted(prepared, name, base, values), False)
        write_state(run.store, draft, _for_updates(prepared, name, base, start, False), loss, UNROUTED)

    return {"reconciler": updater, "loss": loss, "limits": config.bounds_owner, "routed": bool(prepared.changes)}


def _for_updates(prepared: PreparedData, name: str, base: ModelForecast, live: LiveState, routed: bool) -> LiveState:
    """Under another reconciler the published flows become the base forecasts, so that only changes are solved."""
    updater = prepared.run.config.update.reconciler
    if updater in (None, name):
        return live
    other = unrouted(prepared, str(updater), base, base.values)
    other = apply_changes(other, prepared.cutoff, prepared.changes, prepared.evidence).live if routed else other
    ours, theirs = live.routing, other.routing
    theirs.sheet.values, theirs.displaced = ours.sheet.values, ours.displaced
    theirs.unplaced, theirs.diverted = ours.unplaced, ours.diverted
    theirs.rebase()
    return other
