"""Writes a run's forecasts, and the state that updates go on from."""

from dataclasses import replace
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.structure import Structure
from flowrec.tasks.backtest.frequencies import score_frequencies
from flowrec.tasks.backtest.scores import Evaluation
from flowrec.tasks.config.reconcilers import FlowRecOptions
from flowrec.tasks.events.changes import Override
from flowrec.tasks.events.driver import apply_changes
from flowrec.tasks.forecast.base import Base, read_base
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.intervals import distribution as intervals
from flowrec.tasks.prepare.guard import enforce
from flowrec.tasks.prepare.prepared import Stage, read_stage
from flowrec.tasks.publish.cautions import beyond_limits, unheeded
from flowrec.tasks.publish.periods import write_periods
from flowrec.tasks.reconcile import baselines
from flowrec.tasks.reconcile.across_time import across_time
from flowrec.tasks.reconcile.candidates import read_candidate, read_routed
from flowrec.tasks.reconcile.limits import limits_of, within_limits
from flowrec.tasks.reconcile.routing import route
from flowrec.tasks.reconcile.settings import unrouted
from flowrec.tasks.store.forecasts import (
    EFFECTS,
    HOLIDAYS,
    LIMITS,
    PAST,
    UNROUTED,
    Forecasts,
    write_forecasts,
    write_state,
)
from flowrec.tasks.store.versions import Version
from flowrec.updates.engine import LiveState

MOST_PRICES = 1_000  # that a manifest keeps


def write_run(plan: Plan, evaluation: Evaluation, draft: Version) -> tuple[dict[str, Any], list[str]]:
    """Returns what the manifest says about them, and the warnings that have not been given yet."""
    run, config, (model, name) = plan.run, plan.run.config, evaluation.chosen
    stage, unscored = read_stage(run, run.cutoff), list[str]()
    own, candidate = read_base(plan, model, run.cutoff), read_candidate(plan, stage, evaluation.chosen)
    base, values, record = own, candidate.values, dict[str, Any]()
    if config.temporal:  # events then start from the joint answer, which holds what the coarser frequencies know
        values, prices = across_time(plan, stage, name, own)
        base, (record["frequencies"], unscored) = replace(own, values=values), score_frequencies(plan, evaluation)
        record["prices"] = [] if prices is None else prices[:MOST_PRICES].to_dict("records")
    routed = route(stage, name, base, values)
    live, paths = within_limits(stage, name, routed.live, True), None
    enforce(config, alarms := _alarms(plan, stage, base, values))

    def write(file: str, tables: dict[str, Floats], structure: Structure = live.structure) -> None:
        forecasts = Forecasts(structure.ids, structure.levels, run.inputs.calendar, run.cutoff, tables)
        write_forecasts(run.store, draft.file(file), forecasts)

    tables = {"forecast": live.values, "base": live.base}
    if config.levels:
        ends, paths = intervals.sampled(stage, name, base, live, intervals.spread_at(plan, evaluation, stage))
        tables |= ends
    write("forecast.parquet", tables)
    if config.temporal:
        record |= {"temporal": write_periods(plan, stage, draft, live, paths), "whole": live.routing.sharing.whole}
    every = (live.values if pair == evaluation.chosen else read_routed(plan, stage, pair) for pair in evaluation.scores)
    write("all.parquet", {str(number): values for number, values in enumerate(every)})
    recent = max(4 * config.horizon, 4 * config.season, 24)
    write("recent.parquet", {"history": stage.delivered[:, -recent:]}, stage.structure)
    effects = {"holidays": base.holidays, "regressors": base.regressors}
    effects["ordinary"] = own.values - base.holidays - base.regressors
    effects |= {"across_time": base.values - own.values} if config.temporal else {}
    write(
        EFFECTS, {key: np.broadcast_to(one, base.values.shape) + 0.0 for key, one in effects.items()}, stage.structure
    )
    if config.holidays:
        run.store.write_json(draft.file(HOLIDAYS), [[one.day, one.name] for one in run.inputs.holidays()])
    overrides = {one.id: (one.series, one.period, one.value) for one in stage.changes if isinstance(one, Override)}
    warnings = [*alarms, *unheeded(live, run.cutoff, overrides)]
    warnings += stage.shared(run.inputs.rules(name))[1] if config.temporal else []
    if config.publish.reconciler == name != config.bounds_owner and (limits := limits_of(stage)):
        write(LIMITS, {"lower": limits.lower, "upper": limits.upper})
        record["limits"] = {"shared": limits.shared.record(), "whole": limits.whole}
        warnings += beyond_limits(name, limits, live.values)

    updater = config.update.reconciler or name
    options = config.reconcilers[updater]
    loss = options.loss if isinstance(options, FlowRecOptions) else "l2"
    if not isinstance(options, FlowRecOptions) and baselines.needs_past(options):
        write(PAST, {"residuals": base.residuals, "history": stage.history}, stage.structure)
    state = _for_updates(stage, name, base, live, True)
    state.drift = [{} if candidate.status == "solved" or updater != name else None for _ in state.drift]
    write_state(run.store, draft, state, loss)
    if stage.changes:
        start = within_limits(stage, name, unrouted(stage, name, base, values), False)
        write_state(run.store, draft, _for_updates(stage, name, base, start, False), loss, UNROUTED)

    record |= {
        "events": routed.applied,
        "notes": [*plan.notes, *routed.notes],
        "warnings": [*run.inputs.warnings, *plan.warnings, *warnings],
        "alarms": [*plan.course.of_history(config), *alarms] if plan.course else [],
        "stranded": live.stranded,
        "updates": {"reconciler": updater, "loss": loss, "limits": config.bounds_owner, "routed": bool(stage.changes)},
        "structure": str(live.structure),
    }
    return record, [*unscored, *routed.notes, *warnings]


def _alarms(plan: Plan, stage: Stage, base: Base, values: Floats) -> list[str]:
    assert plan.course
    tables = values, values - base.holidays - base.regressors
    return plan.course.of_forecast(
        plan.run.config, *(np.abs(one[stage.structure.n_aggregates :]).sum(axis=0) for one in tables)
    )


def _for_updates(stage: Stage, name: str, base: Base, live: LiveState, routed: bool) -> LiveState:
    """Under another reconciler the published flows become the base forecasts, so that only changes are solved."""
    updater = stage.run.config.update.reconciler
    if updater in (None, name):
        return live
    other = unrouted(stage, str(updater), base, base.values)
    other = apply_changes(other, stage.cutoff, stage.changes, stage.evidence).live if routed else other
    ours, theirs = live.routing, other.routing
    theirs.sheet.values, theirs.displaced = ours.sheet.values, ours.displaced
    theirs.unplaced, theirs.diverted = ours.unplaced, ours.diverted
    theirs.rebase()
    return other
