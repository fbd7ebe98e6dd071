"""Commits a run's version, unless newer events or newer inputs have overtaken it."""

from dataclasses import replace

from flowrec.errors import FlowRecError, some
from tasks.events.ledger import ledger
from tasks.events.timeline import Timeline
from tasks.history.stage import read_stage
from tasks.models.planning import Plan
from tasks.progress import warn
from tasks.release.manifest import run_manifest
from tasks.release.writing import write_run
from tasks.run import Run
from tasks.scoring import intervals
from tasks.scoring.backtest import Evaluation
from tasks.scoring.live import score_earlier
from tasks.store.history import history_digest, read_history, read_latest, stored_end
from tasks.store.versions import Version, all_versions, commit, current, new_id, roll


def publish(plan: Plan, evaluation: Evaluation) -> Version | None:
    """None if an update has landed since the plan, which must then be made again."""
    run, store, name = plan.run, plan.run.store, new_id()
    stage = read_stage(run, run.cutoff)
    spread, scores = (
        intervals.calibration(plan, evaluation.chosen, evaluation.windows) if run.config.levels else (None, {})
    )
    draft = Version(name, run.kind, run.cutoff, run.as_of, name, plan.fingerprint, bool(evaluation.failures))
    draft = replace(draft, snapshot=run.inputs.snapshot, read_at=run.inputs.read_at)
    try:
        record = write_run(plan, stage, evaluation, draft, spread)
        record |= {"interval_scores": scores, "live": score_earlier(stage, all_versions(store))}
        store.write_json(draft.file("manifest.json"), run_manifest(plan, stage, evaluation) | record)
    except Exception:
        store.discard(draft.file(""))
        raise
    while True:
        versions, end = all_versions(store), stored_end(store)
        timeline = Timeline(ledger(versions, end))
        if (newer := _overtaken_by(run, versions, end)) or timeline.known_at(run.cutoff).key != plan.timeline:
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
    latest, ours = read_latest(run.store)[1], read_history(run.store, run.inputs.snapshot)
    return (
        other
        if latest and history_digest(run.config, latest, run.cutoff) != history_digest(run.config, ours, run.cutoff)
        else None
    )


def _yield_to(run: Run, newer: Version) -> Version:
    if newer.cutoff != run.cutoff:
        raise FlowRecError(
            f"the history was corrected during the run as of {run.as_of}, so nothing was published; run it again"
        )
    warn(f"version {newer.number} was made from newer inputs during this run; it stands, and this run is dropped")
    return newer
