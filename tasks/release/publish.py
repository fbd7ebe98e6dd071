"""Writes a run's version, with the network changes that it sees, and commits it."""

from dataclasses import replace

from tasks.history.stage import read_stage
from tasks.models.planning import Plan
from tasks.release.manifest import run_manifest
from tasks.release.writing import write_run
from tasks.run import Run
from tasks.scoring import intervals
from tasks.scoring.backtest import Evaluation
from tasks.scoring.live import score_earlier
from tasks.store.history import latest_snapshot, read_history
from tasks.store.versions import Version, all_versions, commit, current, ledger, new_id, withdrawing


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
            record = write_run(plan, stage, evaluation, draft, events, calibrated)
            record |= {"interval_scores": scores, "live": score_earlier(stage, versions)}
            store.write_json(draft.file("manifest.json"), run_manifest(plan, stage, evaluation) | record)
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
