"""The step `write_manifest`: what a run records about itself."""

import time
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

from flowrec.errors import quote_some
from flowrec.tasks.backtest.live import score_earlier
from flowrec.tasks.backtest.selection import Selection
from flowrec.tasks.forecast.fitting import FittedModels
from flowrec.tasks.forecast.plan import Plan
from flowrec.tasks.forecast.preparation import Findings
from flowrec.tasks.intervals.scores import IntervalScores
from flowrec.tasks.progress import counted, say, warn, warn_of_stranded_flow
from flowrec.tasks.publish.forecast_files import WrittenForecast
from flowrec.tasks.secrets import redact_record
from flowrec.tasks.store.versions import MANIFEST, Version, all_versions

LIBRARIES = ("flowrec", "statsforecast", "hierarchicalforecast", "lightgbm", "holidays")


def write_manifest(
    draft: Version,
    plan: Plan,
    findings: Findings,
    fitted: FittedModels,
    selection: Selection,
    written: WrittenForecast,
    interval_scores: IntervalScores | None,
) -> None:
    """Writes the draft's last file, and tells the user what the events did and what to beware of."""
    run = plan.run
    prepared = selection.candidates.prepared
    manifest = {
        **_about_run(plan, findings),
        **_about_selection(selection),
        **written.sections,
        "fitted": fitted.fitted_series,
        "structure": written.structure,
        "events": written.events,
        "stranded": written.stranded,
        "intervals": "fresh" if run.config.levels else None,
        "interval_scores": interval_scores.metrics if interval_scores else {},
        "live": score_earlier(prepared, findings.actuals, all_versions(run.store)),
        "notes": [*findings.notes, *fitted.notes, *written.event_notes],
        "alarms": [*findings.alarms, *written.alarms],
        "warnings": [*run.inputs.warnings, *findings.warnings, *findings.alarms, *written.alarms, *written.warnings],
    }
    run.store.write_json(draft.file(MANIFEST), manifest)

    if written.events:
        say(f"Applied {counted(len(written.events), 'earlier event')}: {quote_some(written.events)}")
    for text in (*written.unscored_windows, *written.event_notes, *written.alarms, *written.warnings):
        warn(text)
    warn_of_stranded_flow(written.stranded)


def _about_run(plan: Plan, findings: Findings) -> dict[str, Any]:
    run = plan.run
    inputs = run.inputs
    return {
        "created": time.time(),
        "seconds": time.time() - run.started,
        "config": redact_record(run.config.record()),
        "inputs": {"snapshot": inputs.snapshot, "files": inputs.sources, "caches": plan.cache_folders},
        "libraries": {name: _installed_version(name) for name in LIBRARIES},
        "windows": [inputs.calendar.text(cutoff) for cutoff in run.windows],
        "sizing": asdict(run.sizing) | {"reconcilers": findings.reconcilers},
    }


@cache
def _installed_version(library: str) -> str:
    """Looks the version up once in a process, since that searches the path and parses the library's description."""
    return metadata.version(library)


def _about_selection(selection: Selection) -> dict[str, Any]:
    chosen_model, chosen_reconciler = selection.chosen
    scores = [
        {"model": model, "reconciler": reconciler, **score} for (model, reconciler), score in selection.scores.items()
    ]
    return {
        "model": chosen_model,
        "reconciler": chosen_reconciler,
        "reason": selection.reason,
        "levels": list(selection.candidates.prepared.structure.tags),
        "scores": scores,
        "weights": selection.candidates.ensemble.weights,
        "held_out": selection.held_out,
        "failures": selection.failures,
    }
