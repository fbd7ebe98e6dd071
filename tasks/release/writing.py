"""Writes a run's forecasts, and the state that updates go on from."""

from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import some
from flowrec.readers.events import Record
from flowrec.sampling import Calibration
from flowrec.updates.engine import LiveState
from tasks.config.schema import Config, FlowRecOptions
from tasks.history.stage import Stage
from tasks.models.base import Base, read_base
from tasks.models.planning import Plan
from tasks.progress import say, stranded, warn
from tasks.reconcile.candidates import read_candidate
from tasks.reconcile.routing import Routed, replay, route
from tasks.scoring import intervals
from tasks.scoring.backtest import Evaluation
from tasks.store.forecasts import Forecasts, write_forecasts, write_state
from tasks.store.versions import Version


def write_run(
    plan: Plan,
    stage: Stage,
    evaluation: Evaluation,
    draft: Version,
    events: list[Record],
    calibrated: Calibration | None,
) -> dict[str, Any]:
    run, (model, name) = plan.run, evaluation.chosen
    base, outcome = read_base(plan, model, run.cutoff), read_candidate(plan, stage, evaluation.chosen)
    routed = route(stage, name, base, outcome.values, events)
    live = routed.live

    def write(file: str, tables: dict[str, Floats], structure: Any = live.structure) -> None:
        forecasts = Forecasts(structure.ids, structure.levels, run.inputs.calendar, run.cutoff, tables)
        write_forecasts(run.store, draft.file(file), forecasts)

    tables = {"forecast": live.values, "base": live.base}
    if calibrated:
        paths = intervals.samples(stage, name, base, live.routing, calibrated)[live.view()[1]]
        tables |= intervals.quantiles(paths, live.values, run.config.levels)
    write("forecast.parquet", tables)
    every = {}
    for number, pair in enumerate(evaluation.scores):
        values = read_candidate(plan, stage, pair).values
        if pair == evaluation.chosen:
            values = live.values
        elif routed.applied:
            values = route(stage, pair[1], read_base(plan, pair[0], run.cutoff), values, events).live.values
        every[str(number)] = values
    write("all.parquet", every)
    recent = max(4 * run.config.horizon, 4 * run.config.season, 24)
    write("recent.parquet", {"history": np.where(stage.filled, np.nan, stage.history)[:, -recent:]}, stage.structure)

    updater = _updater(run.config, name)
    optimal = updater == name and name in run.config.ours and outcome.status == "solved"
    state = live if updater == name else _with_objective(stage, updater, base, outcome.values, events, routed)
    state.drift = [{} if optimal else None for _ in state.drift]
    options = run.config.reconcilers[updater]
    loss = options.loss if isinstance(options, FlowRecOptions) else "l2"
    write_state(run.store, draft, state, loss)

    if routed.applied:
        say(f"Applied {len(routed.applied):,} earlier events: {some(routed.applied)}")
    warnings = [] if name in run.config.ours else _beyond_bounds(state, name, updater)
    for note in (*routed.notes, *warnings):
        warn(note)
    stranded(live.stranded)
    return {
        "events": routed.applied,
        "notes": [*plan.notes, *routed.notes],
        "warnings": [*run.inputs.warnings, *warnings],
        "stranded": live.stranded,
        "updates": {"reconciler": updater if updater in run.config.ours else None, "loss": loss},
        "structure": str(live.structure),
    }


def _updater(config: Config, published: str) -> str:
    """The reconciler whose loss, weights and bounds updates use. A baseline stands for plain ℓ2."""
    return config.update.reconciler or (published if published in config.ours else next(iter(config.ours), published))


def _with_objective(
    stage: Stage, name: str, base: Base, values: Floats, events: list[Record], flows: Routed
) -> LiveState:
    """The published flows, with another reconciler's objective."""
    live = replay(stage, name, base, values, events).live
    ours, theirs = live.routing, flows.live.routing
    ours.sheet.values, ours.displaced, ours.unplaced = theirs.sheet.values, theirs.displaced, theirs.unplaced
    return live


def _beyond_bounds(state: LiveState, baseline: str, updater: str) -> list[str]:
    sheet, slots = state.routing.sheet, state.view()[1]
    values, slack = state.values, 1e-9 * np.abs(state.values).max()
    broken = ((values < sheet.lower[slots] - slack) | (values > sheet.upper[slots] + slack)) & ~sheet.shut[slots]
    ids = [state.structure.ids[row] for row in np.flatnonzero(broken.any(axis=1))]
    remedy = f"to hold them, set `publish: {{reconciler: {updater}}}`"
    return [f"{baseline} is published, and breaks the bounds of {updater} for {some(ids)}; {remedy}"] if ids else []
