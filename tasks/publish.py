"""Writes a run's version, with the network changes that it sees, and commits it."""

import time
from dataclasses import replace
from importlib.metadata import version as installed
from typing import Any

import numpy as np

from flowrec.arrays import Floats
from flowrec.errors import some
from flowrec.readers.events import Record
from flowrec.sampling import Calibration
from flowrec.updates.live import LiveForecast
from tasks import intervals
from tasks.changes import Followed, follow, replay
from tasks.config.schema import Config, FlowRecOptions
from tasks.evaluate import Evaluation
from tasks.forecast import Base, Plan, read_base
from tasks.hindsight import score_earlier
from tasks.progress import say, stranded, warn
from tasks.reconcile import read_outcome
from tasks.run import Run
from tasks.secrets import redact_record
from tasks.stage import Stage, read_stage
from tasks.store.forecasts import Forecasts, write_forecasts, write_state
from tasks.store.history import latest_snapshot, read_history
from tasks.store.versions import Version, all_versions, commit, current, ledger, new_id, withdrawing

LIBRARIES = ("flowrec", "statsforecast", "hierarchicalforecast")


def publish(plan: Plan, evaluation: Evaluation) -> Version:
    """If an update lands meanwhile, the version is written again with its events."""
    run, store = plan.run, plan.run.store
    stage = read_stage(run, run.cutoff)
    calibrated, scores = intervals.calibration(plan, evaluation.chosen) if run.config.levels else (None, {})
    while True:
        versions, name = all_versions(store), new_id()
        end = _cut_back_to(run, versions)
        events = run.sees(ledger(withdrawing(versions, end)))
        draft = Version(name, run.kind, run.cutoff, run.as_of, name, plan.fingerprint, bool(evaluation.failures))
        draft = replace(draft, history_end=end)
        try:
            record = _write_forecasts(plan, stage, evaluation, draft, events, calibrated)
            record |= {"interval_scores": scores, "live": score_earlier(stage, versions)}
            store.write_json(draft.file("manifest.json"), _manifest(plan, stage, evaluation) | record)
        except Exception:
            store.discard(draft.file(""))
            raise
        while run.sees(ledger(withdrawing(versions, end))) == events:
            if published := commit(store, draft, versions):
                return published
            versions = all_versions(store)
        store.discard(draft.file(""))


def _cut_back_to(run: Run, versions: list[Version]) -> int | None:
    """The history's end, if a forecast stands for a later time that `history.replace` has since withdrawn."""
    if not (standing := current(versions)) or standing.cutoff <= run.cutoff:
        return None
    last = read_history(run.store, latest_snapshot(run.store)).last
    return last if last < standing.cutoff else None


def _write_forecasts(
    plan: Plan,
    stage: Stage,
    evaluation: Evaluation,
    draft: Version,
    events: list[Record],
    calibrated: Calibration | None,
) -> dict[str, Any]:
    run, (model, name) = plan.run, evaluation.chosen
    base, outcome = read_base(plan, model, run.cutoff), read_outcome(plan, stage, evaluation.chosen)
    followed = follow(stage, name, base, outcome.values, events)
    live = followed.live

    def write(file: str, tables: dict[str, Floats], structure: Any = live.structure) -> None:
        forecasts = Forecasts(structure.ids, structure.levels, run.inputs.calendar, run.cutoff, tables)
        write_forecasts(run.store, draft.file(file), forecasts)

    tables = {"forecast": live.values, "base": live.base}
    if calibrated:
        paths = intervals.samples(stage, name, base, live._routing, calibrated)[live._view()[1]]
        tables |= intervals.quantiles(paths, live.values, run.config.levels)
    write("forecast.parquet", tables)
    every = {}
    for number, pair in enumerate(evaluation.scores):
        values = read_outcome(plan, stage, pair).values
        if pair == evaluation.chosen:
            values = live.values
        elif followed.applied:
            values = follow(stage, pair[1], read_base(plan, pair[0], run.cutoff), values, events).live.values
        every[str(number)] = values
    write("all.parquet", every)
    recent = max(4 * run.config.horizon, 4 * run.config.season, 24)
    write("recent.parquet", {"history": np.where(stage.filled, np.nan, stage.history)[:, -recent:]}, stage.structure)

    updater = _updater(run.config, name)
    optimal = updater == name and name in run.config.ours and outcome.status == "solved"
    state = live if updater == name else _under(stage, updater, base, outcome.values, events, followed)
    state._drift = [{} if optimal else None for _ in state._drift]
    options = run.config.reconcilers[updater]
    loss = options.loss if isinstance(options, FlowRecOptions) else "l2"
    write_state(run.store, draft, state, loss)

    if followed.applied:
        say(f"Applied {len(followed.applied):,} earlier events: {some(followed.applied)}")
    warnings = [] if name in run.config.ours else _beyond_bounds(state, name, updater)
    for note in (*followed.notes, *warnings):
        warn(note)
    stranded(live.stranded)
    return {
        "events": followed.applied,
        "notes": [*plan.notes, *followed.notes],
        "warnings": [*run.inputs.warnings, *warnings],
        "stranded": live.stranded,
        "updates": {"reconciler": updater if updater in run.config.ours else None, "loss": loss},
        "structure": str(live.structure),
    }


def _updater(config: Config, published: str) -> str:
    """The reconciler whose loss, weights and bounds updates use. A baseline stands for plain ℓ2."""
    return config.update.reconciler or (published if published in config.ours else next(iter(config.ours), published))


def _under(stage: Stage, name: str, base: Base, values: Floats, events: list[Record], flows: Followed) -> LiveForecast:
    """The published flows, with another reconciler's objective."""
    live = replay(stage, name, base, values, events).live
    ours, theirs = live._routing, flows.live._routing
    ours.sheet.values, ours.displaced, ours.unplaced = theirs.sheet.values, theirs.displaced, theirs.unplaced
    return live


def _beyond_bounds(state: LiveForecast, baseline: str, updater: str) -> list[str]:
    sheet, slots = state._routing.sheet, state._view()[1]
    values, slack = state.values, 1e-9 * np.abs(state.values).max()
    broken = ((values < sheet.lower[slots] - slack) | (values > sheet.upper[slots] + slack)) & ~sheet.shut[slots]
    ids = [state.structure.ids[row] for row in np.flatnonzero(broken.any(axis=1))]
    remedy = f"to hold them, set `publish: {{reconciler: {updater}}}`"
    return [f"{baseline} is published, and breaks the bounds of {updater} for {some(ids)}; {remedy}"] if ids else []


def _manifest(plan: Plan, stage: Stage, evaluation: Evaluation) -> dict[str, Any]:
    run, inputs = plan.run, plan.run.inputs
    return {
        "created": time.time(),
        "seconds": time.time() - run.started,
        "model": evaluation.chosen[0],
        "reconciler": evaluation.chosen[1],
        "reason": evaluation.reason,
        "config": redact_record(run.config.record()),
        "inputs": {"snapshot": inputs.snapshot, "files": inputs.sources, "caches": plan.caches},
        "libraries": {name: installed(name) for name in LIBRARIES},
        "levels": list(stage.structure.tags),
        "windows": [inputs.calendar.text(cutoff) for cutoff in run.windows],
        "scores": [{"model": m, "reconciler": name, **score} for (m, name), score in evaluation.scores.items()],
        "held_out": evaluation.held_out,
        "fitted": sum(job.count for job in plan.jobs),
        "failures": evaluation.failures,
        "intervals": "fresh" if run.config.levels else None,
    }
