"""Commits a run's version, unless newer events or newer inputs have overtaken it."""

from dataclasses import replace
from typing import Any

from flowrec.errors import FlowRecError, some
from flowrec.tasks.backtest.live import score_earlier
from flowrec.tasks.backtest.scores import Evaluation
from flowrec.tasks.events.ledger import ledger
from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.forecast.restaging import recalled
from flowrec.tasks.intervals.distribution import score_intervals
from flowrec.tasks.prepare.prepared import read_stage
from flowrec.tasks.progress import counted, say, stranded, warn
from flowrec.tasks.publish.forecast_files import write_run
from flowrec.tasks.publish.manifest import run_manifest
from flowrec.tasks.reconcile.candidates import basis
from flowrec.tasks.run.context import Run
from flowrec.tasks.run.executor import Executor, call_to
from flowrec.tasks.run.shortcuts import VAST
from flowrec.tasks.store.files import digest
from flowrec.tasks.store.history import history_digest, read_latest, stored_end
from flowrec.tasks.store.versions import Version, all_versions, commit, current, new_id, roll


def write_draft(plan: Plan, evaluation: Evaluation, executor: Executor) -> Version:
    """Writes the version's files, which count for nothing until it is published."""
    run, name = plan.run, new_id()
    draft = Version(name, run.kind, run.cutoff, run.as_of, name, plan.fingerprint, bool(evaluation.failures))
    draft = replace(draft, snapshot=run.inputs.snapshot, read_at=run.inputs.read_at)
    calls = list[Any]([call_to(write_run, plan, evaluation, draft)])
    bases = {}
    if run.config.levels and evaluation.windows:
        bases[1] = evaluation.windows[-1], [evaluation.chosen, *(basis(plan, one) for one in evaluation.windows)]
        calls.append(call_to(score_intervals, plan, evaluation))
    try:
        if bases and run.inputs.sizes[run.cutoff] > VAST:  # in turn, since each takes more memory than any other step
            found = recalled(plan, executor, calls[1:], {0: bases[1]}, "windows")
            found = recalled(plan, executor, calls[:1], {}, "forecasts") + found
        else:
            found = recalled(plan, executor, calls, bases, "forecasts")
        (record, warnings), *scores = found
        executor.step(describe, plan, evaluation, draft, record | {"interval_scores": scores[0] if scores else {}})
    except Exception:
        run.store.discard(draft.file(""))
        raise
    if record["events"]:
        say(f"Applied {counted(len(record['events']), 'earlier event')}: {some(record['events'])}")
    for text in warnings:
        warn(text)
    stranded(record["stranded"])
    return draft


def describe(plan: Plan, evaluation: Evaluation, draft: Version, record: dict[str, Any]) -> None:
    store, stage = plan.run.store, read_stage(plan.run, plan.run.cutoff)
    live = score_earlier(stage, all_versions(store))
    store.write_json(draft.file("manifest.json"), run_manifest(plan, stage, evaluation) | record | {"live": live})


def publish(plan: Plan, draft: Version) -> Version | None:
    """None if an update has landed since the plan, which must then be made again."""
    run, store = plan.run, plan.run.store
    while True:
        versions, end = all_versions(store), stored_end(store)
        timeline = Timeline(ledger(versions, end))
        if (newer := _overtaken_by(run, versions, end)) or timeline.known_at(run.cutoff).key != plan.timeline.key:
            store.discard(draft.file(""))
            return _yield_to(run, newer) if newer else None
        if published := commit(store, replace(draft, history_end=_cut_back_to(versions, end)), versions):
            roll(store, [*versions, published])
            unseen = [one["id"] for one in timeline.records if one["filed"] > run.cutoff]
            if unseen and current([*versions, published]) == published:
                warn(f"this forecast now stands, without the events filed after its as-of: {some(unseen)}")
            return published


def _cut_back_to(versions: list[Version], end: int) -> int | None:
    """The history's end, if a forecast or an event is of a later time that `history.replace` has since withdrawn."""
    standing = current(versions)
    return end if standing and end < max([standing.cutoff, *(one["filed"] for one in ledger(versions))]) else None


def _overtaken_by(run: Run, versions: list[Version], end: int) -> Version | None:
    """The version that this run would displace, if that was made from newer inputs."""
    other = current(versions, run.cutoff)
    if not other or (other.snapshot, other.read_at) <= (run.inputs.snapshot, run.inputs.read_at):
        return None
    if other.cutoff == run.cutoff or end < run.cutoff:
        return other
    latest, ours = read_latest(run.store, last=1)[1], run.inputs.history().indexes
    seen = {digest(history_digest(run.config, one, run.cutoff)) for one in (latest.indexes if latest else ours, ours)}
    return other if len(seen) > 1 else None


def _yield_to(run: Run, newer: Version) -> Version:
    if newer.cutoff != run.cutoff:
        raise FlowRecError(
            f"the history was corrected during the run as of {run.as_of}, so nothing was published; run it again"
        )
    warn(f"version {newer.number} was made from newer inputs during this run; it stands, and this run is dropped")
    return newer
