"""What a run records about itself."""

import time
from importlib.metadata import version as installed
from typing import Any

from flowrec.tasks.backtest.scores import Evaluation
from flowrec.tasks.forecast.planning import Plan
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.secrets import redact_record

LIBRARIES = ("flowrec", "statsforecast", "hierarchicalforecast", "lightgbm", "holidays")


def run_manifest(plan: Plan, prepared: PreparedData, evaluation: Evaluation) -> dict[str, Any]:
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
        "levels": list(prepared.structure.tags),
        "windows": [inputs.calendar.text(cutoff) for cutoff in run.windows],
        "scores": [{"model": m, "reconciler": name, **score} for (m, name), score in evaluation.scores.items()],
        "weights": plan.weights.get(run.cutoff, {}),
        "held_out": evaluation.held_out,
        "fitted": sum(job.count * len(job.models) for job in plan.jobs),
        "failures": evaluation.failures,
        "intervals": "fresh" if run.config.levels else None,
    }
