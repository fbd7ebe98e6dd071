"""Scores every model × reconciler on the backtest windows, and chooses the one to publish."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flowrec.errors import FlowRecError
from flowrec.metrics import METRICS, error_sums, pooled
from tasks.config.schema import Config
from tasks.history.stage import read_stage
from tasks.models.planning import Plan
from tasks.progress import warn
from tasks.reconcile.candidates import BASE, Pair, read_candidate
from tasks.scoring.selection import Selector, summary


@dataclass(frozen=True)
class Evaluation:
    chosen: Pair
    reason: str
    scores: dict[Pair, dict[str, Any]]
    held_out: dict[str, float]  # the accuracy of choosing, on windows that had no part in their choice
    failures: list[str]


def evaluate(plan: Plan, failed: dict[Pair, str]) -> Evaluation:
    run, config = plan.run, plan.run.config
    failures = [*plan.failures, *(f"{model} × {name} failed: {why}" for (model, name), why in failed.items())]
    for text in failures[len(plan.failures) :]:
        warn(text)
    pairs = [(m, name) for m in plan.candidates for name in (BASE, *config.reconcilers) if (m, name) not in failed]
    final = read_stage(run, run.cutoff)
    levels, scores = list(final.structure.tags), {}
    for pair in pairs:
        scores[pair] = {key: value for key, value in vars(read_candidate(plan, final, pair)).items() if key != "values"}
    sums = {pair: np.zeros((len(run.windows), len(levels), config.horizon, 5)) for pair in pairs}
    for window, cutoff in enumerate(run.windows):
        stage = read_stage(run, cutoff)
        rows = {level: stage.structure.tags.get(level, np.zeros(0, int)) for level in levels}
        for pair in pairs:
            outcome = read_candidate(plan, stage, pair)
            sums[pair][window] = error_sums(outcome.values, stage.actual, stage.scale, rows)
            scores[pair]["incoherence"] = max(scores[pair]["incoherence"], outcome.incoherence)
    for pair, table in sums.items():
        scores[pair]["metrics"] = summary(table, levels)
        scores[pair]["windows"] = [summary(window, levels) for window in table]
        scores[pair]["steps"] = {m: [pooled(table[:, :, k], m) for k in range(config.horizon)] for m in METRICS}
        scores[pair]["window_steps"] = [[pooled(one[:, k], "rmse") for k in range(config.horizon)] for one in table]

    eligible = _eligible(config, pairs, failures)
    selector = Selector(config, levels, run.windows, np.array([sums[pair] for pair in eligible]))
    chosen = selector.pick(list(range(len(run.windows))))
    return Evaluation(eligible[chosen], selector.reason(chosen), scores, selector.held_out(), failures)


def _eligible(config: Config, pairs: list[Pair], failures: list[str]) -> list[Pair]:
    """The pairs that may be published, the favourite first. A pin that failed gives way to the others."""
    pin, eligible = config.publish, [pair for pair in pairs if pair[1] != BASE]
    if not eligible:
        raise FlowRecError("\n".join(["nothing could be published", *failures]))
    for k, name in enumerate((pin.model, pin.reconciler)):
        if name and not any(pair[k] == name for pair in eligible):
            warn(f"{name} is pinned but failed, so another is published")
        eligible = [pair for pair in eligible if pair[k] == name] or eligible
    # Without a backtest the first model is published, unless the models are the default set.
    combine = config.backtest.windows or config.default_models
    return sorted(eligible, key=lambda pair: pair[0] in config.models) if combine else eligible
