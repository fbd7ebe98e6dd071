"""Writes a run's forecasts, and the state that updates go on from."""

from dataclasses import replace
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.structure import Structure
from flowrec.tasks.backtest.frequencies import score_frequencies
from flowrec.tasks.backtest.scores import Evaluation
from flowrec.tasks.forecast.base import ModelForecast, read_base
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.intervals import distribution as intervals
from flowrec.tasks.prepare.guard import enforce
from flowrec.tasks.prepare.prepared import PreparedData, read_stage
from flowrec.tasks.publish.cautions import beyond_limits, unheeded_changes
from flowrec.tasks.publish.periods import write_periods
from flowrec.tasks.publish.update_state import write_update_state
from flowrec.tasks.reconcile.across_time import across_time
from flowrec.tasks.reconcile.candidates import read_candidate, read_routed
from flowrec.tasks.reconcile.limits import limits_of, within_limits
from flowrec.tasks.reconcile.routing import route
from flowrec.tasks.store.forecasts import (
    EFFECTS,
    HOLIDAYS,
    LIMITS,
    Forecasts,
    write_forecasts,
)
from flowrec.tasks.store.versions import Version

MOST_PRICES = 1_000  # that a manifest keeps


def write_run(plan: Plan, evaluation: Evaluation, draft: Version) -> tuple[dict[str, Any], list[str]]:
    """Returns what the manifest says about them, and the warnings that have not been given yet."""
    run, config, (model, name) = plan.run, plan.run.config, evaluation.chosen
    prepared, unscored = read_stage(run, run.cutoff), list[str]()
    own, candidate = read_base(plan, model, run.cutoff), read_candidate(plan, prepared, evaluation.chosen)
    base, values, record = own, candidate.values, dict[str, Any]()
    if config.temporal:  # events then start from the joint answer, which holds what the coarser frequencies know
        values, prices = across_time(plan, prepared, name, own)
        base, (record["frequencies"], unscored) = replace(own, values=values), score_frequencies(plan, evaluation)
        record["prices"] = [] if prices is None else prices[:MOST_PRICES].to_dict("records")
    routed = route(prepared, name, base, values)
    live, paths = within_limits(prepared, name, routed.live, True), None
    enforce(config, alarms := _alarms(plan, prepared, base, values))

    def write(file: str, tables: dict[str, Floats], structure: Structure = live.structure) -> None:
        forecasts = Forecasts(structure.ids, structure.levels, run.inputs.calendar, run.cutoff, tables)
        write_forecasts(run.store, draft.file(file), forecasts)

    tables = {"forecast": live.values, "base": live.base}
    if config.levels:
        ends, paths = intervals.sampled(prepared, name, base, live, intervals.spread_at(plan, evaluation, prepared))
        tables |= ends
    write("forecast.parquet", tables)
    if config.temporal:
        record |= {"temporal": write_periods(plan, prepared, draft, live, paths), "whole": live.routing.sharing.whole}
    every = (
        live.values if pair == evaluation.chosen else read_routed(plan, prepared, pair) for pair in evaluation.scores
    )
    write("all.parquet", {str(number): values for number, values in enumerate(every)})
    recent = max(4 * config.horizon, 4 * config.season, 24)
    write("recent.parquet", {"history": prepared.delivered[:, -recent:]}, prepared.structure)
    effects = {"holidays": base.holidays, "regressors": base.regressors}
    effects["ordinary"] = own.values - base.holidays - base.regressors
    effects |= {"across_time": base.values - own.values} if config.temporal else {}
    write(
        EFFECTS,
        {key: np.broadcast_to(one, base.values.shape) + 0.0 for key, one in effects.items()},
        prepared.structure,
    )
    if config.holidays:
        run.store.write_json(draft.file(HOLIDAYS), [[one.day, one.name] for one in run.inputs.holidays()])
    warnings = [*alarms, *unheeded_changes(live, run.cutoff, prepared.changes)]
    warnings += prepared.shared(run.inputs.rules(name))[1] if config.temporal else []
    if config.publish.reconciler == name != config.bounds_owner and (limits := limits_of(prepared)):
        write(LIMITS, {"lower": limits.lower, "upper": limits.upper})
        record["limits"] = {"shared": limits.shared.record(), "whole": limits.whole}
        warnings += beyond_limits(name, limits, live.values)

    updates = write_update_state(prepared, draft, name, base, values, live, candidate.status == "solved")
    record |= {
        "events": routed.applied,
        "notes": [*plan.notes, *routed.notes],
        "warnings": [*run.inputs.warnings, *plan.warnings, *warnings],
        "alarms": [*plan.course.of_history(config), *alarms] if plan.course else [],
        "stranded": live.stranded,
        "updates": updates,
        "structure": str(live.structure),
    }
    return record, [*unscored, *routed.notes, *warnings]


def _alarms(plan: Plan, prepared: PreparedData, base: ModelForecast, values: Floats) -> list[str]:
    assert plan.course
    tables = values, values - base.holidays - base.regressors
    return plan.course.of_forecast(
        plan.run.config, *(np.abs(one[prepared.structure.n_aggregates :]).sum(axis=0) for one in tables)
    )
