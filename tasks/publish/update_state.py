"""Writes the state that the updates of a run go on from."""

from dataclasses import asdict, dataclass
from typing import Any

from flowrec.arrays import Floats
from flowrec.tasks.config.reconcilers import FlowRecOptions, needs_past
from flowrec.tasks.events.driver import apply_rules, changes_key, rebased
from flowrec.tasks.events.evidence import Evidence
from flowrec.tasks.forecast.base import ModelForecast
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.reconcile.limits import published_start
from flowrec.tasks.reconcile.settings import unrouted
from flowrec.tasks.store.forecasts import PAST, UNROUTED, Forecasts, write_forecasts, write_state
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import LiveState

EVIDENCE = "evidence.json"  # what the run's history showed of the events, if anything


@dataclass(frozen=True)
class UpdateSettings:
    """A manifest's record `updates`. A field is None if the release that wrote the version did not know it.

    Attributes:
        reconciler: the one whose loss, weights and bounds updates use.
        loss: its loss, as the config spells it.
        limits: the reconciler whose limits a published forecast must keep, if there is one.
        routed: whether the run applied changes, and so has its state from before them in the file `UNROUTED`.
        evidence: whether the run has the file `EVIDENCE`.
        replay_of: the key of the changes that this version's state is the replay of. None if it is no such replay.
    """

    reconciler: str
    loss: Any
    limits: str | None = None
    routed: bool | None = None
    evidence: bool | None = None
    replay_of: str | None = None


def write_update_state(
    prepared: PreparedData,
    draft: Version,
    name: str,
    base: ModelForecast,
    values: Floats,
    live: LiveState,
    solved: bool,
) -> dict[str, Any]:
    """Writes the files that updates read, and returns the manifest's record `updates`.

    Args:
        name: the published reconciler.
        values: its forecast before the events, `(series, steps)`.
        live: its forecast after them.
        solved: whether `values` are proven to be the optimum.
    """
    store = prepared.run.store
    config = prepared.run.config
    updater = config.update.reconciler or name
    options = config.reconcilers[updater]
    loss = options.loss if isinstance(options, FlowRecOptions) else "l2"
    if not isinstance(options, FlowRecOptions) and needs_past(options):
        _write_past(prepared, draft, base)

    if updater != name:
        state = _under_updater(prepared, updater, base, live, routed=True)
    elif solved:
        state = live
    else:
        state = LiveState(live.routing, live.objective, [None] * config.horizon)
    write_state(store, draft, state, loss)

    if prepared.changes:
        start = published_start(prepared, name, base, values)
        if updater != name:
            start = _under_updater(prepared, updater, base, start, routed=False)
        write_state(store, draft, start, loss, UNROUTED)

    has_evidence = prepared.evidence != Evidence()
    if has_evidence:
        store.write_json(draft.file(EVIDENCE), prepared.evidence.to_record())

    is_replay = state is live or not prepared.changes
    settings = UpdateSettings(
        reconciler=updater,
        loss=loss,
        limits=config.bounds_owner,
        routed=bool(prepared.changes),
        evidence=has_evidence,
        replay_of=changes_key(prepared.changes) if is_replay else None,
    )
    return asdict(settings)


def _write_past(prepared: PreparedData, draft: Version, base: ModelForecast) -> None:
    run = prepared.run
    tables = {"residuals": base.residuals, "history": prepared.history}
    past = Forecasts(prepared.structure.ids, prepared.structure.levels, run.inputs.calendar, run.cutoff, tables)
    write_forecasts(run.store, draft.file(PAST), past)


def _under_updater(
    prepared: PreparedData, updater: str, base: ModelForecast, published: LiveState, routed: bool
) -> LiveState:
    """Returns the published flows under another reconciler's loss, weights and bounds.

    The flows become the base forecasts too, so that this reconciler solves only later changes. `routed` says whether
    the cutoff's changes have been applied to them.
    """
    state = unrouted(prepared, updater, base, base.values)
    if routed:
        state = apply_rules(state, prepared.cutoff, prepared.changes, prepared.evidence).live
    routing = state.routing
    routing.sheet.values = published.routing.sheet.values
    routing.displaced = published.routing.displaced
    routing.unplaced = published.routing.unplaced
    routing.diversions = published.routing.diversions
    return rebased(state, state.objective)
